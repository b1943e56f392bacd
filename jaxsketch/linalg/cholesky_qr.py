"""Factorises a small dense matrix: by Cholesky where that is accurate enough, and else by QR.

This is the one place that chooses. Only `orthonormalizer` has derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsketch._core.arithmetic import adjoint, nonzero, rescale, scale_rows
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch.kernels import lapack, normal
from jaxsketch.kernels.cholesky import inverse_cholesky_or_zeros
from jaxsketch.kernels.control import alike, cond, unless
from jaxsketch.kernels.long_sums import adjoint_product, gram_matrix
from jaxsketch.kernels.offload import offload
from jaxsketch.kernels.products import multiply
from jaxsketch.linalg import householder
from jaxsketch.linalg.factorization import Factorization, column_scale, of_full_rank
from jaxsketch.linalg.orthonormal import MOST_INFLATION, inflation
from jaxsketch.linalg.rounding import rounding_error, survives_squaring

# Below this m d², Householder QR is so quick that the Gram matrix is not worth trying. Behind the
# Gram matrix it is the exception, and runs in NumPy, which spares compiling it.
_GRAM_MIN_WORK = 2**18


def gram_pays(X: Array) -> bool:
    """Whether to try the Gram matrix before QR. In NumPy it takes the fewer steps at any size."""
    m, d = X.shape
    return m >= 2 * d and (m * d * d >= _GRAM_MIN_WORK or namespace(X) is np)


def _by_householder(X: Array, *others: Any) -> tuple[Factorization, Array]:
    return (offload(householder.factorize) if gram_pays(X) else householder.factorize)(X, *others)


def factorize(X: Array, Y: Array, scale: Array, ridge: Array | None) -> tuple[Factorization, Array]:
    """Factorises a matrix, and solves with it.

    Args:
        X: Shape (m, d), already divided by `scale`.
        Y: Shape (m, r), of the same dtype; r may be zero.
        scale: From `column_scale`.
        ridge: The penalty on the unscaled coefficients, one for all or one for each; or `None`.

    Returns:
        The factorisation and the scaled solution, of shape (d, r), which still needs refinement.
    """
    # Inside shard_map, every branch must vary along the same axes, also if only Y does.
    X, Y, scale = alike((X, Y, scale))
    if not gram_pays(X):
        return _by_householder(X, Y, scale, ridge)
    factor = factorize_gram(normal.gram(X, None), scale, ridge)
    P = factor.whitener
    found = factor, multiply(P, multiply(adjoint(P), adjoint(multiply(adjoint(Y), X))))
    fallback = functools.partial(_by_householder, X, Y, scale, ridge)
    return unless(survives_squaring(factor.condition), found, fallback, (X, ridge))


def whiten(X: Array, ridge: Array | None = None) -> Factorization:
    """`factorize` without a solve, for an X that is not scaled yet. Its tangent is ignored."""
    X, ridge = stop_gradient((X, ridge))
    scale = column_scale(X, ridge)
    return factorize(rescale(X, 1 / scale), X[:, :0], scale, ridge)[0]


def factorize_to_precondition(X: Array, scale: Array, ridge: Array | None) -> Factorization:
    """`factorize` without a solve, and faster if X is ill-conditioned.

    Where one Gram matrix is too coarse, a shifted one still whitens X well enough for a second to
    finish the job. That is shifted Cholesky QR. Unlike Householder QR it may blur small rows.
    """

    def by_householder() -> Factorization:
        return _by_householder(X, X[:, :0], scale, ridge)[0]

    if not gram_pays(X):
        return by_householder()
    first = factorize_gram(normal.gram(X, None), scale, ridge, shift=rounding_error(X.dtype))

    def whiten_again() -> Factorization:
        P = first.whitener
        gram = normal.gram(multiply(X, P), None)
        if ridge is not None:
            gram = gram + normal.gram(P, namespace(P).sqrt(ridge) / scale)
        second = factorize_gram(gram, scale, None)
        inverse = scale_rows(multiply(P, second.whitener), first.norms)
        factor = of_full_rank(inverse, len(P), scale, first.norms)
        accurate = survives_squaring(second.condition) & factor.is_plainly_full()
        return unless(accurate, factor, by_householder, (X, ridge))

    return unless(survives_squaring(first.condition), first, whiten_again, (X, ridge))


def factorize_gram(
    gram: Array, scale: Array, ridge: Array | None, *, shift: float = 0.0
) -> Factorization:
    """From XᴴX by Cholesky, several times faster than QR. Trust it if it `survives_squaring`.

    X is already divided by `scale`. With unit columns, `shift` times the norm joins the diagonal.
    """
    xp = namespace(gram)
    if ridge is not None:
        gram = gram + xp.diag(((xp.sqrt(ridge) / scale) ** 2).astype(gram.dtype))
    norms = xp.sqrt(gram.diagonal().real)
    inverse_norms = 1 / nonzero(norms)
    gram = rescale(gram, inverse_norms[:, None] * inverse_norms[None, :])
    size = abs(gram).sum(axis=0).max()
    if shift:
        gram = gram + rescale(xp.eye(len(gram), dtype=gram.dtype), shift * size)
    return of_full_rank(adjoint(inverse_cholesky_or_zeros(gram)), size, scale, norms)


def factorize_unscaled_gram(gram: Array, ridge: Array | None) -> Factorization:
    """`factorize_gram` for the Gram matrix of an X that is not scaled yet."""
    scale = column_scale(namespace(gram).sqrt(gram.diagonal().real)[None], ridge)
    return factorize_gram(scale_rows(rescale(gram, 1 / scale), 1 / scale), scale, ridge)


def gram_suffices(factor: Factorization, rows: int, precision: Any) -> Array:
    """Whether a Gram matrix in this precision resolved an unscaled matrix and stayed in range."""
    info = np.finfo(precision)
    lowest = (rows * float(info.tiny / info.eps)) ** 0.5
    in_range = ((factor.scale > lowest) & (factor.scale < 1 / lowest)).all()
    return in_range & survives_squaring(factor.condition, precision)


def damped_whitener(X: Array, gram: Array, weight: Array) -> Array:
    """W with W Wᴴ = (I + weight XᴴX)⁻¹, given the Gram matrix of a square X."""
    xp = namespace(X)
    identity = xp.eye(len(X), dtype=X.dtype)

    def by_cholesky() -> Array:
        return adjoint(inverse_cholesky_or_zeros(identity + rescale(gram, weight)))

    def by_householder() -> Array:
        R = lapack.qr(xp.concatenate([rescale(X, weight**0.5), identity]), mode="r")
        return lapack.solve_triangular(R, identity)

    condition = xp.sqrt(weight * gram.trace().real)
    return cond(survives_squaring(condition), by_cholesky, by_householder)


def orthonormalizer(gram: Array, kept: Array) -> Array:
    """T that makes Q T orthonormal, from the Gram matrix of a Q that nearly is; with derivatives.

    Columns of Q that are not `kept` are zero. This second pass removes the rounding errors of a
    whitener, and gives the derivatives that the whitener lacks.
    """
    xp = namespace(gram)
    L = lapack.cholesky(gram + xp.diag((~kept).astype(gram.dtype)))
    return adjoint(lapack.solve_triangular(L, xp.eye(len(L), dtype=L.dtype), lower=True))


def thin_qr(X: Array) -> tuple[Array, Array]:
    """X = Q R with orthonormal columns in Q, for a tall X of any rank and of moderate size.

    It is Cholesky QR, once or twice, if the columns are far from dependent. Householder QR is
    several times slower, and leaves LAPACK's threads spinning beside the next product.
    """
    xp = namespace(X)
    gram = gram_matrix(X)
    factor = factorize_unscaled_gram(gram, None)

    def flat(method: Callable[[Array], tuple[Array, Array]]) -> Callable[[], Any]:
        # Flat operands keep LAPACK's column-major layout from costing the other branch two copies.
        def run() -> tuple[Array, Array]:
            Q, R = method(entries.reshape(X.shape))
            return Q.ravel(), R

        return run

    def by_cholesky(X: Array) -> tuple[Array, Array]:
        W = factor.unscaled_whitener
        Q = multiply(X, W)
        if xp is np and inflation(W, gram.diagonal().real) < MOST_INFLATION:
            return Q, np.triu(multiply(adjoint(W), gram))
        Q = multiply(Q, adjoint(inverse_cholesky_or_zeros(gram_matrix(Q))))
        return Q, xp.triu(adjoint_product(Q, X))

    # Nothing refines Q R, which errs by eps × condition. So only a condition that would survive
    # in float32 will do.
    entries, safe = X.ravel(), gram_suffices(factor, len(X), np.float32)
    Q, R = cond(safe, flat(by_cholesky), flat(lapack.qr))
    return Q.reshape(X.shape), R
