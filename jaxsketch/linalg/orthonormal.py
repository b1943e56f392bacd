"""Orthonormal bases in one pass of Cholesky QR, for columns that are nearly orthogonal already."""

from jaxsketch._core.arithmetic import adjoint, dot, nonzero, rescale, squared_norms
from jaxsketch._core.arrays import Array, namespace
from jaxsketch.kernels import lapack
from jaxsketch.kernels.cholesky import inverse_cholesky
from jaxsketch.kernels.control import unless
from jaxsketch.kernels.long_sums import gram_matrix

# One pass loses orthogonality by about the square of how much closer a column is to the span of
# the others than to zero. A sketch of twice as many rows as columns leaves that at about 2.
_MOST_INFLATION = 8


def one_pass_whitener(gram: Array) -> tuple[Array, Array]:
    """The triangle R⁻¹ from XᴴX = RᴴR, and whether X R⁻¹ is orthonormal to working precision."""
    whitener = adjoint(inverse_cholesky(gram))
    inflation = squared_norms(whitener, 1) * gram.diagonal().real
    return whitener, ((inflation > 0) & (inflation < _MOST_INFLATION)).all()


def orthonormalized(X: Array) -> Array:
    """The Q of X = Q R, for a tall X of moderate size and any rank. It has no derivative."""
    whitener, suffices = one_pass_whitener(gram_matrix(X))
    return unless(suffices, dot(X, whitener), lambda: positive_qr(X)[0], X)


def positive_qr(X: Array) -> tuple[Array, Array]:
    """Householder QR, with a real and non-negative diagonal in R as Cholesky QR gives it."""
    Q, R = lapack.qr(X)
    phases = nonzero(rescale(R.diagonal(), 1 / nonzero(abs(R.diagonal()))))
    return Q * phases[None, :], namespace(R).triu(R * phases.conj()[:, None])
