"""The Gauss-Newton matrix of any model, sketched a piece of the Jacobian at a time."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core.arithmetic import dot, weigh_rows
from jaxsketch._core.checks import describe, require_function
from jaxsketch._core.inputs import is_sparse, require_dense_room
from jaxsketch._core.pytree import static
from jaxsketch.kernels.control import map_blocks
from jaxsketch.kernels.sharding import vary_alike
from jaxsketch.operators.closure import Closure
from jaxsketch.operators.functions import Jacobian
from jaxsketch.optim.batch import as_data, checked, read_batch, without_gaps
from jaxsketch.optim.curvature import Curvature, LocalCurvature
from jaxsketch.optim.damping import Problem
from jaxsketch.optim.loss import Loss, loss_roots
from jaxsketch.optim.parameters import Parameters

# A block of the Jacobian has as many entries as the sketch it is added to, or this many if more.
_BLOCK_ENTRIES = 2**18


class RowwiseJacobian(Jacobian):
    """A Jacobian whose rows are cheap, because each is a gradient on a single example."""

    gradients: Callable[[Any], Array] = static()

    def rows(self, indices: Array) -> Array:
        return self.gradients(jnp.asarray(indices))

    def _multiply_vector(self, x: Array) -> Array:
        # A product with the whole batch would reserve memory for a copy of it without gaps.
        (n, d), x = self.shape, x.astype(self.dtype)
        return map_blocks(lambda i: dot(self.rows(i), x), n, max(_BLOCK_ENTRIES // d, 1), jnp)

    def _sketched(self, S: Any, scale: Array | None = None, start: Array | None = None) -> Array:
        if scale is not None or start is not None:
            return super()._sketched(S, scale, start)
        m, (n, d) = S.shape[0], self.shape
        blocks = -(-n // max(m, _BLOCK_ENTRIES // d))
        size = -(-n // blocks)

        def add_block(index: Array, total: Array) -> Array:
            # The last block steps back to fit, and skips the rows that it has already seen.
            first = jnp.minimum(index * size, n - size)
            indices = first + jnp.arange(size, dtype=first.dtype)
            new = (indices >= index * size).astype(total.dtype)
            return total + S.apply(self.rows(indices), scale=new, start=first)

        return jax.lax.fori_loop(
            0, blocks, add_block, vary_alike(jnp.zeros((m, d), self.dtype), S, self)
        )

    def _formed(self, name: str = "A", remedy: str = "Use a sketch with fewer rows.") -> Array:
        require_dense_room(name, self, remedy)
        return self.gradients(np.arange(self.shape[0], dtype=np.int32))


def _require_rows(inputs: Any, n: int) -> None:
    for leaf in jax.tree.leaves(inputs, is_leaf=is_sparse):
        if is_sparse(leaf) or jnp.shape(leaf)[:1] != (n,):
            raise ValueError(
                f"inputs must be dense arrays with {n} rows like the model's outputs, got "
                f"{describe(leaf)}. For any other inputs, pass per_example=False."
            )


@dataclasses.dataclass(frozen=True)
class _GaussNewtonCurvature(Curvature):
    """Row (i, c) of B is roots[i, c] times the Jacobian of example i's k outputs."""

    model_fn: Callable[[Any, Any], Array]
    loss: Loss
    per_example: bool

    def at(
        self, point: Parameters, keywords: Mapping[str, Any], problem: Problem
    ) -> LocalCurvature:
        def model(vector: Array, inputs: Any) -> Array:
            return self.model_fn(point.complete(point.unflatten(vector)), inputs)

        batch = read_batch(keywords)
        inputs = as_data("inputs", batch.inputs)
        outputs = jax.eval_shape(lambda: model(point.vector, inputs))
        if getattr(outputs, "ndim", 0) == 0 or not jnp.issubdtype(outputs.dtype, jnp.floating):
            raise TypeError(
                "model_fn must return one real array with a row for each example, "
                f"got {describe(outputs)}."
            )
        batch = checked(batch, outputs.shape[0])
        if self.per_example:
            _require_rows(inputs, len(outputs))
        n, k, filled = (
            len(outputs),
            outputs.size // len(outputs),
            without_gaps(inputs, batch.weights),
        )
        # Where examples do not interact, a gap spoils only its own row, and no copy is needed.
        outputs = model(point.vector, inputs if self.per_example else filled)
        roots, residuals, is_stand_in, is_whole = loss_roots(self.loss, outputs, batch, problem)
        roots = roots.astype(point.dtype)

        def weighted(vector: Array) -> Array:
            outputs = model(vector, filled).reshape(n, 1, k).astype(point.dtype)
            return jnp.sum(roots * outputs, axis=2).ravel()

        def gradient(row: Array) -> Array:
            alone, root = (
                jax.tree.map(lambda x: x[row // k][None], inputs),
                roots[row // k, row % k],
            )
            outputs, pull = jax.vjp(lambda v: model(v, alone).ravel(), point.vector)
            return jnp.where(jnp.all(root == 0), 0, pull(root.astype(outputs.dtype))[0])

        def mean_loss(vector: Array) -> Array:
            losses = self.loss(model(vector, filled), batch.targets).reshape(n, -1)
            return weigh_rows(losses, batch.weights).mean()

        whole = Closure.of(weighted, point.vector), point.vector, False
        root = RowwiseJacobian(*whole, jax.vmap(gradient)) if self.per_example else Jacobian(*whole)
        return LocalCurvature(root, residuals.ravel(), is_stand_in, is_whole, loss=mean_loss)


def gauss_newton_curvature(
    model_fn: Callable[[Any, Any], Array], loss: Loss, *, per_example: bool = True
) -> Curvature:
    """The Gauss-Newton matrix of `mean(weights * loss(model_fn(params, inputs), targets))`.

    That is JᵀHJ, with J the Jacobian of the outputs in the parameters and H the Hessian of the
    loss in the outputs. The parameters are any pytree. `update` takes the data as keywords:
    `inputs` and `targets`, arrays or pytrees of arrays with n rows, and optionally `weights`.

    J is made and sketched in blocks about as large as the sketch, so memory does not grow with
    n·d. Only a family that looks at the data, such as `leverage_sampling`, needs it whole.

    Args:
        model_fn: Maps the parameters and a batch of inputs to an array of n rows, k entries each.
        loss: Maps the outputs and the targets to a loss for each example or each output. It should
            be convex in the outputs: negative curvature counts as zero.
        per_example: Whether an example's outputs depend on its own inputs alone, so that the model
            can run on any part of the batch. A sketch then costs k per-example gradients. Set it
            to false for batch normalisation, attention across examples or sparse inputs; a sketch
            then costs min(m, d) derivatives of the whole batch.

    Examples:
        >>> def decay(params, t):
        ...     return params["size"] * jnp.exp(-params["rate"] * t)
        >>> curvature = js.gauss_newton_curvature(decay, optax.l2_loss)
        >>> opt = js.scale_by_sketched_newton(jax.random.key(0), curvature)
        >>> params, t = {"size": 1.0, "rate": 0.0}, jnp.array([-2.0, 2.0])
        >>> grad = {"size": 1.0, "rate": 1.0}
        >>> step, _ = jax.jit(opt.update)(grad, opt.init(params), params, inputs=t, targets=t)
        >>> round(float(step["size"]), 4), round(float(step["rate"]), 4)
        (1.0, 0.25)
    """
    require_function("model_fn", model_fn, "Pass model_fn(params, inputs).")
    require_function("loss", loss, "Pass one such as optax.l2_loss.")
    return _GaussNewtonCurvature(model_fn, loss, bool(per_example))
