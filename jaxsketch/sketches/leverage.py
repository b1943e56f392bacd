"""Leverage scores: the diagonal of the projection onto the columns of a matrix."""

import math
from typing import Any

import numpy as np
import scipy.special

from jaxsketch._core.arithmetic import dot, nan_unless
from jaxsketch._core.arrays import Array, stop_gradient
from jaxsketch._core.checks import as_key, probability, static_float
from jaxsketch._core.dtypes import real_dtype, working_dtype
from jaxsketch.kernels import seeding
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.linalg.cholesky_qr import orthonormalizer, whiten
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_matrix
from jaxsketch.operators.placement import program
from jaxsketch.sketches.gaussian import Gaussian
from jaxsketch.sketches.sparse_sign import SparseSign

# The sketch has this many rows for each column of A and for each random direction.
_ROWS_PER_COLUMN = 4
# For exact scores, a matrix of up to this many entries is factorised itself, and not its sketch.
_SMALL_ENTRIES = 2**22


@program()
@with_automatic_axes
def _exact(A: Operator) -> Array:
    A, xp, (n, d) = A._in_precision(working_dtype(A.dtype)), A._xp, A.shape
    if n == 0 or d == 0:
        return xp.zeros(n, real_dtype(A.dtype))
    m = 2 * _ROWS_PER_COLUMN * d + 1024
    if n * d <= _SMALL_ENTRIES or n <= 2 * m:
        factor = whiten(A._formed("A", "Use js.approximate_leverage_scores."))
    else:
        # Any sketch that keeps the rank will do, so a fixed one changes only the rounding.
        factor = whiten(
            stop_gradient(A)._sketched(SparseSign((m, n), xp.ones((1, 2), np.uint32), 8))
        )
    W = nan_unless(factor.finite, factor.unscaled_whitener)
    scores = A._squared_row_norms(dot(W, orthonormalizer(A._gram_in_basis(W), factor.kept)))
    return scores - stop_gradient(xp.maximum(scores - 1, 0))


def leverage_scores(A: Any) -> Array:
    """The leverage of each row: the diagonal of A A†. They lie in [0, 1] and sum to the rank.

    It costs O(nd²), and a tall A is not copied. The rank is that of the solvers: with columns of
    equal norm, directions below 16 epsilons of the largest count as zero. If A has an entry that
    is not finite, all scores are NaN. The derivative is that at constant rank.

    Args:
        A: An n × d matrix: dense, sparse or an operator; real or complex, of any rank.

    Returns:
        Shape (n,), real, in float32 or wider.

    Examples:
        >>> js.leverage_scores([[1, 0], [0, 1], [0, 1]]).round(3).tolist()
        [1.0, 0.5, 0.5]
    """
    return _exact(as_matrix("A", A, in_place=True))


def _directions(n: int, eps: float, delta: float) -> int:
    """How many random directions keep n estimates within a factor 1 + eps.

    With Gaussian matrices, an estimate over the exact score follows Fisher's F distribution, whose
    lower tail is the longer one here.
    """
    count = 8
    while scipy.special.fdtr(count, _ROWS_PER_COLUMN * count, 1 / (1 + eps)) > delta / (2 * n):
        count = math.ceil(1.05 * count)
        if count > n:
            break
    return count


@program(2, 3)
@with_automatic_axes
def _estimate(words: Array, A: Operator, m: int, directions: int) -> Array:
    A, (n, d) = stop_gradient(A._in_precision(working_dtype(A.dtype))), A.shape
    seeds = seeding.seeds(words, "leverage sketch", "leverage directions")
    factor = whiten(A._sketched(SparseSign((m, n), seeds[:1], 8)))
    W = nan_unless(factor.finite, factor.unscaled_whitener)
    if directions < d:
        W = Gaussian((directions, d), seeds[1:]).matmat(W.T).T
    # The inverse of a sketched Gram matrix is too large by this factor.
    bias = m / (m - 1 - factor.rank.astype(real_dtype(A.dtype)))
    return A._xp.minimum(A._squared_row_norms(W) / bias, 1)


def approximate_leverage_scores(
    key: Array, A: Any, *, eps: float = 1.0, delta: float = 0.01
) -> Array:
    """Estimates of `leverage_scores`, in O(nnz(A) log n + d³) operations.

    A sparse sketch gives a W for which A W is nearly orthonormal, and the norms of its rows are
    measured in O(log n) random directions. A is read twice and not copied. Where the sketch would
    not be shorter than A, the exact scores are returned. The result has no derivative.

    With probability 1 - delta, every estimate is within a factor 1 + eps of its score. The sizes
    come from the exact law for Gaussian sketches, and simulation checks them for the sparse one.

    Args:
        key: A PRNG key.
        A: An n × d matrix: dense, sparse or an operator; real or complex, of any rank.
        eps: The relative error. The default, a factor of two, is enough for sampling.
        delta: The probability that any estimate is further off.

    Returns:
        Shape (n,), real, in float32 or wider. All are NaN if A has an entry that is not finite.

    Examples:
        >>> A = jax.random.normal(jax.random.key(0), (5000, 4))
        >>> ratio = js.approximate_leverage_scores(jax.random.key(1), A) / js.leverage_scores(A)
        >>> bool(jnp.all((ratio > 0.5) & (ratio < 2)))
        True
    """
    key, A = as_key(key), as_matrix("A", A, in_place=True)
    n, d = A.shape
    directions = _directions(max(n, 1), static_float("eps", eps), probability("delta", delta))
    m = _ROWS_PER_COLUMN * (d + directions)
    if m >= n or d == 0:
        return _exact(stop_gradient(A))
    return _estimate(seeding.key_words(key), A, m, directions)
