"""Square roots of the Hessians of the examples' losses."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import nonzero, safe_sqrt
from jaxsketch._core.dtypes import working_dtype
from jaxsketch.optim.batch import Batch

Loss: TypeAlias = Callable[[Array, Any], Array]


class LossRoots(NamedTuple):
    """The mean loss to second order in the k outputs of each of n examples.

    Attributes:
        roots: Shape (n, k, k): roots[i]ᵀ roots[i] is the Hessian, without negative curvature.
        residuals: Shape (n, k): roots[i]ᵀ residuals[i] is the gradient, as far as it can be.
        is_stand_in: Whether every Hessian is zero, and the roots are the identity's instead.
    """

    roots: Array
    residuals: Array
    is_stand_in: Array


def loss_roots(loss: Loss, outputs: Array, batch: Batch, undamped: Any) -> LossRoots:
    """Those of `mean(weights * loss(outputs, targets))`. Only if `undamped` may they stand in."""
    outputs = jax.lax.stop_gradient(outputs.astype(working_dtype(outputs.dtype)))
    n, k = len(outputs), outputs.size // len(outputs)

    def total(outputs: Array) -> Array:
        values = loss(outputs, batch.targets)
        if jnp.shape(values)[:1] != (n,) or values.size > outputs.size:
            raise ValueError(
                f"loss must return a value for each example or each output, got shape "
                f"{jnp.shape(values)} for outputs of shape {outputs.shape}. Leave out the mean, "
                "and check that the targets' shape fits."
            )
        return jnp.sum(values) / (values.size // n)

    def column(unit: Array) -> tuple[Array, Array]:
        # Examples do not interact, so one product gives a column of every example's Hessian.
        tangent = jnp.zeros_like(outputs) + unit.reshape(1, *outputs.shape[1:])
        slopes, bends = jax.jvp(jax.grad(total), (outputs,), (tangent,))
        return slopes.reshape(n, k), bends.reshape(n, k)

    identity = jnp.eye(k, dtype=outputs.dtype)
    slopes, hessians = jax.vmap(column, out_axes=(None, 2))(identity)
    roots, residuals = _semidefinite_roots(hessians, slopes)
    weights = jnp.ones(n, roots.dtype) if batch.weights is None else batch.weights
    scale = jnp.sqrt(weights.astype(roots.dtype) / n)[:, None, None]
    roots = jnp.where(scale == 0, 0, roots * scale)
    residuals = jnp.where(scale[:, 0] == 0, 0, residuals * scale[:, 0])
    # Unlike a gradient step, one of least squares does not depend on the parameters' units.
    is_stand_in = undamped & jnp.all(roots == 0)
    # A branch also makes XLA store the roots, where it would compute them for each sparse entry.
    stored = jax.lax.cond(is_stand_in, lambda: roots + identity[None] * scale, lambda: roots)
    return LossRoots(stored, residuals, is_stand_in)


def _semidefinite_roots(hessians: Array, slopes: Array) -> tuple[Array, Array]:
    """Cholesky with pivoting on all examples at once: a softmax's Hessian is always singular."""
    k = hessians.shape[1]
    if k == 1:
        roots = safe_sqrt(jnp.maximum(hessians, 0))
        return roots, slopes / nonzero(roots[:, 0], jnp.inf)

    def eliminate(carry: tuple[Array, Array], _: None) -> tuple[Any, Any]:
        rest, slopes = carry
        bounds = safe_sqrt(jnp.maximum(jnp.diagonal(rest, axis1=1, axis2=2), 0))
        pivot = nonzero(jnp.max(bounds, axis=1, keepdims=True), jnp.inf)
        chosen = jax.nn.one_hot(jnp.argmax(bounds, axis=1), k, dtype=rest.dtype)
        # A semidefinite matrix meets these bounds. They stop a pivot that is only rounding noise.
        row = jnp.clip(jnp.sum(rest * chosen[:, :, None], axis=1) / pivot, -bounds, bounds)
        residual = jnp.sum(slopes * chosen, axis=1, keepdims=True) / pivot
        return (rest - row[:, :, None] * row[:, None, :], slopes - row * residual), (row, residual)

    rows, residuals = jax.lax.scan(eliminate, (hessians, slopes), length=k)[1]
    return jnp.swapaxes(rows, 0, 1), residuals[:, :, 0].T
