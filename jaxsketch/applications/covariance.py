"""The covariance matrix AᴴA and its inverse, from a sketch."""

import math
from typing import Any

import numpy as np
import scipy.special

from jaxsketch._core.arithmetic import adjoint, norm, rescale
from jaxsketch._core.arrays import Array, namespace
from jaxsketch._core.checks import as_key, probability, static_int
from jaxsketch._core.status import status_of
from jaxsketch.applications.estimate import Estimate, to_estimate, whiten, will_be_rounded
from jaxsketch.kernels.long_sums import gram_matrix
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.linalg.factorization import column_scale
from jaxsketch.linalg.rounding import epsilon, rank_cutoff
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_working_matrix
from jaxsketch.operators.placement import program
from jaxsketch.sketches.base import Sketch, sketch_or_keep
from jaxsketch.sketches.default import family_for
from jaxsketch.sketches.family import Family, draw
from jaxsketch.sketches.gaussian import Gaussian


def sketched_covariance(
    key: Array, A: Any, *, m: int, delta: float = 0.01, sketch: Family | None = None
) -> Estimate:
    """Estimates C = AᴴA, without bias, as (SA)ᴴ(SA). It costs one sketch and O(md²).

    Columns are not centred and nothing is divided by n: for the sample covariance, subtract the
    column means first and divide by n - 1. Entry (i, j) errs by about √(Cᵢᵢ Cⱼⱼ / m). The bound is
    proved for `gaussian` with real data, and an estimate otherwise. If m ≥ n the result is exact.

    Args:
        key: A PRNG key.
        A: The n × d matrix: dense, sparse or an operator; real or complex.
        m: The number of rows in the sketch. It may be less than d.
        delta: The probability with which any of the bounds may fail.
        sketch: A family, a `functools.partial` of one, or your own `f(key, m, A)`. By default
            `mixed_srht`, or `tensor_srht` for a lazy product.

    Examples:
        >>> A = jax.random.normal(jax.random.key(0), (20_000, 3))
        >>> C = js.sketched_covariance(jax.random.key(1), A, m=1000)
        >>> bool(jnp.all(jnp.abs(C.value - A.T @ A) <= C.error_bound))
        True
    """
    key, A = as_key(key), as_working_matrix("A", A, in_place=True)
    m, delta = static_int("m", m), probability("delta", delta)
    S = draw(family_for(A, sketch), key, m, A) if m < A.shape[0] else None
    return _covariance(S, A, delta, will_be_rounded(A, S))


def sketched_inverse_covariance(
    key: Array, A: Any, *, m: int, delta: float = 0.01, sketch: Family | None = None
) -> Estimate:
    """Estimates (AᴴA)⁺ as (m - rank - 1)/m times the inverse of the sketched covariance.

    Without that factor the inverse is too large on average, and averaging many sketches does not
    help. With it the estimate is unbiased for `gaussian` with real data, and nearly so for `less`
    and the fast transforms. The cost, scaling and bound are those of `sketched_covariance`.

    Args:
        key: A PRNG key.
        A: The n × d matrix: dense, sparse or an operator; real or complex, of any rank.
        m: The number of rows in the sketch, at least d + 2.
        delta: The probability with which any of the bounds may fail.
        sketch: A family, a `functools.partial` of one, or your own `f(key, m, A)`. By default
            `mixed_srht`, or `tensor_srht` for a lazy product.

    Examples:
        >>> A = jax.random.normal(jax.random.key(0), (20_000, 3))
        >>> P = js.sketched_inverse_covariance(jax.random.key(1), A, m=1000)
        >>> bool(jnp.all(jnp.abs(P.value - jnp.linalg.inv(A.T @ A)) <= P.error_bound))
        True
    """
    key, A = as_key(key), as_working_matrix("A", A, in_place=True)
    m, delta = static_int("m", m), probability("delta", delta)
    n, d = A.shape
    if m < min(n, d + 2):
        raise ValueError(
            f"The inverse has no mean unless m is at least d + 2, got m={m} and d={d}. "
            f"Try m={8 * d}."
        )
    S = draw(family_for(A, sketch), key, m, A) if m < n else None
    return _inverse_covariance(S, A, delta, will_be_rounded(A, S))


def _chi_squared_range(dof: int, d: int, delta: float) -> tuple[float, float]:
    """Where d² such variables all lie with probability 1 - delta.

    For a Gaussian sketch, a quadratic form of either estimate is χ² or its reciprocal. The forms
    along the d axes and along each sum and difference of two determine every entry.
    """
    tail = delta / (2 * d * d)
    return (
        2 * float(scipy.special.gammaincinv(dof / 2, tail)),
        2 * float(scipy.special.gammainccinv(dof / 2, tail)),
    )


def _entrywise(root: Array, low: float, high: float, rounding: Any) -> Array:
    """Bounds for root @ rootᴴ, whose quadratic forms are `low` to `high` times the true ones."""
    sizes = norm(root, axis=1)
    return (max(1 - low, high - 1) / low + rounding) * (sizes[:, None] * sizes[None, :])


def _scaled_gram(X: Array) -> Array:
    """XᴴX. Unscaled, its terms could all underflow although their sum does not."""
    scale = column_scale(X)
    return rescale(rescale(gram_matrix(rescale(X, 1 / scale)), scale[:, None]), scale[None, :])


def _is_proved(S: Sketch | None, A: Operator) -> bool:
    return S is None or (isinstance(S, Gaussian) and A.dtype.kind != "c")


@program(2, 3)
@with_automatic_axes
def _covariance(S: Sketch | None, A: Operator, delta: float, rounded: bool) -> Estimate:
    X = sketch_or_keep(S, A)
    m, d = X.shape
    low, high = (m, m) if S is None else _chi_squared_range(m, d, delta)
    rounding = rank_cutoff(X.dtype) + math.sqrt(m) * epsilon(X.dtype)
    bound = _entrywise(X.T, low / m, high / m, rounding) + np.finfo(X.dtype).tiny
    return to_estimate(_scaled_gram(X), bound, status_of(), _is_proved(S, A), rounded)


@program(2, 3)
@with_automatic_axes
def _inverse_covariance(S: Sketch | None, A: Operator, delta: float, rounded: bool) -> Estimate:
    factor = whiten(S, A)
    m, d = factor.basis.shape
    root, low, high = factor.whitener, 1.0, 1.0
    if S is not None:
        share = (m - 1 - factor.rank).astype(factor.rounding.dtype) / m
        root = rescale(root, namespace(share).sqrt(share))
        # A lower rank only narrows this range.
        high, low = ((m - d - 1) / end for end in _chi_squared_range(m - d + 1, d, delta))
    bound = _entrywise(root, low, high, factor.rounding) + np.finfo(root.dtype).tiny
    return to_estimate(_scaled_gram(adjoint(root)), bound, factor.status, _is_proved(S, A), rounded)
