"""From a sketch X = SB to an estimate of (BᵀB + λI)⁻¹.

The inverse of XᵀX + λI is too large on average. With q = d_eff/m, where d_eff is the trace of
BᵀB (BᵀB + λI)⁻¹, the inverse of XᵀX/(1 - q) + λI is nearly unbiased, and 1 - q is the step length
that best allows for its variance.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import binary_scale, dot, largest, norm
from jaxsketch.kernels import lapack
from jaxsketch.kernels.cholesky import inverse_cholesky
from jaxsketch.kernels.normal import gram
from jaxsketch.kernels.sharding import vary_alike
from jaxsketch.linalg.cholesky_qr import factorize
from jaxsketch.linalg.factorization import column_scale

# From this many rows a column, taking d for d_eff misjudges the Hessian by at most a seventh,
# which is not worth an eigendecomposition.
_AMPLE_ROWS = 8
# A sketch with m ≤ d sees only some directions. The damping is raised until they are at most this
# share of m, or the step would be far too long in the others.
_MAX_SHARE = 0.5
_BISECTIONS = 30
# A preconditioner can bear this relative error from the rounding of the Gram matrix.
_GRAM_ERROR = 1e-2


class InverseHessian(NamedTuple):
    """An estimate of the inverse of the damped Hessian.

    It is WᵀW if `outer` is zero, and outer² (I - WᵀW) otherwise. Saved states hold these fields,
    so their meaning must not change.

    Attributes:
        matrix: W, of shape (min(m, d), d).
        outer: A scalar.
        shrink: The step length that suits the estimate's variance, 1 - d_eff/m.
    """

    matrix: Array
    outer: Array
    shrink: Array


@functools.partial(jax.jit, static_argnames="debias")
def precondition(
    X: Array, damping: Array, gradient: Array, *, debias: bool
) -> tuple[InverseHessian, Array]:
    """The preconditioner, and whether it is a fallback.

    Args:
        X: Shape (m, d).
        damping: Shape (d,).
        gradient: Shape (d,). It sizes the step when X is of no use.
        debias: Whether to correct for X being a sketch.
    """
    m, d = X.shape
    tall = m > d if debias else m >= d
    found, singular = (_tall if tall else _woodbury)(X, damping, debias)
    usable = jnp.all(damping >= 0)
    for part in found:
        usable &= jnp.all(jnp.isfinite(part))
    # A gradient step of at most unit length.
    outer = jax.lax.rsqrt(jnp.maximum(norm(gradient), 1) + jnp.nanmax(damping, initial=0))
    plain = InverseHessian(jnp.zeros_like(found.matrix), outer, jnp.ones_like(outer))
    return jax.tree.map(functools.partial(jnp.where, usable), found, plain), singular | ~usable


def solve(preconditioner: InverseHessian, gradient: Array) -> Array:
    """The estimate of the inverse Hessian, times a vector."""
    W, outer, _ = preconditioner
    scaled = jnp.where(outer == 0, 1, outer) * gradient
    product = dot(dot(W, scaled), W)
    return jnp.where(outer == 0, product, outer * (scaled - product))


def _tall(X: Array, damping: Array, debias: bool) -> tuple[InverseHessian, Array]:
    """By a factorisation of order d."""
    m, d = X.shape
    kept = 1 - d / m if debias else 1.0
    ridge = kept * damping
    whitener, rank = _whiten(X, ridge)
    in_range = jnp.arange(d, dtype=rank.dtype) < rank
    W = jnp.where(in_range[None, :], whitener, 0)
    # In W's basis XᵀX + ridge is the identity, and the ridge alone is ridge_rootᵀ ridge_root.
    ridge_root = W * jnp.sqrt(ridge)[:, None]
    if not debias:
        share = jnp.zeros((), X.dtype)
    elif m >= _AMPLE_ROWS * d:
        share = (rank.astype(X.dtype) - jnp.sum(ridge_root**2)) / m
        W = W * kept**0.5
    else:
        ridge_part, V = _eigh(dot(ridge_root.T, ridge_root) + jnp.diag((~in_range).astype(X.dtype)))
        ridge_part = jnp.minimum(ridge_part, 1)
        data, ridges = 1 - ridge_part, ridge_part / kept
        share = _share(data, ridges, m, d / m)
        W = dot(dot(W, V) * jax.lax.rsqrt(data / (1 - share) + ridges)[None, :], V.T)
    W = jnp.where(in_range[None, :], W, whitener)
    return InverseHessian(W.T, jnp.zeros_like(share), 1 - share), rank < d


def _whiten(X: Array, ridge: Array) -> tuple[Array, Array]:
    """W and the rank. The first `rank` columns give W Wᵀ = (XᵀX + ridge)⁺, the rest its kernel."""
    d, info = X.shape[1], jnp.finfo(X.dtype)
    G = gram(X, None) + jnp.diag(ridge)
    unit = jax.lax.rsqrt(jnp.diag(G))
    inverse = inverse_cholesky(G * jnp.outer(unit, unit))
    no_underflow = jnp.min(jnp.diag(G)) > info.tiny / info.eps**2
    accurate = no_underflow & (jnp.sum(inverse**2) * info.eps < _GRAM_ERROR)

    def without_squaring(_: object) -> tuple[Array, Array, Array]:
        scale = column_scale(X, ridge)
        factor, _ = factorize(X * (1 / scale)[None, :], X[:, :0], scale, ridge)
        # Where the sketch shows no curvature, go by the diagonal, or by its mean where it is zero.
        sizes = scale * factor.norms
        sizes = jnp.where(sizes > 0, sizes, norm(sizes) * d**-0.5)
        assumed = jnp.where(
            jnp.arange(d, dtype=jnp.int32) < factor.rank, 1, norm(factor.null * sizes[:, None])
        )
        W = factor.whitener / scale[:, None] + factor.null / assumed[None, :]
        return vary_alike((jnp.where(factor.finite, W, jnp.nan), factor.rank, jnp.array(True)))

    # A loop of at most one round: unlike a cond, under vmap it runs only if some member needs it.
    start = vary_alike((inverse.T * unit[:, None], jnp.int32(d), accurate))
    return jax.lax.while_loop(lambda found: ~found[2], without_squaring, start)[:2]


def _woodbury(X: Array, damping: Array, debias: bool) -> tuple[InverseHessian, Array]:
    """By a factorisation of order m: (XᵀX + λI)⁻¹ = (I - Xᵀ(XXᵀ + λI)⁻¹X)/λ."""
    m = len(X)
    root = jnp.sqrt(jnp.max(damping))
    scale = binary_scale(jnp.maximum(largest(X, None), root))
    X, asked = X / scale, (root / scale) ** 2
    data, U = _eigh(gram(X.T, None))
    # The subtraction loses as many digits as λ lies below the largest eigenvalue.
    floor = float(jnp.finfo(X.dtype).eps) ** 0.75 * data[-1]
    ridge, share = jnp.maximum(asked, floor), jnp.zeros_like(asked)
    if debias:
        ridge = _sufficient_ridge(data, ridge)
        share = _share(data, ridge, m, _MAX_SHARE)
    W = dot(U.T * jax.lax.rsqrt(data + (1 - share) * ridge)[:, None], X)
    return InverseHessian(W, jax.lax.rsqrt(ridge) / scale, 1 - share), ridge <= floor


def _eigh(G: Array) -> tuple[Array, Array]:
    """Of a semidefinite matrix."""
    values, vectors = lapack.eigh(G)
    return jnp.maximum(values, 0), vectors


def _dimension(data: Array, ridge: Array, share: Array | float) -> Array:
    """d_eff as the sketch shows it, if d_eff/m is `share`, from the eigenvalues of both terms."""
    return jnp.sum(data / (data + (1 - share) * ridge))


def _share(data: Array, ridge: Array, m: int, limit: float) -> Array:
    """The q ≤ limit at which the debiased sketch has d_eff = q m."""
    ends = jnp.array([0, limit], data.dtype)
    return _bisect(lambda q: _dimension(data, ridge, q) > q * m, *ends)


def _sufficient_ridge(data: Array, ridge: Array) -> Array:
    """The least damping from `ridge` up at which d_eff is at most `_MAX_SHARE` of m."""

    def too_small(log_ridge: Array) -> Array:
        return _dimension(data, jnp.exp(log_ridge), _MAX_SHARE) > _MAX_SHARE * len(data)

    low, high = jnp.log(ridge), jnp.log(ridge + data[-1] / _MAX_SHARE)
    return jnp.where(too_small(low), jnp.exp(_bisect(too_small, low, high)), ridge)


def _bisect(too_small: Callable[[Array], Array], low: Array, high: Array) -> Array:
    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = too_small(middle)
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    return jax.lax.fori_loop(0, _BISECTIONS, halve, vary_alike((low, high), too_small(low)))[1]
