"""QR of a tall matrix: a sketch preconditions it, and one pass of Cholesky QR finishes.

A sketch with pivoted columns gives a triangle T for which A T⁻¹ is well-conditioned, and shows
which columns depend on the others. Random columns take their place, so that Q is complete.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsketch._core.arithmetic import binary_scale, dot, norm, rescale, squared_norms
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch._core.checks import as_key, describe
from jaxsketch._core.status import Status, status_of
from jaxsketch.kernels import lapack, seeding, tall
from jaxsketch.kernels.control import unless
from jaxsketch.kernels.long_sums import gram_matrix
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.linalg.derivatives import with_derivatives_of
from jaxsketch.linalg.orthonormal import (
    MOST_INFLATION,
    inflation,
    nearby_qr,
    one_pass_whitener,
    positive_qr,
)
from jaxsketch.linalg.pivoting import pivot_order
from jaxsketch.linalg.rounding import rank_cutoff
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_working_matrix
from jaxsketch.operators.dense import Dense
from jaxsketch.operators.placement import program, uncompiled
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.family import Family, draw
from jaxsketch.sketches.probes import probes, require_real
from jaxsketch.sketches.sparse_sign import sparse_sign

# The sketch has this many rows for each column, and a few more, so A T⁻¹ has a condition near 3.
_ROWS_PER_COLUMN = 4
_EXTRA_ROWS = 32
# Unless A has this many times the rows of the sketch, Householder QR is as fast.
_TALL = 4
# A column of A T⁻¹ has a norm of about one. One whose square exceeds this eluded the sketch.
_LONGEST = 32


class QR(NamedTuple):
    """A = Q @ R. It unpacks as `Q, R`.

    Attributes:
        Q: Shape (n, k) for k = min(n, d), with orthonormal columns.
        R: Shape (k, d), upper triangular, with a real and non-negative diagonal.
    """

    Q: Array
    R: Array

    @property
    def ok(self) -> Array:
        """Whether `status` is `Status.OK`."""
        return namespace(self.R).isfinite(self.R).all(axis=(-2, -1))

    @property
    def status(self) -> Array:
        """`Status.NON_FINITE` if A holds NaN or Inf or a norm overflows, else `Status.OK`."""
        return status_of({Status.NON_FINITE: ~self.ok})


class PivotedQR(NamedTuple):
    """A[:, order] = Q @ R. It unpacks as `Q, R, order`.

    Attributes:
        Q: As in a `QR`.
        R: As in a `QR`. Its diagonal descends, and falls to rounding level after the rank of A.
        order: Shape (d,): a permutation of the columns.
    """

    Q: Array
    R: Array
    order: Array

    @property
    def ok(self) -> Array:
        """Whether `status` is `Status.OK`."""
        return QR(self.Q, self.R).ok

    @property
    def status(self) -> Array:
        """As in a `QR`."""
        return QR(self.Q, self.R).status


def qr(
    key: Array, A: Any, *, pivoting: bool = False, sketch: Family | None = None
) -> QR | PivotedQR:
    """The economic QR factorisation, several times faster than Householder's if A is tall.

    Whatever the condition number and the rank, Q is orthonormal to working precision, and each
    column of Q R is within a few rounding errors of that of A. The result is checked, and computed
    again by Householder QR if the sketch was unlucky. So the key changes only the rounding errors,
    and those columns of Q that a rank-deficient A leaves open.

    It costs a sketch and at most 4nd² operations, all in matrix products. A matrix with fewer than
    about 16 rows for each column goes to Householder QR at once. Derivatives hold the order fixed
    and need full rank; without it, the columns of Q that are left open do not move.

    Args:
        key: A PRNG key.
        A: The n × d matrix, real or complex. A sparse one or an operator is formed, as Q is dense.
        pivoting: Whether to order the columns so that R reveals the rank, as LAPACK does.
        sketch: A family, a `functools.partial` of one, or your own `f(key, m, A)`. By default
            `sparse_sign`.

    Returns:
        `Q, R` as a `QR`, or with pivoting `Q, R, order` as a `PivotedQR`.

    Examples:
        >>> t = jnp.linspace(0, 1, 5000)
        >>> A = jnp.stack([t, 3 * t, jnp.ones_like(t)], axis=1)
        >>> Q, R, order = js.qr(jax.random.key(0), A, pivoting=True)
        >>> order.tolist(), (jnp.diag(R) > 1e-3).tolist()
        ([1, 2, 0], [True, True, False])
    """
    key, A = as_key(key), as_working_matrix("A", A, in_place=True)
    if not isinstance(pivoting, bool | np.bool_):
        raise TypeError(f"pivoting must be a static True or False, got {describe(pivoting)}.")
    m, S = _ROWS_PER_COLUMN * A.shape[1] + _EXTRA_ROWS, None
    if A.shape[0] >= _TALL * m:
        S = draw(sparse_sign if sketch is None else sketch, key, m, A)
    return _factorize(seeding.key_words(key), S, A, bool(pivoting))


@program(3)
@with_automatic_axes
def _factorize(words: Array, S: Sketch | None, A: Operator, pivoting: bool) -> QR | PivotedQR:
    X = A._formed("A", "Q would be as large. Use js.randomized_svd for a part of it.")
    fixed = Dense(stop_gradient(X))
    if S is None:
        Q, R, order = _by_householder(fixed.array, pivoting)
    else:
        Y = require_real(fixed._sketched(stop_gradient(S)), A)
        Q, R, order = uncompiled(_by_sketch, fixed)(words, Y, fixed.array, pivoting)
    moves = R.diagonal().real > rank_cutoff(R.dtype) * norm(R[:, : len(R)])
    Q, R = with_derivatives_of(_nearby, (Q, R), (Q, R, moves, order), (X,))
    return PivotedQR(Q, R, order) if pivoting else QR(Q, R)


def _nearby(known: tuple[Array, ...], X: Array) -> tuple[Array, Array]:
    Q, R = nearby_qr((known[0], known[1], known[2]), X[:, known[3]])
    return Q, namespace(R).triu(R)


def _by_householder(A: Array, pivoting: bool) -> tuple[Array, Array, Array]:
    xp = namespace(A)
    if not pivoting:
        return *positive_qr(A), xp.arange(A.shape[1], dtype=np.int32)
    Q, B = lapack.qr(A)
    rotation, R, order = _triangularize(B, pivoting)
    return dot(Q, rotation), R, order


def _triangularize(B: Array, pivoting: bool) -> tuple[Array, Array, Array]:
    order = pivot_order(B) if pivoting else namespace(B).arange(B.shape[1], dtype=np.int32)
    return *positive_qr(B[:, order]), order


def _by_sketch(words: Array, Y: Array, A: Array, pivoting: bool) -> tuple[Array, Array, Array]:
    """From the sketch Y of A."""
    xp, scale = namespace(Y), binary_scale(norm(Y))
    T, order, kept = _preconditioner(rescale(Y, 1 / scale))
    stand_in = xp.diag(xp.where(kept, 0, rank_cutoff(Y.dtype)).astype(Y.dtype))
    X = tall.divided(tall.scaled_columns(A, order, 1 / scale[order]), T + stand_in)
    X = _completed(words, X, kept)
    gram = gram_matrix(X)
    whitener, loss = one_pass_whitener(gram)
    sound = (loss < MOST_INFLATION) & (gram.diagonal().real < _LONGEST).all()
    # A = (X whitener) B, and a rotation makes B triangular if it is not.
    regular = xp.where(sound, whitener, xp.eye(len(T), dtype=T.dtype))
    B = rescale(lapack.solve_triangular(regular, T)[:, xp.argsort(order)], scale)
    rotation, R, order = _triangularize(B, pivoting)
    found = tall.multiplied(X, dot(whitener, rotation)), R, order
    return unless(sound, found, lambda: _by_householder(A, pivoting), A)


def _preconditioner(Y: Array) -> tuple[Array, Array, Array]:
    """T, the order of its columns, and which of its rows are not zero, for Y with even columns."""
    xp, d, cutoff = namespace(Y), Y.shape[1], rank_cutoff(Y.dtype)
    T, identity = lapack.qr(Y, mode="r"), xp.eye(d, dtype=Y.dtype)
    regular = (abs(T.diagonal()) > cutoff).all()
    inverse = lapack.solve_triangular(xp.where(regular, T, identity), identity)
    loss = xp.where(regular, inflation(inverse, squared_norms(T)), np.inf)

    def pivoted() -> tuple[Array, Array, Array]:
        order = pivot_order(T)
        R = lapack.qr(T[:, order], mode="r")
        kept = xp.cumsum(~(abs(R.diagonal()) > cutoff), dtype=np.int32) == 0
        return xp.where(kept[:, None], R, 0), order, kept

    # Columns that are nearly orthogonal need no preconditioner, and independent ones no pivots.
    plain = xp.where(loss < MOST_INFLATION / 2, identity, T)
    unpivoted = plain, xp.arange(d, dtype=np.int32), xp.ones(d, bool)
    return unless(loss < (4 * cutoff) ** -2 / d, unpivoted, pivoted, Y)


def _completed(words: Array, X: Array, kept: Array) -> Array:
    """X with random vectors of norm 3 added to its last columns, those that are not kept."""
    (n, d), seed = X.shape, seeding.seeds(words, "qr")[0]

    def noise(count: int) -> Array:
        return probes(seed, (count, n), X.dtype)[::-1].T * (3 / n**0.5)

    if namespace(X) is not np:
        return unless(kept.all(), X, lambda: X + namespace(X).where(kept[None], 0, noise(d)), words)
    if missing := int(d - kept.sum()):
        X[:, -missing:] += noise(missing)
    return X
