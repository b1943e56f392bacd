"""A rank-revealing factorisation by Householder QR, and a closer look at the triangular factor."""

from typing import NamedTuple

import numpy as np

from jaxsketch._core.arithmetic import (
    adjoint,
    dot,
    largest,
    nonzero,
    rescale,
    scale_rows,
    squared_norms,
)
from jaxsketch._core.arrays import Array, namespace
from jaxsketch.kernels import lapack
from jaxsketch.kernels.control import cond
from jaxsketch.linalg.factorization import Factorization, of_full_rank
from jaxsketch.linalg.rounding import epsilon, rank_cutoff

_BLOCK_ROWS = 256
# Below this many columns the SVD costs XLA less than finding out whether it is needed.
_SKIP_SVD_MIN_COLUMNS = 48
# With this many columns, and fewer rows than this for each, an SVD would take most of the time. It
# then pays to compile a search for a few dependent columns. NumPy searches at any height.
_DEFLATE_MIN_COLUMNS, _DEFLATE_MAX_ASPECT, _FEW_NULL_VECTORS = 384, 4, 16


def factorize(X: Array, Y: Array, scale: Array, ridge: Array | None) -> tuple[Factorization, Array]:
    """`cholesky_qr.factorize`, for any condition and rank."""
    xp, (m, d) = namespace(X), X.shape
    deflate = d >= _DEFLATE_MIN_COLUMNS and (xp is np or m < _DEFLATE_MAX_ASPECT * d)
    joined = xp.concatenate([X, Y], axis=1)
    if ridge is not None:
        damping = scale_rows(xp.eye(d, joined.shape[1], dtype=X.dtype), xp.sqrt(ridge) / scale)
        joined = xp.concatenate([joined, damping])
    top = _triangularize(joined, d)
    finite = xp.isfinite(top).all()
    top = _pad_rows(xp.where(finite, top, 0), d)
    R, rotated = top[:, :d], top[:, d:]
    norms = xp.sqrt(squared_norms(R))

    def reveal_rank() -> tuple[Factorization, Array]:
        return _reveal_rank(R, rotated, scale, norms, finite, deflate=deflate)

    if d < _SKIP_SVD_MIN_COLUMNS and xp is not np:
        return reveal_rank()
    unit = rescale(R, 1 / nonzero(norms))
    identity = xp.eye(d, dtype=R.dtype)
    regular = abs(unit.diagonal()).min() > epsilon(R.dtype)
    inverse = lapack.solve_triangular(xp.where(regular, unit, identity), identity)
    factor = of_full_rank(inverse, d, scale, norms)
    # The bound on the condition is not as sharp as the SVD, which small matrices can afford.
    plain = factor.is_plainly_full() if d >= _SKIP_SVD_MIN_COLUMNS else factor.condition < 2 * d
    return cond(regular & plain, lambda: (factor, lapack.solve_triangular(R, rotated)), reveal_rank)


def _pad_rows(X: Array, rows: int) -> Array:
    return X if len(X) == rows else namespace(X).pad(X, ((0, rows - len(X)), (0, 0)))


def _triangularize(joined: Array, d: int) -> Array:
    """[R, QᴴY] with at most d rows, where `joined` is [X, Y] and X = QR has d columns.

    A tall matrix is reduced block by block. LAPACK's own sums over many similar entries err by far
    more than a few epsilons, which would hide a rank deficiency.
    """
    rows, width = joined.shape
    count = -(-rows // max(_BLOCK_ROWS, 8 * d))
    size = -(-rows // count)
    blocks = _pad_rows(joined, count * size).reshape(count, size, width)
    if width <= 2 * d:  # A few right-hand sides ride along, which spares forming Q.
        tops = lapack.qr(blocks, mode="r")[:, :d]
    else:
        Q, R = lapack.qr(blocks[..., :d])
        tops = namespace(R).concatenate([R, dot(Q.conj().mT, blocks[..., d:])], axis=2)
    return tops[0] if count == 1 else _triangularize(tops.reshape(-1, width), d)


class _Split(NamedTuple):
    """A triangle with unit columns, split into a well-conditioned part and a negligible one.

    Attributes:
        kept: Shape (d,): true in the first `rank` places.
        whitener: In the kept places, columns that the triangle makes orthonormal; else zero.
        dropped: In the other places, orthonormal null vectors; else zero.
        condition: That of the kept part, or a bound on it.
        coordinates: The right-hand sides in the basis that the whitener gives.
    """

    kept: Array
    whitener: Array
    dropped: Array
    condition: Array
    coordinates: Array


def _split_by_svd(R: Array, rotated: Array) -> _Split:
    xp, (U, s, Vh) = namespace(R), lapack.svd(R)
    kept = s > rank_cutoff(s.dtype) * s[0]
    inverse_s = xp.where(kept, 1 / xp.where(kept, s, 1), 0)
    condition = xp.maximum(s[0] * inverse_s.max(), 1)
    V, coordinates = adjoint(Vh), dot(adjoint(U), rotated)
    return _Split(kept, rescale(V, inverse_s), xp.where(kept[None], 0, V), condition, coordinates)


def _split_by_deflation(R: Array, rotated: Array) -> _Split:
    """Moves the columns with tiny pivots last. Unless that settles the rank, it takes an SVD."""
    xp, d, eps = namespace(R), len(R), epsilon(R.dtype)
    dependent = abs(R.diagonal()) < eps**0.5
    order = xp.argsort(dependent, stable=True)
    top = _triangularize(xp.concatenate([R[:, order], rotated], axis=1), d)
    kept, identity = ~dependent[order], xp.eye(d, dtype=R.dtype)
    # The inverse of [R₁₁ R₁₂; 0 I] whitens with its first columns, and its last are null vectors.
    inverse = lapack.solve_triangular(xp.where(kept[:, None], top[:, :d], identity), identity)
    inverse = inverse[xp.argsort(order)]
    whitener = xp.where(kept[None], inverse, 0)
    dropped = xp.where(kept[None], 0, _orthonormalize_last(inverse, _FEW_NULL_VECTORS))
    condition = xp.sqrt(d * squared_norms(whitener, None))
    image = dot(R, dropped[:, -_FEW_NULL_VECTORS:])
    negligible = squared_norms(image, None) < rank_cutoff(R.dtype) ** 2
    split = _Split(kept, whitener, dropped, condition, top[:, d:])
    plain = _drops_few(kept) & negligible & (condition < eps**-0.5)
    return cond(plain, lambda: split, lambda: _split_by_svd(R, rotated))


def _drops_few(kept: Array) -> Array:
    return kept[-_FEW_NULL_VECTORS - 1]


def _orthonormalize_last(X: Array, count: int) -> Array:
    """The last `count` columns of X, made orthonormal from the last one backwards, after zeros."""
    Q = lapack.qr(X[:, ::-1][:, :count])[0]
    return _pad_rows(Q.T, X.shape[1])[::-1].T


def _reveal_rank(
    R: Array, rotated: Array, scale: Array, norms: Array, finite: Array, *, deflate: bool
) -> tuple[Factorization, Array]:
    xp, d, inverse_norms = namespace(R), len(R), 1 / nonzero(norms)
    split = _split_by_deflation if deflate else _split_by_svd
    kept, whitener, dropped, condition, coordinates = split(rescale(R, inverse_norms), rotated)
    whitener = scale_rows(whitener, inverse_norms)

    null = _null_basis(dropped, kept, inverse_norms / scale, condition, deflate=deflate)
    # Twice, because the part to remove is the larger by the ratio of the columns' sizes.
    for _ in range(2):
        unscaled = scale_rows(whitener, 1 / scale)
        whitener = whitener - scale_rows(dot(null, dot(adjoint(null), unscaled)), scale)
    # Irrational weights, so that the null vectors of structured data do not cancel.
    probe = dot(dropped, xp.asarray(np.sqrt(2 + np.arange(d) / d), R.dtype))
    probe = rescale(probe, xp.maximum(squared_norms(probe), 1) ** -0.5)

    rank = kept.sum(dtype=np.int32)
    # Back substitution keeps the accuracy that small rows have in R; the SVD does not.
    regular = xp.where(rank == d, R, xp.eye(d, dtype=R.dtype))
    truncated = dot(whitener, coordinates)
    solution = xp.where(rank == d, lapack.solve_triangular(regular, rotated), truncated)
    return Factorization(scale, norms, whitener, null, probe, rank, condition, finite), solution


def _null_basis(
    dropped: Array, kept: Array, unscale: Array, condition: Array, *, deflate: bool
) -> Array:
    """An orthonormal basis of the dropped vectors, in the unscaled coordinates."""
    xp, d = namespace(dropped), len(kept)
    # A column that takes part in no dependency has only noise here, which unscaling could amplify.
    noise = rank_cutoff(condition.dtype) * condition
    involved = squared_norms(dropped, 1) > xp.minimum(noise, 1e-3) ** 2
    unscale = xp.where(involved, unscale, 0)
    # QR is accurate on rows of very different sizes if the large ones come first, and the columns
    # are pivoted. A rotation to triangular form, before the rows are unscaled, stands in for that.
    order = xp.argsort(-largest(scale_rows(dropped, unscale), axis=1), stable=True)

    def of_last(count: int) -> Array:
        triangle = lapack.qr(adjoint(dropped[order, ::-1][:, :count]), mode="r")
        vectors = _pad_rows(scale_rows(adjoint(triangle), unscale[order]).T, d)[::-1].T
        return _orthonormalize_last(vectors, count)

    if deflate:
        basis = cond(_drops_few(kept), lambda: of_last(_FEW_NULL_VECTORS), lambda: of_last(d))
    else:
        basis = of_last(d)
    return xp.where(involved[:, None] & ~kept[None, :], basis[xp.argsort(order)], 0)
