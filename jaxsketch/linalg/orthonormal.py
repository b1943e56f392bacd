"""Orthonormal bases in one pass of Cholesky QR, for columns that are nearly orthogonal already."""

import jax.numpy as jnp
import numpy as np

from jaxsketch._core.arithmetic import adjoint, dot, nonzero, squared_norms
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch.kernels import lapack
from jaxsketch.kernels.cholesky import inverse_cholesky_or_zeros
from jaxsketch.kernels.control import unless
from jaxsketch.kernels.long_sums import adjoint_product, gram_matrix

# One pass loses orthogonality by about `inflation` epsilons. This much counts as working precision.
MOST_INFLATION = 8


def inflation(whitener: Array, squares: Array) -> Array:
    """The largest ratio of a column's squared norm to its squared distance from the others' span.

    `whitener` is the R⁻¹ of the matrix, or zero if it has none, and `squares` holds those norms.
    """
    ratios = squared_norms(whitener, 1) * squares
    return namespace(ratios).where(ratios > 0, ratios, np.inf).max()


def one_pass_whitener(gram: Array) -> tuple[Array, Array]:
    """The triangle R⁻¹ from XᴴX = RᴴR, and the `inflation` of X."""
    whitener = adjoint(inverse_cholesky_or_zeros(gram))
    return whitener, inflation(whitener, gram.diagonal().real)


def orthonormalized(X: Array, most_inflation: float = MOST_INFLATION) -> Array:
    """The Q of X = Q R, for a tall X of moderate size and any rank. It has no derivative."""
    whitener, loss = one_pass_whitener(gram_matrix(X))
    return unless(loss < most_inflation, dot(X, whitener), lambda: positive_qr(X)[0], X)


def positive_qr(X: Array) -> tuple[Array, Array]:
    """Householder QR, with a real and non-negative diagonal in R as Cholesky QR gives it."""
    Q, R = lapack.qr(X)
    xp = namespace(R)
    phases = nonzero(xp.sign(R.diagonal()))
    return Q * phases[None, :], xp.triu(R * phases.conj()[:, None])


def nearby_qr(known: tuple[Array, Array, Array], X: Array) -> tuple[Array, Array]:
    """Q and R with their derivatives, for X near a point where they are known.

    `known` holds the two, and for each column of Q whether it moves. One that is noise must not.
    """
    Q, R, moves = known
    change = jnp.where(moves[None], (X - stop_gradient(X))[:, : len(R)], 0)
    triangle = jnp.where(moves[None], R[:, : len(R)], jnp.eye(len(R), dtype=R.dtype))
    Q = Q + lapack.solve_triangular(triangle.T, change.T, lower=True).T
    Q = adjoint(lapack.solve_triangular(lapack.cholesky(gram_matrix(Q)), adjoint(Q), lower=True))
    return Q, adjoint_product(Q, X)
