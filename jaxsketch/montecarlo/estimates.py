"""Probabilities and quantiles from trials, with exact confidence intervals."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.sharding import Mesh

from jaxsketch._core.checks import describe, probability, require_function, static_float
from jaxsketch._core.dtypes import working_dtype
from jaxsketch._core.inputs import as_array
from jaxsketch._core.pytree import pytree, static
from jaxsketch.montecarlo.batches import Schedule, run


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Interval:
    """An estimate with a two-sided confidence interval. It is a pytree.

    Attributes:
        estimate: The value in the sample.
        lower: The true value is below this with probability at most (1 - confidence) / 2.
        upper: The same from above.
        confidence: The level of the interval.
        num_trials: The size of the sample.
    """

    estimate: Array
    lower: Array
    upper: Array
    confidence: float = static()
    num_trials: int = static()

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array | np.ndarray):
                return repr(value)
            style: Any = {"float_kind": "{:.4g}".format}
            return np.array2string(np.asarray(value), formatter=style, threshold=12)

        return (
            f"Interval({show(self.estimate)}, lower={show(self.lower)}, upper={show(self.upper)}, "
            f"confidence={self.confidence:g}, num_trials={self.num_trials})"
        )


def clopper_pearson(failures: Any, count: int, confidence: float) -> np.ndarray:
    """The rate and its exact interval, along a new last axis. On the host, in float64."""
    k, tail = np.asarray(failures, np.float64), (1 - confidence) / 2
    lower = scipy.special.betaincinv(np.maximum(k, 1), count - k + 1, tail)
    upper = scipy.special.betainccinv(k + 1, np.maximum(count - k, 1), tail)
    return np.stack([k / count, np.where(k == 0, 0, lower), np.where(k == count, 1, upper)], -1)


def _packed_interval(count: int, confidence: float, dtype: np.dtype, failures: Any) -> np.ndarray:
    # As bytes: the callback's thread may not be in 64-bit mode, and would round float64 results.
    return clopper_pearson(failures, count, confidence).astype(dtype)[..., None].view(np.uint8)


def rate(failures: Any, count: int, confidence: float) -> Interval:
    """The estimate from a count of failures, which may be traced."""
    dtype = jnp.result_type(float)
    if isinstance(failures, jax.core.Tracer):
        # JAX has no inverse of the beta function, and its beta function fails at large counts.
        packed = jax.pure_callback(
            functools.partial(_packed_interval, count, confidence, dtype),
            jax.ShapeDtypeStruct((*failures.shape, 3, dtype.itemsize), np.uint8),
            failures,
            vmap_method="expand_dims",
        )
        interval: Any = jax.lax.bitcast_convert_type(packed, dtype)
    else:
        interval = clopper_pearson(failures, count, confidence).astype(dtype)
    estimate, lower, upper = (jnp.asarray(interval[..., i]) for i in range(3))
    return Interval(estimate, lower, upper, confidence, count)


def real_array(name: str, value: Any) -> Array:
    """`value` as a real array in float32 or wider."""
    array = as_array(name, value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, got dtype {array.dtype}. Take the modulus.")
    return array.astype(working_dtype(array.dtype))


def _exceeds(values: Array, threshold: Array) -> Array:
    """Where a value is above the threshold, NaN or infinite."""
    dtype = working_dtype(values.dtype, threshold.dtype)
    values, threshold = jnp.broadcast_arrays(values.astype(dtype), threshold.astype(dtype))
    return ~(jnp.isfinite(values) & (values <= threshold))


def _samples(values: Any) -> Array:
    values = real_array("values", values)
    if values.ndim != 1 or values.size == 0:
        raise ValueError(
            f"values must be a vector with an entry for each trial, got shape {values.shape}. "
            "Use jax.vmap for several."
        )
    return values


def failure_probability(
    key: Array,
    failed: Callable[[Array], Any],
    num_trials: int,
    *,
    threshold: Any = 0.0,
    confidence: float = 0.95,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> Interval:
    """The probability that a trial fails, with the exact Clopper-Pearson interval.

    The interval holds at any rate and count. With no failures in N trials its upper end is about
    3.7/N at 95%. Failures are counted batch by batch, so memory does not grow with N. Under `jit`
    the interval comes from a host callback.

    Args:
        key: A PRNG key.
        failed: Maps a key to a boolean, or to a number that fails if it is above `threshold` or not
            finite. Prefer the number: `error > eps` is false for NaN, which hides that failure.
            An array gives a probability for each entry.
        num_trials: The number of trials.
        threshold: The largest number that passes. It broadcasts against the result of `failed`.
        confidence: The level of the two-sided interval.
        batch_size: As in `trials`.
        mesh: As in `trials`.

    Examples:
        >>> uniform = lambda key: jax.random.uniform(key)
        >>> js.montecarlo.failure_probability(jax.random.key(0), uniform, 1000, threshold=1.0)
        Interval(0, lower=0, upper=0.003682, confidence=0.95, num_trials=1000)
    """
    require_function("failed", failed, "Pass one that takes one PRNG key.")
    confidence = probability("confidence", confidence)
    schedule, threshold = Schedule(num_trials, batch_size, mesh), real_array("threshold", threshold)
    failures = run(key, failed, schedule, tally=_count_failure, extra=(threshold,))
    return rate(failures, schedule.num_trials, confidence)


def _count_failure(result: Any, threshold: Array) -> Array:
    if not isinstance(result, jax.Array | np.ndarray | np.generic | bool | int | float):
        raise TypeError(f"failed must return a boolean or a number, got {describe(result)}.")
    return _exceeds(real_array("The result of failed", result), threshold).astype(jnp.int32)


def exceedance(values: Any, threshold: Any, *, confidence: float = 0.95) -> Interval:
    """`failure_probability` for trials that have been run: the share above a threshold.

    Args:
        values: One number for each independent trial. NaN and infinity count as failures.
        threshold: The largest value that passes, or an array of thresholds.
        confidence: The level of the two-sided interval.

    Examples:
        >>> js.montecarlo.exceedance(jnp.array([0.1, 0.2, 0.7, jnp.nan]), 0.5)
        Interval(0.5, lower=0.06759, upper=0.9324, confidence=0.95, num_trials=4)
    """
    values, confidence = _samples(values), probability("confidence", confidence)
    return rate(_count_above(values, real_array("threshold", threshold)), len(values), confidence)


@jax.jit
def _count_above(values: Array, threshold: Array) -> Array:
    return jnp.sum(_exceeds(values, threshold[..., None]), axis=-1, dtype=jnp.int32)


def quantile_ranks(count: int, q: float, confidence: float) -> list[int]:
    """The ranks of a quantile and its interval, from 1. Ranks 0 and count + 1 stand for ∓∞."""
    from scipy.stats import binom  # Slow to import, so not at the top.

    tail = (1 - confidence) / 2
    # The product may land a rounding error above a whole number.
    middle = max(math.ceil(count * q * (1 - 1e-15)), 1)
    return [middle, int(binom.ppf(tail, count, q)), int(binom.isf(tail, count, q)) + 1]


def quantile(values: Any, q: float, *, confidence: float = 0.95) -> Interval:
    """A quantile, with an interval between order statistics that holds for any distribution.

    An end is infinite if there are too few trials to bound it: the 0.99 quantile needs 368 at 95%.

    Args:
        values: One number for each independent trial. NaN counts as infinity.
        q: The probability below the quantile.
        confidence: The level of the two-sided interval.

    Examples:
        >>> js.montecarlo.quantile(jnp.arange(1.0, 101.0), 0.5)
        Interval(50, lower=40, upper=61, confidence=0.95, num_trials=100)
    """
    values, confidence = _samples(values), probability("confidence", confidence)
    ranks = quantile_ranks(len(values), static_float("q", q, below=1.0), confidence)
    estimate, lower, upper = order_statistics(values, np.array(ranks, np.int32))
    return Interval(estimate, lower, upper, confidence, len(values))


@jax.jit
def order_statistics(values: Array, ranks: Array) -> Array:
    """The values at the ranks that `quantile_ranks` gives, with NaN last."""
    ordered = jnp.sort(jnp.where(jnp.isnan(values), jnp.inf, values))
    return jnp.pad(ordered, 1, constant_values=(-jnp.inf, jnp.inf))[ranks]
