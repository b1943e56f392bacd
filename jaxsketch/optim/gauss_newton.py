"""The Gauss-Newton matrix of any model, sketched a piece of the Jacobian at a time."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.checks import describe, require_function
from jaxsketch._core.inputs import is_sparse
from jaxsketch.kernels.sharding import vary_alike
from jaxsketch.optim.curvature import Curvature, Root, require_room
from jaxsketch.optim.loss import Batch, Loss, checked, loss_roots, read_batch
from jaxsketch.optim.parameters import Parameters
from jaxsketch.sketches.base import Sketch

# A block of the Jacobian has as many entries as the sketch it is added to, or this many if more.
_BLOCK_ENTRIES = 2**18
# How many derivatives of the whole batch are taken together, each with its own activations.
_PASSES_AT_ONCE = 8


@dataclasses.dataclass(frozen=True)
class _JacobianRoot(Root):
    """Row (i, c) of B is roots[i, c] times the Jacobian of example i's k outputs."""

    model: Callable[[Array, Any], Array]
    loss: Loss
    point: Parameters
    batch: Batch
    n: int
    k: int

    @property
    def rows(self) -> int:
        return self.n * self.k

    @property
    def vector(self) -> Array:
        return self.point.flatten("params", self.point.own)


class _PerExampleRoot(_JacobianRoot):
    """Rows come from reverse mode on single examples: k gradients' work in all."""

    def _block(self, batch: Batch) -> Array:
        def rows_of(example: Any, root: Array) -> Array:
            alone = jax.tree.map(lambda x: x[None], example)
            outputs, pull = jax.vjp(lambda v: self.model(v, alone).ravel(), self.vector)
            return jax.vmap(pull)(root.astype(outputs.dtype))[0]

        roots = loss_roots(self.loss, self.model(self.vector, batch.inputs), batch, self.n)
        return jax.vmap(rows_of)(batch.inputs, roots).reshape(-1, self.point.size)

    def sketched(self, S: Sketch) -> Array:
        m, d = S.shape[0], self.point.size
        blocks = -(-self.n // max(max(m, _BLOCK_ENTRIES // d) // self.k, 1))
        size = -(-self.n // blocks)

        def add_block(index: Array, total: Array) -> Array:
            # The last block steps back to fit, and skips the examples that it has already seen.
            first = jnp.minimum(index * size, self.n - size)
            part = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, size), self.batch)
            new = jnp.arange(size * self.k, dtype=first.dtype) >= (index * size - first) * self.k
            scale = new.astype(total.dtype)
            return total + S.apply(self._block(part), scale=scale, start=first * self.k)

        zeros = vary_alike(jnp.zeros((m, d), self.point.dtype), S, self.batch, self.vector)
        return jax.lax.fori_loop(0, blocks, add_block, zeros)

    def formed(self) -> Array:
        require_room(self.rows, self.point)
        return self._block(self.batch)


class _CoupledRoot(_JacobianRoot):
    """Rows or columns, whichever are fewer, come from derivatives of the whole batch."""

    def _product(self, height: int, left: Callable[[Array], Array]) -> Array:
        """L B, for the linear map L = `left` of `height` rows."""
        outputs, push = jax.linearize(lambda v: self.model(v, self.batch.inputs), self.vector)
        roots = loss_roots(self.loss, outputs, self.batch, self.n)
        d, dtype = self.point.size, self.point.dtype

        def times(v: Array) -> Array:
            change = push(v).reshape(self.n, 1, self.k).astype(roots.dtype)
            return left(jnp.sum(roots * change, axis=2).ravel().astype(dtype))

        def on_unit_vectors(function: Callable[[Array], Array], count: int) -> Array:
            return jax.lax.map(
                lambda j: function(jax.nn.one_hot(j, count, dtype=dtype)),
                jnp.arange(count),
                batch_size=min(_PASSES_AT_ONCE, count),
            )

        if d <= height:
            return on_unit_vectors(times, d).T
        pull = jax.vjp(times, self.vector)[1]
        return on_unit_vectors(lambda u: pull(u)[0], height)

    def sketched(self, S: Sketch) -> Array:
        return self._product(S.shape[0], S.apply)

    def formed(self) -> Array:
        require_room(self.rows, self.point)
        return self._product(self.rows, lambda column: column)


def _sliceable(inputs: Any, n: int) -> Any:
    """`inputs` as arrays that each have one row for each example."""

    def convert(leaf: Any) -> Array:
        if is_sparse(leaf) or jnp.shape(leaf)[:1] != (n,):
            raise ValueError(
                f"inputs must be dense arrays with {n} rows like the model's outputs, got "
                f"{describe(leaf)}. For any other inputs, pass per_example=False."
            )
        return jnp.asarray(leaf)

    return jax.tree.map(convert, inputs, is_leaf=is_sparse)


@dataclasses.dataclass(frozen=True)
class _GaussNewtonCurvature(Curvature):
    model_fn: Callable[[Any, Any], Array]
    loss: Loss
    per_example: bool

    def root(self, point: Parameters, keywords: Mapping[str, Any]) -> Root:
        def model(vector: Array, inputs: Any) -> Array:
            return self.model_fn(point.complete(point.unflatten(vector)), inputs)

        batch = read_batch(keywords)
        outputs = jax.eval_shape(lambda: self.model_fn(point.complete(point.own), batch.inputs))
        if getattr(outputs, "ndim", 0) == 0 or not jnp.issubdtype(outputs.dtype, jnp.floating):
            raise TypeError(
                "model_fn must return one real array with a row for each example, "
                f"got {describe(outputs)}."
            )
        n = outputs.shape[0]
        batch = checked(batch, n)
        if not self.per_example:
            return _CoupledRoot(model, self.loss, point, batch, n, outputs.size // n)
        batch = batch._replace(inputs=_sliceable(batch.inputs, n))
        return _PerExampleRoot(model, self.loss, point, batch, n, outputs.size // n)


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
