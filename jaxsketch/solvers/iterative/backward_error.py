"""How good an approximate least-squares solution is, from its residual and a preconditioner."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import abs2, adjoint, dot, rescale
from jaxsketch._core.pytree import pytree
from jaxsketch.kernels import lapack
from jaxsketch.kernels.cholesky import inverse_cholesky
from jaxsketch.kernels.normal import gram
from jaxsketch.solvers.iterative.conjugate_gradients import NormalEquations, iterate, squared_norms

# The rounding errors allowed for in a bound, in epsilons of each column's norm. Calibrated.
ROUNDING = 4
# Right-hand sides whose shifts are within this ratio share a factorisation. That raises their
# estimates by at most its square root.
_SHIFT_RATIO = 1.5


@pytree
@dataclasses.dataclass(frozen=True)
class Iterate:
    """An approximate solution in scaled coordinates, with what one read of A says about it.

    Attributes:
        x: Shape (d, r).
        whitened: The descent direction at x, whitened.
        misfit: The weighted ‖Ax - b‖ of each column.
        residual: The same with the ridge's share.
        target: The weighted ‖b‖.
    """

    x: Array
    whitened: Array
    misfit: Array
    residual: Array
    target: Array


def evaluate(system: NormalEquations, x: Array, B: Array, target: Array) -> Iterate:
    """Reads A once. `B` is of moderate size, and `target` holds its weighted norms."""
    descent, squares = system.descent(x, B)
    residual = jnp.sqrt(squares + system.penalty(x))
    return Iterate(x, system.whiten(descent), jnp.sqrt(squares), residual, target)


def unit_whitener(system: NormalEquations) -> Array:
    """The whitener of A with unit columns."""
    return rescale(system.factor.whitener, system.factor.norms[:, None])


def rounding_slack(system: NormalEquations, point: Iterate) -> Array:
    """How much of ‖A(x - x*)‖ rounding can hide, by first-order perturbation theory."""
    sensitivity = jnp.sqrt(jnp.sum(abs2(unit_whitener(system)))) * point.residual
    eps = jnp.finfo(point.x.dtype).eps
    return ROUNDING * eps * (point.target + system.size(point.x) + sensitivity)


def karlson_walden(system: NormalEquations, point: Iterate) -> tuple[Array, Array]:
    """Estimates the backward error, relative to ‖b‖ and to ‖A‖_F with unit columns.

    The estimate is ‖(AᴴA + shift I)^(-1/2) Aᴴr‖ / size, where size² = ‖b‖² + ‖A‖²‖x‖² and
    shift = ‖A‖²‖r‖² / size². The preconditioner stands in for AᴴA.

    Returns:
        The estimate, and its ratio to what an error of one epsilon in x would cause.
    """
    length = system.size(point.x)
    columns = jnp.maximum(jnp.sum(system.factor.norms > 0), 1).astype(length.dtype)
    size = jnp.sqrt(point.target**2 + columns * length**2)
    size = jnp.where(size == 0, 1, size)
    shift = columns * (point.residual / size) ** 2
    error = _damped_norms(unit_whitener(system), point.whitened, shift)
    floor = jnp.finfo(length.dtype).eps * length
    return error / size, jnp.where(error == 0, 0, error * jnp.sqrt(1 + shift) / floor)


def _damped_norms(P: Array, W: Array, shifts: Array) -> Array:
    """‖(I + shift PᴴP)^(-1/2) w‖ for each column w of W and its shift."""
    inverse_gram, identity = gram(P, None), jnp.eye(len(P), dtype=P.dtype)
    trace = jnp.trace(inverse_gram).real

    def by_cholesky(shift: Array) -> Array:
        return dot(inverse_cholesky(identity + rescale(inverse_gram, shift)).astype(W.dtype), W)

    def by_householder(shift: Array) -> Array:
        R = lapack.qr(jnp.concatenate([rescale(P, shift**0.5), identity]), mode="r")
        return lapack.solve_triangular(adjoint(R).astype(W.dtype), W, lower=True)

    def damped(shift: Array) -> Array:
        # Forming I + shift PᴴP is safe unless its rounding errors swamp I.
        safe = shift * trace * jnp.finfo(P.dtype).eps < 0.1
        return jnp.sqrt(squared_norms(jax.lax.cond(safe, by_cholesky, by_householder, shift)))

    def next_group(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        norms, pending = carry
        shift = jnp.min(shifts, where=pending, initial=jnp.inf)
        # Shifts far below 1 / trace are all as good as zero.
        later = pending & (1 + shifts * trace > _SHIFT_RATIO * (1 + shift * trace))
        return jnp.where(pending, damped(shift), norms), later

    if len(shifts) == 1:
        return damped(shifts[0])
    start = jnp.full_like(shifts, jnp.nan), ~jnp.isnan(shifts)
    return iterate(lambda carry: jnp.any(carry[1]), next_group, start, (P, W, shifts))[0]
