"""A rank-revealing factorisation of a small dense matrix with a ridge, and a first solve with it.

Nothing here is differentiated: `solvers/dense.py` attaches the derivatives.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import abs2, adjoint, binary_scale, dot, largest, rescale
from jaxsketch._core.pytree import pytree
from jaxsketch._operands import Operand, absolute_row_sums, multiply
from jaxsketch.kernels import lapack, normal
from jaxsketch.kernels.cholesky import inverse_cholesky
from jaxsketch.kernels.sharding import vary_alike

# With unit columns, singular values below this many epsilons of the largest are rounding noise.
# Sketching and QR err by a few epsilons a column whatever the row count, so it has no factor n.
_CUTOFF = 16
# How far above the cutoff the smallest kept singular value must be. A truncated rank needs a clear
# gap, or it is a slow decay cut at an arbitrary place.
_GAP_AT_FULL_RANK = 2.5
_GAP_WHEN_TRUNCATED = 64
# The rank is plainly full if a bound on the condition stays this many epsilons from singular.
_PLAINLY_FULL = 4 * _CUTOFF
# The Gram matrix is used if each step of refinement then gains at least this factor...
_GRAM_CONTRACTION = 1e-3
# ...and only tried from this m d² up: under vmap both branches run, which small problems notice.
_GRAM_MIN_WORK = 2**24
# Added to a Gram matrix, this many epsilons of its norm outweigh its rounding errors.
_GRAM_SHIFT = 4
_QR_BLOCK_ROWS = 256
# Below this many columns the SVD costs less than finding out whether it is needed.
_SKIP_SVD_MIN_COLUMNS = 48
# With this many columns, and fewer rows than this for each, an SVD would take most of the time. It
# then pays to look for a few dependent columns first, and to compile that search.
_DEFLATE_MIN_COLUMNS, _DEFLATE_MAX_ASPECT, _FEW_NULL_VECTORS = 384, 4, 16
# XLA sums along rows of up to this many entries far faster if the sum is written out.
_NARROW_COLUMNS = 8


@pytree
@dataclasses.dataclass(frozen=True)
class Factorization:
    """Of X with a ridge. With W = whitener / scale[:, None], W Wᴴ = (XᴴX + ridge I)⁺.

    Attributes:
        scale: Shape (d,): the powers of two by which the columns of X are divided.
        norms: Shape (d,): the norms of the scaled columns, the ridge included.
        whitener: Shape (d, d). Its columns from `rank` on are zero.
        null: Shape (d, d). Its columns from `rank` on are an orthonormal basis of the null space
            of X, and the others are zero.
        probe: Shape (d,): a generic unit null vector of X with unit columns; zero at full rank.
        rank: The numerical rank.
        condition: The condition number of the kept part, with unit columns, or a bound on it.
        finite: Whether the input was finite. If not, the other fields mean nothing.
    """

    scale: Array
    norms: Array
    whitener: Array
    null: Array
    probe: Array
    rank: Array
    condition: Array
    finite: Array

    def is_ill_conditioned(self) -> Array:
        """Whether the dtype is too coarse to tell what the rank is."""
        limit = 1 / (_CUTOFF * jnp.finfo(self.scale.dtype).eps)
        full = self.rank == self.scale.size
        return self.condition > jnp.where(
            full, limit / _GAP_AT_FULL_RANK, limit / _GAP_WHEN_TRUNCATED
        )

    def survives_squaring(self) -> Array:
        """Whether the Gram matrix, with its squared condition number, is still accurate enough."""
        return self.condition**2 * jnp.finfo(self.scale.dtype).eps < _GRAM_CONTRACTION

    def lost_rank_of(self, A: Operand, weights: Array | None) -> Array:
        """Whether the null space found is not one of A. It reads A only if there is one.

        Each row is judged against its own size, so this also notices small rows that vanished in
        the rounding errors of much larger ones.
        """
        info = jnp.finfo(self.scale.dtype)

        def check(A: Operand) -> Array:
            sizes = self.scale * self.norms
            # Any entry of A in a column that vanished altogether must dominate its row.
            smallest = jnp.min(jnp.where(sizes > 0, sizes, 1)) * info.eps
            inverse = 1 / jnp.where(sizes > 0, sizes, jnp.maximum(smallest, info.tiny))
            probe = rescale(self.probe, inverse)
            if not jnp.issubdtype(A.dtype, jnp.complexfloating):
                probe = probe.real
            image, bound = _image_and_bound(A, probe.astype(A.dtype), inverse)
            tolerance = 4 * _CUTOFF * info.eps * self.condition
            wrong = ~(image <= tolerance * bound) | jnp.isinf(image)
            return jnp.any(wrong if weights is None else wrong & (weights > 0))

        A = jax.lax.stop_gradient(A)
        return jax.lax.cond(
            self.rank < self.scale.size, check, lambda _: jnp.zeros_like(self.finite), A
        )


def _image_and_bound(A: Operand, x: Array, sizes: Array) -> tuple[Array, Array]:
    """|A x| and |A| sizes."""
    if not isinstance(A, jax.Array) or len(x) > _NARROW_COLUMNS:
        return jnp.abs(multiply(A, x)), absolute_row_sums(A, sizes)
    image = sum(A[:, j] * x[j] for j in range(len(x)))
    return jnp.abs(image), jnp.asarray(sum(jnp.abs(A[:, j]) * sizes[j] for j in range(len(x))))


def column_scale(X: Array, ridge: Array | None = None) -> Array:
    """Powers of two that bring the largest entry of each column, and the ridge, near one."""
    size = largest(X)
    return binary_scale(size if ridge is None else jnp.maximum(size, jnp.sqrt(ridge)))


def gram_pays(m: int, d: int) -> bool:
    """Whether an m × d matrix is large enough to try the Gram matrix before QR."""
    return m * d * d >= _GRAM_MIN_WORK and m >= 2 * d


def factorize(X: Array, Y: Array, scale: Array, ridge: Array | None) -> tuple[Factorization, Array]:
    """Factorises a matrix, and solves with it.

    Args:
        X: Shape (m, d), already divided by `scale`.
        Y: Shape (m, r), of the same dtype; r may be zero.
        scale: From `column_scale`.
        ridge: The penalty on the unscaled coefficients, or `None`.

    Returns:
        The factorisation and the scaled solution, of shape (d, r). That is accurate only after
        two steps of iterative refinement.
    """
    # Inside shard_map, every branch must vary along the same axes, also if only Y does.
    X, Y, scale = vary_alike((X, Y, scale))
    if not gram_pays(*X.shape):
        return _by_householder(X, Y, scale, ridge)
    factor = factorize_gram(normal.gram(X, None), scale, ridge)
    P = factor.whitener
    return jax.lax.cond(
        factor.survives_squaring(),
        lambda: (factor, dot(P, dot(adjoint(P), adjoint(dot(adjoint(Y), X))))),
        lambda: _by_householder(X, Y, scale, ridge),
    )


def factorize_to_precondition(X: Array, scale: Array, ridge: Array | None) -> Factorization:
    """`factorize` without a solve, and faster if X is ill-conditioned.

    Where one Gram matrix is too coarse, a shifted one still whitens X well enough for a second to
    finish the job. That is shifted Cholesky QR. Unlike Householder QR it may blur small rows.
    """

    def by_householder() -> Factorization:
        return _by_householder(X, X[:, :0], scale, ridge)[0]

    if not gram_pays(*X.shape):
        return by_householder()
    shift = _GRAM_SHIFT * float(jnp.finfo(X.dtype).eps)
    first = factorize_gram(normal.gram(X, None), scale, ridge, shift=shift)

    def whiten_again() -> Factorization:
        P = first.whitener
        gram = normal.gram(dot(X, P), None)
        if ridge is not None:
            gram += normal.gram(P, jnp.sqrt(ridge) / scale)
        second = factorize_gram(gram, scale, None)
        inverse = rescale(dot(P, second.whitener), first.norms[:, None])
        factor = _from_inverse(inverse, len(P), scale, first.norms)
        accurate = second.survives_squaring() & _is_plainly_full(factor)
        return jax.lax.cond(accurate, lambda: factor, by_householder)

    return jax.lax.cond(first.survives_squaring(), lambda: first, whiten_again)


def factorize_gram(
    gram: Array, scale: Array, ridge: Array | None, *, shift: float = 0.0
) -> Factorization:
    """From XᴴX by Cholesky, several times faster than QR. Trust it if it `survives_squaring`.

    X is already divided by `scale`. With unit columns, `shift` times the norm joins the diagonal.
    """
    if ridge is not None:
        gram = gram + jnp.diag(_damping(scale, ridge, gram.dtype) ** 2)
    norms = jnp.sqrt(jnp.diag(gram).real)
    gram = rescale(gram, 1 / jnp.outer(norms, norms))
    size = jnp.linalg.norm(gram, 1)
    if shift:
        gram = gram + rescale(jnp.eye(len(gram), dtype=gram.dtype), shift * size)
    return _from_inverse(adjoint(inverse_cholesky(gram)), size, scale, norms)


def _damping(scale: Array, ridge: Array, dtype: DTypeLike) -> Array:
    """The diagonal of the rows that a ridge adds to the scaled X."""
    return (jnp.sqrt(ridge) / scale).astype(dtype)


def _from_inverse(
    inverse: Array, squared_norm: Array | int, scale: Array, norms: Array
) -> Factorization:
    """From the whitener of X with unit columns, given a bound on that matrix's squared 2-norm.

    The condition is a bound too, and NaN or infinite if X is singular.
    """
    condition = jnp.sqrt(squared_norm * jnp.sum(abs2(inverse)))
    whitener = rescale(inverse, 1 / norms[:, None])
    # Made like other arrays, so that inside shard_map they vary along the same axes.
    null, probe = jnp.zeros_like(whitener), jnp.zeros_like(whitener[0])
    rank = jnp.full_like(condition, len(inverse), jnp.int32)
    return Factorization(
        scale, norms, whitener, null, probe, rank, condition, jnp.isfinite(condition)
    )


def _is_plainly_full(factor: Factorization) -> Array:
    return factor.condition < 1 / (_PLAINLY_FULL * jnp.finfo(factor.scale.dtype).eps)


def triangularize(joined: Array, d: int) -> Array:
    """[R, QᴴY] with at most d rows, where `joined` is [X, Y] and X = QR has d columns.

    A tall matrix is reduced block by block. LAPACK's own sums over many similar entries err by far
    more than a few epsilons, which would hide a rank deficiency.
    """
    rows, width = joined.shape
    most = max(_QR_BLOCK_ROWS, 8 * d)
    count = -(-rows // most)
    size = -(-rows // count)
    blocks = jnp.pad(joined, ((0, count * size - rows), (0, 0))).reshape(count, size, width)
    if width <= 2 * d:  # A few right-hand sides ride along, which spares forming Q.
        tops = lapack.qr(blocks, mode="r")[:, :d]
    else:
        Q, R = lapack.qr(blocks[..., :d])
        tops = jnp.concatenate([R, dot(Q.conj().mT, blocks[..., d:])], axis=2)
    return tops[0] if count == 1 else triangularize(tops.reshape(-1, width), d)


def _by_householder(
    X: Array, Y: Array, scale: Array, ridge: Array | None
) -> tuple[Factorization, Array]:
    """By QR, and unless the rank is plainly full, a closer look at the triangular factor."""
    m, d = X.shape
    deflate = d >= _DEFLATE_MIN_COLUMNS and m < _DEFLATE_MAX_ASPECT * d
    if ridge is not None:
        X = jnp.concatenate([X, jnp.diag(_damping(scale, ridge, X.dtype))])
        Y = jnp.pad(Y, ((0, d), (0, 0)))
    top = triangularize(jnp.concatenate([X, Y], axis=1), d)
    finite = jnp.all(jnp.isfinite(top))
    # LAPACK's SVD may not return on NaN.
    top = jnp.pad(jnp.where(finite, top, 0), ((0, d - len(top)), (0, 0)))
    R, rotated = top[:, :d], top[:, d:]

    norms = jnp.sqrt(jnp.sum(abs2(R), axis=0))

    def reveal_rank() -> tuple[Factorization, Array]:
        return _reveal_rank(R, rotated, scale, norms, finite, deflate=deflate)

    if d < _SKIP_SVD_MIN_COLUMNS:
        return reveal_rank()
    inverse = lapack.solve_triangular(rescale(R, 1 / norms), jnp.eye(d, dtype=R.dtype))
    factor = _from_inverse(inverse, d, scale, norms)
    return jax.lax.cond(
        _is_plainly_full(factor),
        lambda: (factor, lapack.solve_triangular(R, rotated)),
        reveal_rank,
    )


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
    U, s, Vh = lapack.svd(R)
    kept = s > _CUTOFF * jnp.finfo(s.dtype).eps * s[0]
    inverse_s = jnp.where(kept, 1 / jnp.where(kept, s, 1), 0)
    condition = jnp.maximum(s[0] * jnp.max(inverse_s), 1)
    V, coordinates = adjoint(Vh), dot(adjoint(U), rotated)
    return _Split(kept, rescale(V, inverse_s), jnp.where(kept[None], 0, V), condition, coordinates)


def _split_by_deflation(R: Array, rotated: Array) -> _Split:
    """Moves the columns with tiny pivots last. Unless that settles the rank, it takes an SVD."""
    d, eps = len(R), float(jnp.finfo(R.dtype).eps)
    dependent = jnp.abs(jnp.diag(R)) < eps**0.5
    order = jnp.argsort(dependent)
    top = triangularize(jnp.concatenate([R[:, order], rotated], axis=1), d)
    kept, identity = ~dependent[order], jnp.eye(d, dtype=R.dtype)
    # The inverse of [R₁₁ R₁₂; 0 I] whitens with its first columns, and its last are null vectors.
    inverse = lapack.solve_triangular(jnp.where(kept[:, None], top[:, :d], identity), identity)
    inverse = inverse[jnp.argsort(order)]
    whitener = jnp.where(kept[None], inverse, 0)
    dropped = jnp.where(kept[None], 0, _orthonormalize_last(inverse, _FEW_NULL_VECTORS))
    condition = jnp.sqrt(d * jnp.sum(abs2(whitener)))
    negligible = jnp.sum(abs2(dot(R, dropped[:, -_FEW_NULL_VECTORS:]))) < (_CUTOFF * eps) ** 2
    split = _Split(kept, whitener, dropped, condition, top[:, d:])
    plain = _drops_few(kept) & negligible & (condition < eps**-0.5)
    return jax.lax.cond(plain, lambda: split, lambda: _split_by_svd(R, rotated))


def _drops_few(kept: Array) -> Array:
    return kept[-_FEW_NULL_VECTORS - 1]


def _orthonormalize_last(X: Array, count: int) -> Array:
    """The last `count` columns of X, made orthonormal from the last one backwards, after zeros."""
    Q = lapack.qr(X[:, ::-1][:, :count])[0]
    return jnp.pad(Q[:, ::-1], ((0, 0), (X.shape[1] - count, 0)))


def _reveal_rank(
    R: Array, rotated: Array, scale: Array, norms: Array, finite: Array, *, deflate: bool
) -> tuple[Factorization, Array]:
    d = len(R)
    inverse_norms = 1 / jnp.where(norms > 0, norms, 1)
    split = _split_by_deflation if deflate else _split_by_svd
    kept, whitener, dropped, condition, coordinates = split(rescale(R, inverse_norms), rotated)
    whitener = rescale(whitener, inverse_norms[:, None])

    null = _null_basis(dropped, kept, inverse_norms / scale, condition, deflate=deflate)
    # Twice, because the part to remove is the larger by the ratio of the columns' sizes.
    for _ in range(2):
        unscaled = rescale(whitener, 1 / scale[:, None])
        whitener = whitener - rescale(dot(null, dot(adjoint(null), unscaled)), scale[:, None])
    # Irrational weights, so that the null vectors of structured data do not cancel.
    probe = dot(dropped, jnp.asarray(np.sqrt(2 + np.arange(d) / d), R.dtype))
    probe = rescale(probe, jax.lax.rsqrt(jnp.maximum(jnp.sum(abs2(probe)), 1)))

    rank = jnp.sum(kept, dtype=jnp.int32)
    # Back substitution keeps the accuracy that small rows have in R; the SVD does not.
    truncated = dot(whitener, coordinates)
    solution = jnp.where(rank == d, lapack.solve_triangular(R, rotated), truncated)
    return Factorization(scale, norms, whitener, null, probe, rank, condition, finite), solution


def _null_basis(
    dropped: Array, kept: Array, unscale: Array, condition: Array, *, deflate: bool
) -> Array:
    """An orthonormal basis of the dropped vectors, in the unscaled coordinates."""
    # A column that takes part in no dependency has only noise here, which unscaling could amplify.
    noise = _CUTOFF * jnp.finfo(condition.dtype).eps * condition
    involved = jnp.sum(abs2(dropped), axis=1) > jnp.minimum(noise, 1e-3) ** 2
    unscale, d = jnp.where(involved, unscale, 0)[:, None], len(kept)
    # QR is accurate on rows of very different sizes if the large ones come first, and the columns
    # are pivoted. A rotation to triangular form, before the rows are unscaled, stands in for that.
    order = jnp.argsort(-largest(rescale(dropped, unscale), axis=1))

    def of_last(count: int) -> Array:
        triangle = lapack.qr(adjoint(dropped[order, ::-1][:, :count]), mode="r")
        vectors = rescale(adjoint(triangle), unscale[order])[:, ::-1]
        return _orthonormalize_last(jnp.pad(vectors, ((0, 0), (d - count, 0))), count)

    if not deflate:
        basis = of_last(d)
    else:
        basis = jax.lax.cond(
            _drops_few(kept), lambda: of_last(_FEW_NULL_VECTORS), lambda: of_last(d)
        )
    return jnp.where(involved[:, None] & ~kept[None, :], basis[jnp.argsort(order)], 0)
