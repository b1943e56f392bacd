"""The fewest rows that meet an accuracy on one problem."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh

from jaxsketch._core.checks import as_key, probability, static_float, static_int
from jaxsketch._core.progress import Progress
from jaxsketch.montecarlo.batches import Schedule, family_of
from jaxsketch.montecarlo.estimates import Interval, clopper_pearson, rate
from jaxsketch.montecarlo.experiment import Experiment, Measure, count_failures, name_of
from jaxsketch.sketches.family import Family

# With this many failures expected at the rate delta, a rate of 0.8 delta can be told from it.
_EXPECTED_FAILURES = 100
# Each size tried compiles anew, so the search climbs in large steps.
_GROWTH = 4


class RowCount(NamedTuple):
    """What `smallest_m` found.

    Attributes:
        m: The number of rows.
        failure: The failure probability at m, from trials that played no part in the search. Its
            upper end is at most delta.
        tried: The share of trials that failed at each size that the search tried.
    """

    m: int
    failure: Interval
    tried: dict[int, float]


def _level(confidence: float, attempt: int) -> float:
    """The two-sided level for a confirmation. The upper tails of all sum to 1 - confidence."""
    return 1 - (1 - confidence) / 2**attempt


def _bisect(passes: Callable[[int], bool], low: int, start: int, limit: int, rtol: float) -> int:
    """A size that passes, within `rtol` of one that does not. `limit` if none below it does."""
    high = min(start, limit)
    while not passes(high):
        if high == limit:
            return limit
        low, high = high, min(_GROWTH * high, limit)
    while high - low > max(rtol * high, 1):
        middle = min(max(round(math.sqrt(max(low, 1) * high)), low + 1), high - 1)
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high


def smallest_m(
    key: Array,
    A: Any,
    b: Any,
    *,
    eps: float,
    delta: float = 0.01,
    sketch: Family | None = None,
    measure: Measure = "linf",
    confidence: float = 0.95,
    num_trials: int | None = None,
    rtol: float = 0.05,
    max_m: int | None = None,
    progress: bool = True,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> RowCount:
    """The fewest rows at which trials show that the measure exceeds eps at most delta of the time.

    It bisects on m, and then confirms the result on fresh keys, with more rows until that succeeds.
    The probability that it returns an m whose true failure rate is above delta is at most
    1 - confidence, all attempts included. That no smaller m would do rests on the rate falling
    with m, and holds up to `rtol` and the margin that a proof from `num_trials` trials needs.

    About ten sizes are tried, and each compiles once. It runs on the host, so not under `jit`.

    Args:
        key: A PRNG key.
        A: The n × d matrix.
        b: Shape (n,) or (n, r). It may be `None` if the measure does not use it.
        eps: The largest value of the measure that passes.
        delta: The failure probability to allow.
        sketch: As in `linf_deviations`.
        measure: As in `sweep`.
        confidence: The probability with which the answer is right.
        num_trials: The trials at each size. By default 100 / delta.
        rtol: The relative resolution in m.
        max_m: The most rows to try. By default n, beyond which sketching saves nothing.
        progress: Whether to show a bar for each size that takes over two seconds.
        batch_size: As in `trials`.
        mesh: As in `trials`.

    Raises:
        ValueError: If no size up to `max_m` is confirmed.

    Examples:
        >>> A, b = js.montecarlo.instances.groups(1024, 8)
        >>> found = js.montecarlo.smallest_m(
        ...     jax.random.key(0), A, b, eps=0.5, delta=0.1, sketch=js.gaussian, max_m=256, rtol=0.5
        ... )
        >>> found.m, bool(found.failure.upper <= 0.1)
        (256, True)
    """
    key, sketch = as_key(key), family_of(A, sketch)
    eps, delta = static_float("eps", eps), probability("delta", delta)
    confidence, rtol = probability("confidence", confidence), probability("rtol", rtol)
    default = math.ceil(_EXPECTED_FAILURES / delta)
    schedule = Schedule(default if num_trials is None else num_trials, batch_size, mesh)
    count = schedule.num_trials

    def upper(failures: int, attempt: int) -> float:
        return clopper_pearson(failures, count, _level(confidence, attempt))[2]

    if upper(0, 0) > delta:
        needed = math.ceil(math.log((1 - confidence) / 2) / math.log1p(-delta))
        raise ValueError(
            f"num_trials={count} cannot show a rate of at most delta={delta} even if none fails. "
            f"It takes {needed:,}, and {default:,} for a close answer."
        )
    experiment = Experiment(key, A, b, measure, schedule)
    n, d = experiment.A.shape
    fewest = d if experiment.solves else 1
    limit = static_int("max_m", max(n, fewest) if max_m is None else max_m, minimum=fewest)
    tried: dict[int, float] = {}

    def failures_at(m: int, stream: int) -> int:
        m, failures = experiment.checked(sketch, m), 0
        with Progress("trials", count, enabled=progress) as bar:
            for chunk in experiment.chunks(jax.random.fold_in(key, stream), sketch, m):
                failures += count_failures(chunk, eps)
                bar.advance(len(chunk), f"m={m}")
        return failures

    def passes(m: int) -> bool:
        failures = failures_at(m, 0)
        tried[m] = failures / count
        return upper(failures, 0) <= delta

    m, attempt = _bisect(passes, fewest - 1, _GROWTH**2 * d, limit, rtol), 0
    while upper(failures := failures_at(m, attempt + 1), attempt) > delta:
        if m == limit or upper(0, attempt + 1) > delta:
            remedy = "max_m, eps or delta" if m == limit else "num_trials"
            raise ValueError(
                f"No m up to {m:,} was shown to meet eps={eps} and delta={delta}: there "
                f"{name_of(sketch)} failed {failures:,} of {count:,} trials. Raise {remedy}."
            )
        m, attempt = min(math.ceil(m * (1 + rtol * 2**attempt)), limit), attempt + 1
    return RowCount(
        m, rate(failures, count, _level(confidence, attempt)), dict(sorted(tried.items()))
    )
