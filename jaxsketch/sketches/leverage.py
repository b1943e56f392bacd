"""Leverage scores: the diagonal of the projection onto the columns of a matrix."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import scipy.special
from jax import Array

from jaxsketch._core.arithmetic import abs2, adjoint, dot, rescale
from jaxsketch._core.checks import as_key, probability, static_float
from jaxsketch._core.dtypes import real_dtype, working_dtype
from jaxsketch._operands import Operand, as_matrix, densify, multiply
from jaxsketch.kernels import lapack, seeding
from jaxsketch.kernels.long_sums import gram_matrix
from jaxsketch.kernels.sharding import mesh_of, vary_alike, with_automatic_axes
from jaxsketch.linalg.factorization import Factorization, column_scale, factorize
from jaxsketch.sketches.base import apply_operand
from jaxsketch.sketches.gaussian import Gaussian
from jaxsketch.sketches.sparse_sign import SparseSign

# The sketch has this many rows for each column of A and for each random direction.
_ROWS_PER_COLUMN = 4
# Tuning only: the size of one block of the product whose row norms are wanted.
_BLOCK_ENTRIES = 2**18
_SPARSE_BLOCK_COLUMNS = 4


def _whiten(X: Array) -> tuple[Factorization, Array]:
    """The factorisation of X, and a W for which X W has orthonormal columns, then zero ones."""
    X = jax.lax.stop_gradient(X)
    scale = column_scale(X)
    factor, _ = factorize(rescale(X, 1 / scale), X[:, :0], scale, None)
    return factor, jnp.where(factor.finite, rescale(factor.whitener, 1 / scale[:, None]), jnp.nan)


def _squared_row_norms(A: Operand, W: Array) -> Array:
    """Those of A W, which is formed one block at a time."""
    n, d = A.shape
    zeros = vary_alike(jnp.zeros(n, real_dtype(W.dtype)), A, W)
    if not isinstance(A, jax.Array):
        W = jnp.pad(W, ((0, 0), (0, -W.shape[1] % _SPARSE_BLOCK_COLUMNS)))
        blocks = W.reshape(d, -1, _SPARSE_BLOCK_COLUMNS).transpose(1, 0, 2)

        def add(total: Array, block: Array) -> tuple[Array, None]:
            return total + abs2(multiply(A, block)).sum(axis=1), None

        return jax.lax.scan(add, zeros, blocks)[0]
    if mesh_of([jax.typeof(A)]).size > 1:  # Slicing blocks of rows would gather A.
        return abs2(dot(A, W)).sum(axis=1)
    size = min(max(_BLOCK_ENTRIES // d, 256), n)

    def fill(index: Array, norms: Array) -> Array:
        first = jnp.minimum(index * size, n - size)
        block = dot(jax.lax.dynamic_slice_in_dim(A, first, size), W)
        return jax.lax.dynamic_update_slice_in_dim(norms, abs2(block).sum(axis=1), first, 0)

    return jax.lax.fori_loop(0, -(-n // size), fill, zeros)


@jax.jit
@with_automatic_axes
def _exact(A: Operand) -> Array:
    A = densify("A", A.astype(working_dtype(A.dtype)), "Use js.approximate_leverage_scores.")
    if A.size == 0:
        return jnp.zeros(len(A), real_dtype(A.dtype))
    factor, W = _whiten(A)
    # Q is orthonormal only up to the condition number's rounding errors. Orthonormalising it again
    # removes them, and is where the derivative comes from.
    Q = dot(A, W)
    unused = jnp.arange(A.shape[1], dtype=jnp.int32) >= factor.rank
    L = lapack.cholesky(gram_matrix(Q) + jnp.diag(unused.astype(Q.dtype)))
    inverse = lapack.solve_triangular(L, jnp.eye(len(L), dtype=L.dtype), lower=True)
    scores = abs2(dot(Q, adjoint(inverse))).sum(axis=1)
    return scores - jax.lax.stop_gradient(jnp.maximum(scores - 1, 0))


def leverage_scores(A: Any) -> Array:
    """The leverage of each row: the diagonal of A A†. They lie in [0, 1] and sum to the rank.

    It costs O(nd²) and a few dense copies of A. The rank is that of the solvers: with columns of
    equal norm, directions below 16 epsilons of the largest count as zero. If A has an entry that
    is not finite, all scores are NaN. The derivative is that at constant rank.

    Args:
        A: An n × d matrix: dense or sparse, real or complex, of any rank.

    Returns:
        Shape (n,), real, in float32 or wider.

    Examples:
        >>> js.leverage_scores([[1, 0], [0, 1], [0, 1]]).round(3).tolist()
        [1.0, 0.5, 0.5]
    """
    return _exact(as_matrix("A", A))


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


@functools.partial(jax.jit, static_argnums=(2, 3))
@with_automatic_axes
def _estimate(key: Array, A: Operand, m: int, directions: int) -> Array:
    A, (n, d) = jax.lax.stop_gradient(A.astype(working_dtype(A.dtype))), A.shape
    seeds = seeding.seeds(key, "leverage sketch", "leverage directions")
    factor, W = _whiten(apply_operand(SparseSign((m, n), seeds[:1], 8), A, None))
    if directions < d:
        W = Gaussian((directions, d), seeds[1:]).matmat(W.T).T
    # The inverse of a sketched Gram matrix is too large by this factor.
    bias = m / (m - 1 - factor.rank.astype(real_dtype(A.dtype)))
    return jnp.minimum(_squared_row_norms(A, W) / bias, 1)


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
        A: An n × d matrix: dense or sparse, real or complex, of any rank.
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
    key, A = as_key(key), as_matrix("A", A)
    n, d = A.shape
    directions = _directions(max(n, 1), static_float("eps", eps), probability("delta", delta))
    m = _ROWS_PER_COLUMN * (d + directions)
    if m >= n or d == 0:
        return _exact(jax.lax.stop_gradient(A))
    return _estimate(key, A, m, directions)
