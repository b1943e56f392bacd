"""Properties of a family of sketches that only many draws show: moments, biases and tails."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxsketch._core.arithmetic import (
    abs2,
    adjoint,
    binary_scale,
    dot,
    largest,
    nan_unless,
    nonzero,
    norm,
    rescale,
)
from jaxsketch._core.checks import as_key, probability, static_float
from jaxsketch._core.inputs import as_array
from jaxsketch.kernels import lapack
from jaxsketch.kernels.long_sums import gram_matrix
from jaxsketch.linalg.sketched_basis import solve_triangle
from jaxsketch.montecarlo.batches import Schedule, compiled, family_of, run
from jaxsketch.montecarlo.estimates import Interval, order_statistics, quantile
from jaxsketch.montecarlo.subspace import (
    Subspace,
    checked_rows,
    common,
    dense,
    sample,
    sampling_operand,
    singular_values,
    subspace_of,
    unit_columns,
)
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_working_matrix
from jaxsketch.sketches.family import Family

# The tail is read at this many probabilities, down to where this many rows remain beyond it.
_TAIL_POINTS = 32
_TAIL_ROWS = 10


def _vectors(**vectors: Any) -> Array:
    """The vectors as the columns of a matrix."""
    arrays = [as_array(name, value) for name, value in vectors.items()]
    if any(x.ndim != 1 or x.size == 0 or x.shape != arrays[0].shape for x in arrays):
        shapes = " and ".join(str(x.shape) for x in arrays)
        raise ValueError(f"{' and '.join(vectors)} must have shape (n,) with n > 0, got {shapes}.")
    return jnp.stack(common(*arrays), axis=1)


@compiled
def _product_errors(sketch: Family, m: int, schedule: Schedule, key: Array, X: Array) -> Array:
    """⟨Sg, Sh⟩ - ⟨g, h⟩ in each trial, for the first and last columns of X at unit length."""
    units = unit_columns(X)
    operand, product = sampling_operand(sketch, units), gram_matrix(units)[0, -1]

    def trial(key: Array) -> Array:
        Z, exact = common(sample(key, sketch, m, X, operand), product)
        return dot(Z[:, 0].conj(), Z[:, -1]) - exact

    return nan_unless(jnp.all(jnp.isfinite(X)), run(key, trial, schedule))


def jl_moments(
    key: Array,
    x: Any,
    m: int,
    num_trials: int,
    *,
    orders: Sequence[float] = (2, 4),
    sketch: Family | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> Array:
    """The Johnson-Lindenstrauss moments (E |‖Sx‖² / ‖x‖² - 1|ᵗ)^(1/t), one for each order t.

    For a Gaussian sketch the second is √(2/m), and they grow like √(t/m) while t is below m. The
    higher the order, the more trials it takes not to underestimate it.

    Args:
        key: A PRNG key.
        x: A vector of length n. The family gets it as a matrix with one column.
        m: The number of rows in the sketch.
        num_trials: The number of trials.
        orders: The positive orders t.
        sketch: As in `linf_deviations`.
        batch_size: As in `trials`.
        mesh: As in `trials`.

    Examples:
        >>> key, x = jax.random.key(0), jnp.ones(100)
        >>> moments = js.montecarlo.jl_moments(key, x, 50, 2000, sketch=js.gaussian)
        >>> round(float(moments[0]), 1)
        0.2
    """
    if np.ndim(orders) != 1 or len(orders) == 0:
        raise ValueError(f"orders must be a sequence of numbers such as (2, 4), got {orders!r}.")
    powers = [static_float("An order", order) for order in orders]
    X, schedule = _vectors(x=x), Schedule(num_trials, batch_size, mesh)
    family = family_of(X, sketch)
    errors = _product_errors(family, checked_rows(m, X), schedule, as_key(key), X)
    return _moments(errors, tuple(powers))


@jax.jit(static_argnums=1)
def _moments(errors: Array, powers: tuple[float, ...]) -> Array:
    size = largest(errors)
    relative = jnp.abs(errors) / nonzero(size)
    return size * jnp.stack([jnp.mean(relative**t) ** (1 / t) for t in powers])


class CoordinatewiseEmbedding(NamedTuple):
    """The law of the error e = (⟨Sg, Sh⟩ - ⟨g, h⟩) / (‖g‖ ‖h‖).

    Attributes:
        bias: The mean of e. It is zero for an embedding, up to √(alpha / (m · num_trials)).
        alpha: m E|e|². For a real Gaussian sketch it is 1 + cos²(g, h).
        beta: The value that √m |e| exceeds with probability delta.
    """

    bias: Array
    alpha: Array
    beta: Interval


def coordinatewise_embedding(
    key: Array,
    g: Any,
    h: Any,
    m: int,
    num_trials: int,
    *,
    delta: float = 0.01,
    confidence: float = 0.95,
    sketch: Family | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> CoordinatewiseEmbedding:
    """The α and β of an oblivious coordinate-wise embedding (OCE), for one pair of vectors.

    A family's parameters are the largest over all pairs, so these bound them from below. A subspace
    embedding with a small β has the ℓ∞ guarantee (Song, Ye, Yin and Zhang, 2023).

    Args:
        key: A PRNG key.
        g: A vector of length n.
        h: Another. The family gets the two as the columns of a matrix.
        m: The number of rows in the sketch.
        num_trials: The number of trials.
        delta: The probability with which the error exceeds β/√m.
        confidence: The level of the interval for β.
        sketch: As in `linf_deviations`.
        batch_size: As in `trials`.
        mesh: As in `trials`.

    Examples:
        >>> g, h = jnp.eye(2, 100)
        >>> key = jax.random.key(0)
        >>> oce = js.montecarlo.coordinatewise_embedding(key, g, h, 64, 2000, sketch=js.gaussian)
        >>> round(float(oce.alpha)), bool(2 < oce.beta.estimate < 3)
        (1, True)
    """
    X, schedule = _vectors(g=g, h=h), Schedule(num_trials, batch_size, mesh)
    m, delta = checked_rows(m, X), probability("delta", delta)
    errors = _product_errors(family_of(X, sketch), m, schedule, as_key(key), X)
    beta = quantile(math.sqrt(m) * jnp.abs(errors), 1 - delta, confidence=confidence)
    return CoordinatewiseEmbedding(jnp.mean(errors), m * jnp.mean(abs2(errors)), beta)


class InversionBias(NamedTuple):
    """The eigenvalues of E[((SA)ᴴSA)⁻¹] relative to (AᴴA)⁻¹, on the row space of A.

    Without bias all are 1, and for a Gaussian sketch all are m / (m - d - 1). Rescaling removes a
    bias only if they are equal. Sampling alone spreads them by about 4√(d / (m · num_trials)).

    Attributes:
        mean: Their mean.
        smallest: The smallest.
        largest: The largest.
        rank_lost: The share of trials whose sketch was singular. Any makes the others infinite.
    """

    mean: Array
    smallest: Array
    largest: Array
    rank_lost: Array


def inversion_bias(
    key: Array,
    A: Any,
    m: int,
    num_trials: int,
    *,
    sketch: Family | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> InversionBias:
    """How much the inverse of a sketched Gram matrix overestimates the true one on average.

    This is the bias that averaging sketched Newton steps or covariances leaves. All fields are NaN
    if A is not finite or its rank cannot be resolved.

    Args:
        key: A PRNG key.
        A: The n × d matrix.
        m: The number of rows in the sketch, at least d.
        num_trials: The number of trials. Memory does not grow with it.
        sketch: As in `linf_deviations`.
        batch_size: As in `trials`.
        mesh: As in `trials`.

    Examples:
        >>> key, A = jax.random.key(0), jnp.eye(1024, 8)
        >>> bias = js.montecarlo.inversion_bias(key, A, 45, 2000, sketch=js.gaussian)
        >>> bool(abs(bias.mean - 45 / 36) < 0.01)
        True
    """
    key, schedule = as_key(key), Schedule(num_trials, batch_size, mesh)
    A, subspace = subspace_of(A)
    m = checked_rows(m, A, tall=True)
    return _inversion_bias(family_of(A, sketch), m, schedule, key, A, subspace)


@compiled
def _inversion_bias(
    sketch: Family, m: int, schedule: Schedule, key: Array, A: Operator, subspace: Subspace
) -> InversionBias:
    kept, basis = subspace.kept, sampling_operand(sketch, subspace.basis)

    def trial(key: Array) -> tuple[Array, Array]:
        Z = sample(key, sketch, m, A, basis)
        root, lost = solve_triangle(Z, kept, subspace.tolerance, jnp.diag(kept.astype(Z.dtype)))
        return jnp.where(lost, 0, dot(root, adjoint(root))), lost.astype(jnp.int32)

    total, lost = run(key, trial, schedule, tally=_unchanged)
    values = singular_values(total) / schedule.num_trials
    rank = jnp.maximum(jnp.sum(kept, dtype=jnp.int32), 1)
    mean = jnp.sum(values) / rank.astype(values.dtype)
    found = jnp.where(kept[0], jnp.stack([mean, values[rank - 1], values[0]]), 1)
    share = lost.astype(values.dtype) / schedule.num_trials
    fields = jnp.append(jnp.where(lost > 0, jnp.inf, found), share)
    return InversionBias(*nan_unless(subspace.valid, fields))


def _unchanged(result: Any) -> Any:
    return result


class HansonWright(NamedTuple):
    """The tail of |zᴴBz - tr B| over the rows z of a sketch, scaled to be isotropic.

    Attributes:
        constant: The smallest K for which all the points below lie under the Hanson-Wright bound
            2 exp(-min(t² / (K⁴ ‖B‖_F²), t / (K² ‖B‖))).
        thresholds: The increasing values t.
        probabilities: The share of rows that reach each, from 1/2 down to ten rows.
    """

    constant: Array
    thresholds: Array
    probabilities: Array


def hanson_wright(
    key: Array,
    A: Any,
    B: Any,
    m: int,
    num_trials: int,
    *,
    sketch: Family | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> HansonWright:
    """The tail of a quadratic form in the rows of √m SA (AᴴA)^(-1/2), and its constant K.

    Dereziński (2023) shows that K measures how nearly Gaussian a sparse sketch is. The family's K
    is the largest over all B and the whole tail, so this bounds it from below. A Gaussian sketch
    gives at most 2. The inequality's unspecified constant in the exponent is taken as 1.

    Args:
        key: A PRNG key.
        A: The n × d matrix. If it is rank deficient, B is restricted to its row space.
        B: The d × d matrix of the quadratic form.
        m: The number of rows in the sketch.
        num_trials: The number of sketches. All m · num_trials rows are pooled.
        sketch: As in `linf_deviations`.
        batch_size: As in `trials`.
        mesh: As in `trials`.

    Examples:
        >>> key, A, B = jax.random.key(0), jnp.eye(1024, 8), jnp.eye(8)
        >>> tail = js.montecarlo.hanson_wright(key, A, B, 100, 100, sketch=js.gaussian)
        >>> bool(1 < tail.constant < 2)
        True
    """
    (A, subspace), B = subspace_of(A), dense(as_working_matrix("B", B))
    if B.shape != (A.shape[1],) * 2:
        raise ValueError(f"B must have shape {(A.shape[1],) * 2} to match A, got {B.shape}.")
    m, schedule = checked_rows(m, A), Schedule(num_trials, batch_size, mesh)
    if not 2 * _TAIL_ROWS <= m * schedule.num_trials < 2**31:
        raise ValueError(
            f"m · num_trials must be from {2 * _TAIL_ROWS} to 2³¹, got {m} · {num_trials}."
        )
    return _hanson_wright(family_of(A, sketch), m, schedule, as_key(key), B, A, subspace)


@compiled
def _hanson_wright(
    sketch: Family, m: int, schedule: Schedule, key: Array, B: Array, A: Any, subspace: Subspace
) -> HansonWright:
    # A (AᴴA)^(-1/2) is the basis times the adjoint of the polar factor of `pinv`.
    left, _, right = lapack.svd(subspace.pinv)
    polar, B = common(dot(jnp.where(subspace.kept[None, :], left, 0), right), B)
    unit = binary_scale(largest(B, None))
    form = dot(adjoint(polar), dot(rescale(B, 1 / unit), polar))
    basis = sampling_operand(sketch, subspace.basis)

    def trial(key: Array) -> Array:
        Z, matrix = common(sample(key, sketch, m, A, basis), form)
        return jnp.abs(m * jnp.sum(dot(Z, matrix) * Z.conj(), axis=1) - jnp.trace(matrix))

    values = run(key, trial, schedule).ravel()
    beyond = np.geomspace(values.size // 2, _TAIL_ROWS, _TAIL_POINTS).round().astype(np.int32)
    t = order_statistics(values, values.size + 1 - beyond)
    probabilities = jnp.asarray(beyond / values.size, t.dtype)
    exponent = jnp.log(2 / probabilities)
    scale = jnp.maximum(norm(form, None) * jnp.sqrt(exponent), singular_values(form)[0] * exponent)
    constant = jnp.sqrt(jnp.max(t / nonzero(scale)))
    valid = subspace.valid & jnp.all(jnp.isfinite(values))
    return HansonWright(nan_unless(valid, constant), nan_unless(valid, t * unit), probabilities)
