"""The curvature of a linear model, whose square root is the data with its rows scaled."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import weigh_rows
from jaxsketch._core.checks import require_function
from jaxsketch._core.inputs import is_traced
from jaxsketch.kernels.sharding import vary_alike
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_matrix
from jaxsketch.optim.batch import checked, read_batch
from jaxsketch.optim.curvature import Curvature, LocalCurvature, real_operand, stored_entries
from jaxsketch.optim.damping import Problem
from jaxsketch.optim.loss import Loss, loss_roots
from jaxsketch.optim.parameters import Parameters


class _LinearRoot(Operator):
    """Row (c, i) is features[i] ⊗ roots[i, c], with one block of features for each leaf."""

    shape: tuple[int, int]
    features: list[Operator]
    roots: Array

    def matmat(self, x: Array) -> Array:
        n, k, _ = self.roots.shape
        ends = list(itertools.accumulate(k * X.shape[1] for X in self.features))
        parts = zip(self.features, jnp.split(x, ends[:-1]), strict=True)
        outputs: Any = sum(X._multiply(part.reshape(X.shape[1], -1)) for X, part in parts)
        outputs = weigh_rows(outputs, jnp.any(self.roots != 0, axis=(1, 2)).astype(x.dtype))
        rows = jnp.sum(self.roots[..., None] * outputs.reshape(n, 1, k, -1), axis=2)
        return jnp.swapaxes(rows, 0, 1).reshape(n * k, -1)

    def rows(self, indices: Array) -> Array:
        output, example = jnp.divmod(indices, len(self.roots))
        roots = self.roots[example, output][:, None, :]
        blocks = (
            jnp.where(roots == 0, 0, X.rows(example)[:, :, None] * roots) for X in self.features
        )
        return jnp.concatenate([block.reshape(len(indices), -1) for block in blocks], axis=1)

    def _sketched(self, S: Any, scale: Array | None = None, start: Array | None = None) -> Array:
        if scale is not None or start is not None:
            return super()._sketched(S, scale, start)
        return jnp.concatenate([self._sketch_block(S, X) for X in self.features], axis=1)

    def _sketch_block(self, S: Any, X: Operator) -> Array:
        n, k, _ = self.roots.shape
        zeros = vary_alike(jnp.zeros((S.shape[0], X.shape[1]), X.dtype), S, X, self.roots)
        if k == 1:
            scale = self.roots[:, 0, 0]
            if X._is_dense:
                return X._sketched(S, scale)
            # The branch makes XLA store the scales. Otherwise it computes a row's derivatives
            # again for each of its non-zeros, even across an optimization barrier.
            return jax.lax.cond(jnp.any(scale != 0), lambda: X._sketched(S, scale), lambda: zeros)

        def for_output(scales: Array) -> Array:
            def add(c: Array, total: Array) -> Array:
                return total + S.apply(X, scale=scales[c], start=c * n)

            return jax.lax.fori_loop(0, k, add, zeros)

        blocks = jax.lax.map(for_output, self.roots.transpose(2, 1, 0))
        return jnp.moveaxis(blocks, 0, 2).reshape(S.shape[0], -1)

    def _as_given(self) -> Any:
        if self.roots.shape[1] == len(self.features) == 1:
            return self.features[0]._scale_rows(self.roots[:, 0, 0])._as_given()
        return self._formed()


def _coefficient_index(shapes: list[tuple[int, ...]], features: int) -> int:
    """Which leaf multiplies the inputs. The other, if there is one, is the intercept."""

    def fits(index: int) -> bool:
        shape, others = shapes[index], shapes[:index] + shapes[index + 1 :]
        allowed: list[Any] = [[], [shape[1:]], [shape[1:] or (1,)]]
        return len(shape) in (1, 2) and shape[0] == features and others in allowed

    found = [index for index in range(len(shapes)) if fits(index)]
    if len(found) != 1:
        raise ValueError(
            f"For linear_curvature, params must hold coefficients of shape ({features},) or "
            f"({features}, k) and at most an intercept of shape () or (k,), got shapes {shapes}. "
            "Use js.gauss_newton_curvature for any other model."
        )
    return found[0]


@dataclasses.dataclass(frozen=True)
class _LinearCurvature(Curvature):
    loss: Loss

    def at(
        self, point: Parameters, keywords: Mapping[str, Any], problem: Problem
    ) -> LocalCurvature:
        batch = read_batch(keywords)
        X = real_operand("inputs", as_matrix("inputs", batch.inputs), point)
        batch = checked(batch, X.shape[0])
        leaves = [jnp.asarray(x, X.dtype) for x in jax.tree.leaves(point.complete(point.own))]
        index = _coefficient_index([leaf.shape for leaf in leaves], X.shape[1])
        # Written as an objective would write it, so that XLA can share the product with it.
        is_ready = is_traced(batch.inputs) and getattr(batch.inputs, "dtype", bool) == X.dtype
        outputs = (batch.inputs if is_ready else X._as_given()) @ leaves[index]
        if len(leaves) == 2:
            outputs = outputs + leaves[1 - index].reshape(1, *outputs.shape[1:])
        roots, residuals, is_stand_in, is_whole = loss_roots(self.loss, outputs, batch, problem)
        ones = as_matrix("the intercept's column", jnp.ones_like(roots[:, 0, :1]))
        features = [X if i == index else ones for i, moves in enumerate(point.moving()) if moves]
        root = _LinearRoot((residuals.size, point.size), features, roots)
        entries = stored_entries(X)
        nonzeros = entries and entries * roots.shape[1] ** 2
        return LocalCurvature(root, residuals.T.ravel(), is_stand_in, is_whole, nonzeros)


def linear_curvature(loss: Loss) -> Curvature:
    """The Hessian of `mean(weights * loss(inputs @ w + intercept, targets))`.

    The parameters are an array `w` of shape (p,) or (p, k), or any pytree of `w` and an intercept
    of shape () or (k,). `update` takes the data as keywords: `inputs`, a dense or sparse matrix of
    shape (n, p); `targets`, an array or a pytree of arrays with n rows; and optionally `weights`,
    n non-negative numbers.

    The loss's second derivatives scale the rows as they are sketched, so `inputs` is not copied.
    A sketch reads it once for a vector `w`, and k² times for k outputs.

    Args:
        loss: Maps outputs of shape (n,) or (n, k) and the targets to a loss for each example or
            each output, as optax's losses do. It should be convex in the outputs: negative
            curvature counts as zero.

    Examples:
        >>> def poisson(log_rate, counts):
        ...     return jnp.exp(log_rate) - counts * log_rate
        >>> opt = js.scale_by_sketched_newton(jax.random.key(0), js.linear_curvature(poisson))
        >>> w, X, y = jnp.zeros(1), jnp.full((4, 1), 2.0), jnp.ones(4)
        >>> step, _ = opt.update(jnp.ones(1), opt.init(w), w, inputs=X, targets=y)
        >>> round(float(step[0]), 4)
        0.25
    """
    require_function("loss", loss, "Pass one such as optax.sigmoid_binary_cross_entropy.")
    return _LinearCurvature(loss)
