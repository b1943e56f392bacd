"""Square roots of the Hessians of the examples' losses."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import nonzero, safe_sqrt
from jaxsketch._core.dtypes import working_dtype
from jaxsketch.optim.batch import Batch
from jaxsketch.optim.damping import Problem

Loss: TypeAlias = Callable[[Array, Any], Array]


class LossRoots(NamedTuple):
    """The mean loss to second order in the k outputs of each of n examples.

    Attributes:
        roots: Shape (n, k, k): roots[i]ᵀ roots[i] is the Hessian, without negative curvature.
        residuals: Shape (n, k): roots[i]ᵀ residuals[i] is the gradient, as far as it can be.
        is_stand_in: Whether every Hessian is zero, and the roots are only stand-ins.
        is_whole: Whether every example with a slope has curvature.
    """

    roots: Array
    residuals: Array
    is_stand_in: Array
    is_whole: Array


def loss_roots(loss: Loss, outputs: Array, batch: Batch, problem: Problem) -> LossRoots:
    """Those of `mean(weights * loss(outputs, targets))`."""
    outputs = jax.lax.stop_gradient(outputs.astype(working_dtype(outputs.dtype)))
    n, k = len(outputs), outputs.size // len(outputs)

    def total(outputs: Array) -> tuple[Array, Array]:
        values = loss(outputs, batch.targets)
        if jnp.shape(values)[:1] != (n,) or values.size > outputs.size:
            raise ValueError(
                f"loss must return a value for each example or each output, got shape "
                f"{jnp.shape(values)} for outputs of shape {outputs.shape}. Leave out the mean, "
                "and check that the targets' shape fits."
            )
        losses = values.reshape(n, -1).mean(axis=1)
        return jnp.sum(losses), losses

    def column(unit: Array) -> tuple[Array, Array, Array]:
        # Examples do not interact, so one product gives a column of every example's Hessian.
        tangent = jnp.zeros_like(outputs) + unit.reshape(1, *outputs.shape[1:])
        gradient = jax.grad(total, has_aux=True)
        slopes, bends, losses = jax.jvp(gradient, (outputs,), (tangent,), has_aux=True)
        return losses.astype(slopes.dtype), slopes.reshape(n, k), bends.reshape(n, k)

    identity = jnp.eye(k, dtype=outputs.dtype)
    losses, slopes, hessians = jax.vmap(column, out_axes=(None, None, 2))(identity)
    weights = jnp.ones(n, slopes.dtype) if batch.weights is None else batch.weights
    scale = jnp.sqrt(weights.astype(slopes.dtype) / n)[:, None]
    slopes, hessians = jnp.where(scale == 0, 0, slopes), jnp.where(scale[:, None] == 0, 0, hessians)
    is_curved = ~(jnp.sum(hessians * identity[None], axis=2) <= 0)
    is_straight = ~is_curved & (slopes != 0)
    # The highest derivative that is not zero everywhere, in one reduction.
    order = jnp.max(jnp.where(is_curved, 2, is_straight.astype(slopes.dtype)).ravel())
    is_stand_in = jnp.all(problem.damping == 0) & (order == 1)
    # Where a loss is straight, as Huber's is, the curvature of a parabola that touches it and
    # zero stands in, as in reweighted least squares. Unlike damping, it suits any units.
    share = jnp.where(is_stand_in, 1, jnp.minimum(jax.lax.stop_gradient(problem.extra), 1))
    parabolas = jnp.where(
        is_straight, slopes**2 / nonzero(2 * jnp.abs(losses), jnp.inf)[:, None], 0
    )
    hessians += (share.astype(slopes.dtype) * parabolas)[:, :, None] * identity[None]
    roots, residuals = _semidefinite_roots(hessians, slopes)
    return LossRoots(roots * scale[:, None], residuals * scale, is_stand_in, ~jnp.any(is_straight))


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
