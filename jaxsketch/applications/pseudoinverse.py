"""Entries of the pseudoinverse, each with an additive error bound."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core.arithmetic import adjoint, dot, nan_unless, norm
from jaxsketch._core.checks import (
    MAX_ROWS,
    as_key,
    describe,
    probability,
    require_memory,
    static_int,
)
from jaxsketch._core.inputs import is_traced
from jaxsketch.applications.estimate import Estimate, to_estimate, whiten, will_be_rounded
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_working_matrix
from jaxsketch.operators.placement import program
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.default import family_for
from jaxsketch.sketches.family import Family, draw
from jaxsketch.sketches.rules import CalibratedRules, t_quantile
from jaxsketch.solvers.sketched_lstsq import choose_rows


def sketched_pinv(
    key: Array,
    A: Any,
    *,
    rows: Any = None,
    columns: Any = None,
    eps: float | None = None,
    m: int | None = None,
    delta: float = 0.01,
    sketch: Family | None = None,
) -> Estimate:
    """Estimates `pinv(A)[rows][..., columns]` by the same entries of (SA)†S.

    Column j of A† is the least-squares solution for the j-th unit vector, so the ℓ∞ guarantee
    applies (Price, Song and Woodruff 2017): with probability 1 - delta, every chosen entry is
    within (eps/√d) ‖A†‖. `error_bound` is the sharper z ‖A†[i]‖ / √m for row i, with z a normal
    quantile. The error is additive, so it resolves the large entries, in the columns of A's
    high-leverage rows, and not those of the typical size ‖A†[i]‖ / √n.

    It costs one sketch and O(md²), and then O(md) a chosen column or one product with Sᵀ a whole
    row. If the sketch would have n rows or more, the result is exact.

    Args:
        key: A PRNG key.
        A: The n × d matrix: dense, sparse or an operator; real or complex, of any rank.
        rows: An index or a vector of indices below d. By default all.
        columns: An index or a vector of indices below n. By default all.
        eps: The accuracy, from which `linf_rows` chooses m. It is 0.5 if m is not given either.
        m: The number of rows in the sketch, instead of `eps`.
        delta: The probability with which any of the bounds may fail.
        sketch: A family, a `functools.partial` of one, or your own `f(key, m, A)`. By default
            `mixed_srht`, or `tensor_srht` for a lazy product.

    Returns:
        An `Estimate`. Negative indices count from the end. One out of range gives NaN and the
        status `NON_FINITE`.

    Examples:
        >>> A = jax.random.normal(jax.random.key(0), (20_000, 3)).at[7, 0].set(200.0)
        >>> entry = js.sketched_pinv(jax.random.key(1), A, rows=0, columns=7, eps=0.1)
        >>> error = abs(entry.value - jnp.linalg.pinv(A)[0, 7])
        >>> bool(error <= entry.error_bound < entry.value / 10)
        True
    """
    key, A = as_key(key), as_working_matrix("A", A, in_place=True)
    delta = probability("delta", delta)
    n, d = static_int("The number of rows in A", A.shape[0], maximum=MAX_ROWS), A.shape[1]
    rows, columns = _as_indices("rows", rows, d), _as_indices("columns", columns, n)
    height, width = d if rows is None else rows.size, n if columns is None else columns.size
    require_memory("The result", 2 * height * width * A.dtype.itemsize, "Choose rows or columns.")
    sketch = family_for(A, sketch)
    m = choose_rows(sketch, A, eps, m, delta, targets=max(-(-height * width // d), 1))
    S = draw(sketch, key, m, A) if m < n else None
    return _entries(S, A, rows, columns, delta, will_be_rounded(A, S, rows, columns))


def _as_indices(name: str, value: Any, size: int) -> Array | None:
    """Indices from 0 to `size`, which stands for any that is out of range."""
    if value is None:
        return None
    traced = is_traced(value)
    indices = jnp.asarray(value) if traced else np.asarray(value)
    if indices.ndim > 1 or (indices.dtype.kind not in "iu" and indices.size):
        raise TypeError(f"{name} must be an integer or a vector of them, got {describe(value)}.")
    # Clip before narrowing, so that a huge index cannot wrap into range.
    limits = jnp.iinfo(indices.dtype if indices.size else int)
    clipped = indices.clip(max(-size - 1, limits.min), min(size, limits.max))
    narrow = jnp.asarray(clipped.astype(np.int32))
    return jnp.where(narrow < -size, size, jnp.where(narrow < 0, narrow + size, narrow))


def _take(array: Array, indices: Array | None, axis: int) -> Array:
    if indices is None:
        return array
    inside = jnp.expand_dims(indices.ravel() < array.shape[axis], 1 - axis)
    return nan_unless(inside, jnp.take(array, indices.ravel(), axis, mode="clip"))


@program(4, 5, on_host=False)
def _entries(
    S: Sketch | None,
    A: Operator,
    rows: Array | None,
    columns: Array | None,
    delta: float,
    rounded: bool,
) -> Estimate:
    n, d = A.shape
    factor = whiten(S, A)
    chosen, right = _take(factor.whitener, rows, 0), adjoint(factor.basis)
    if S is None:
        value = dot(chosen, _take(right, columns, 1))
    elif columns is None or columns.size > len(chosen) * max(n // S.shape[0], 1):
        value = _take(dot(chosen, right) @ S, columns, 1)
    else:
        one = jnp.ones(1, right.dtype)
        images = jax.lax.map(lambda j: dot(right, S.apply(one, start=j)), columns.ravel())
        value = dot(chosen, images.T)

    spread, guaranteed = (0.0, True) if S is None else _spread(S, d, delta, max(value.size, 1))
    bound = jnp.broadcast_to(
        norm(chosen, axis=1)[:, None] * (spread + factor.rounding), value.shape
    )
    shape = ((d,) if rows is None else rows.shape) + ((n,) if columns is None else columns.shape)
    return to_estimate(
        value.reshape(shape), bound.reshape(shape), factor.status, guaranteed, rounded
    )


def _spread(S: Sketch, d: int, delta: float, count: int) -> tuple[float, bool]:
    """The bound on `count` entries, relative to the norms of their rows, and whether it is backed.

    Given S A, a Gaussian sketch makes an entry's error normal, with variance ‖(SA)†[i]‖² ‖r‖² / m.
    The residual r of a unit vector has norm at most one.
    """
    rules, m, share = S._rules(), S.shape[0], delta * min(d / count, 1)
    inflation = rules.inflation(d, share) if isinstance(rules, CalibratedRules) else 1.0
    quantile = t_quantile(delta / count, math.inf)
    return quantile * math.sqrt(inflation / m), rules.backs_bound(m, d, share)
