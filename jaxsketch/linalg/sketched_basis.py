"""An orthonormal basis, and solves with its sketches that are quick to batch by thousands.

Such a sketch is as well conditioned as it is good, so it needs no scaling, pivoting or refinement.
One that is nearly singular is only reported. `kept` marks the non-zero columns of the basis.
"""

import jax
import jax.numpy as jnp

from jaxsketch._core.arithmetic import dot, largest, nonzero, rescale
from jaxsketch._core.arrays import Array
from jaxsketch._core.dtypes import real_dtype
from jaxsketch.kernels import lapack, normal
from jaxsketch.kernels.cholesky import inverse_cholesky_or_zeros
from jaxsketch.kernels.long_sums import gram_matrix
from jaxsketch.kernels.products import multiply
from jaxsketch.linalg.cholesky_qr import orthonormalizer, whiten
from jaxsketch.linalg.derivatives import with_derivatives_of
from jaxsketch.linalg.factorization import Factorization
from jaxsketch.linalg.rounding import rank_cutoff, survives_squaring


def orthonormal_basis(A: Array) -> tuple[Array, Array, Factorization]:
    """Q, the W for which Q = A W, and the factorisation of A. Its null columns come last, as zeros.

    Derivatives are those of a matrix of full column rank.
    """
    factor = whiten(A)
    rough = multiply(rescale(A, 1 / factor.scale), factor.whitener)
    polish = orthonormalizer(gram_matrix(rough), factor.kept)
    W = rescale(dot(factor.whitener, polish), 1 / factor.scale[:, None])
    return multiply(rough, polish), W, factor


def completed(Z: Array, kept: Array) -> Array:
    """Z above a unit row for each zero column of the basis, so that those count as preserved."""
    filler = jnp.eye(len(kept), Z.shape[1], dtype=Z.dtype)
    return jnp.concatenate([Z, jnp.where(kept[:, None], 0, filler)])


def solve_triangle(
    Z: Array, kept: Array, tolerance: Array, rhs: Array | None = None
) -> tuple[Array, Array]:
    """R⁻¹ rhs for the triangular factor R of the first d columns of Z, and whether R is singular.

    Without `rhs`, it solves least squares for the other columns. A direction that shrinks by the
    factor `tolerance`, or to within rounding, counts as lost.
    """
    d, real = len(kept), real_dtype(Z.dtype)
    top = lapack.qr(completed(Z, kept), mode="r")[:d]
    pivots = jnp.abs(jnp.diagonal(top))
    regular = jnp.min(pivots) > rank_cutoff(real) * jnp.max(pivots, initial=1)
    R = jnp.where(regular, top[:, :d], jnp.eye(d, dtype=Z.dtype))
    # Solving for a generic vector shows a small singular value even if no pivot does.
    probe = jnp.sqrt(2 + jnp.arange(d, dtype=real) / d).astype(Z.dtype)[:, None]
    rhs = jnp.concatenate([probe, top[:, d:] if rhs is None else rhs], axis=1)
    solved = lapack.solve_triangular(R, rhs)
    growth = jnp.maximum(largest(solved[:, 0]), 1 / nonzero(jnp.min(pivots)))
    growth *= jnp.max(pivots, initial=1)
    return solved[:, 1:], ~(regular & (growth * jnp.maximum(tolerance, rank_cutoff(real)) < 1))


def least_squares(Z: Array, kept: Array, tolerance: Array) -> tuple[Array, Array]:
    """`solve_triangle` without `rhs`, by the faster normal equations where they are accurate.

    Under `vmap` both ways would always run, so the shape and the dtype choose: float64 can afford
    to square the condition of a sketch that is not nearly square.
    """
    d = len(kept)
    if Z.dtype != jnp.float64 or len(Z) < 2 * d:
        return solve_triangle(Z, kept, tolerance)
    products = normal.gram(jax.lax.stop_gradient(Z), None)
    square = products[:d, :d] + jnp.diag((~kept).astype(Z.dtype))
    inverse = inverse_cholesky_or_zeros(square)
    # Sums, because XLA runs a batch of tiny matrix products one call at a time.
    half = jnp.sum(inverse[:, :, None] * products[None, :d, d:], axis=1)
    y = jnp.sum(inverse[:, :, None] * half[:, None, :], axis=0)
    growth = jnp.sqrt(jnp.sum(inverse**2) * jnp.max(jnp.diagonal(square), initial=1))
    regular = (growth > 0) & survives_squaring(growth) & (growth * tolerance < 1)
    return with_derivatives_of(_by_qr, y, (kept, tolerance), (Z,)), ~regular


def _by_qr(constants: tuple[Array, Array], Z: Array) -> Array:
    return solve_triangle(Z, *constants)[0]
