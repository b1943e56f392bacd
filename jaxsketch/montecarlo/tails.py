"""Probabilities too small for plain trials."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsketch._core.arrays import namespace
from jaxsketch._core.checks import (
    as_key,
    describe,
    probability,
    require_function,
    require_memory,
    static_float,
    static_int,
)
from jaxsketch._core.inputs import is_traced
from jaxsketch._core.progress import Progress
from jaxsketch._core.pytree import pytree
from jaxsketch._core.status import HasStatus, Status, status_of
from jaxsketch.montecarlo.batches import fitting_batch, hashable
from jaxsketch.montecarlo.estimates import Interval, real_array
from jaxsketch.montecarlo.splitting import REPEATS, Plan, Population, advance, start
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.family import Family
from jaxsketch.sketches.rules import t_quantile
from jaxsketch.sketches.srht import mixed_srht
from jaxsketch.sketches.tensor import tensor_srht

# With fewer repeats than this carrying the estimate, their spread says too little about its error.
_FEWEST_EFFECTIVE = 5.0
# Tuning only: a larger batch of chains falls out of the cache.
_LARGEST_BATCH = 256


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TailProbability(HasStatus):
    """What `tail_probability` found. It is a pytree.

    Attributes:
        estimate: The estimate of P(score > threshold). Trust it only if `ok`.
        lower: The lower end of its interval. It is 0 unless `ok`.
        upper: The upper end. Unless `ok`, it is that of the highest level that can be trusted.
        status: A `Status` code.
        levels: The rising scores that the run passed. The threshold fills the rest of the array.
        curve: P(score > level) for each of `levels`, with its interval.
    """

    estimate: Array
    lower: Array
    upper: Array
    status: Array
    levels: Array
    curve: Interval

    def __repr__(self) -> str:
        curve = self.curve
        head = Interval(self.estimate, self.lower, self.upper, curve.confidence, curve.num_trials)
        numbers = repr(head).removeprefix("Interval(").partition(", num_trials")[0]
        status: Any = self.status
        if isinstance(status, jax.Array) and not isinstance(status, jax.core.Tracer):
            status = Status(int(status)).name if status.ndim == 0 else status.tolist()
        return f"TailProbability({numbers}, status={status})"


def _intervals(repeats: Any, count: int, confidence: float) -> tuple[Any, Any, Any, Any]:
    """The mean of each row of repeats, its interval, and whether that can be trusted.

    Estimates are skewed to the right, so the interval is the jackknife's for the logarithm.
    """
    xp = namespace(repeats)
    mean = repeats.mean(axis=1)
    shares = (
        xp.where(mean[:, None] > 0, repeats, 1) / xp.where(mean > 0, REPEATS * mean, 1)[:, None]
    )
    trusted = (shares**2).sum(axis=1) * _FEWEST_EFFECTIVE <= 1
    without = xp.log1p(-xp.where(trusted[:, None], shares, 0))
    # Repeats in which every particle exceeds the level agree exactly, and still prove little.
    error = xp.maximum(without.std(axis=1) * math.sqrt(REPEATS - 1), 2 / count)
    factor = xp.exp(t_quantile(1 - confidence, REPEATS - 1) * error)
    return mean, mean / factor, xp.minimum(mean * factor, 1), trusted


def _summary(state: Population, threshold: Any, confidence: float) -> TailProbability:
    xp, count = namespace(state.tails), len(state.scores)
    passed = (xp.arange(len(state.levels), dtype=xp.int32) < state.round) & (
        state.levels < threshold
    )
    passed = xp.concatenate([passed, xp.zeros(1, bool)])
    levels = xp.where(passed, xp.concatenate([state.levels, threshold[None]]), threshold)
    tails = xp.concatenate([state.tails, state.reached[None]])
    tails = xp.where(passed[:, None], tails, state.reached[None])
    estimate, lower, upper, trusted = _intervals(tails, count, confidence)
    gave_up = ~state.done & ~state.frozen
    status = status_of(
        {
            Status.NON_FINITE: state.invalid,
            Status.UNREACHED: gave_up & ~state.tied,
            Status.TIED: gave_up & state.tied,
            Status.NOT_MIXED: state.frozen | ~trusted[-1],
        }
    )
    trusted &= passed | (status == Status.OK.value)
    # A level's probability is at most that of any lower one.
    bounding = trusted[None, :] & (levels[None, :] <= levels[:, None])
    upper = xp.where(trusted, upper, xp.where(bounding, upper[None, :], 1).min(axis=1))
    lower = xp.where(trusted, lower, 0)
    curve = Interval(estimate, lower, upper, confidence, count)
    return TailProbability(estimate[-1], lower[-1], upper[-1], status, levels, curve)


def _checked_score(score: Callable[[Sketch], Any], S: Sketch) -> Array:
    value = real_array("The result of score", score(S))
    if value.ndim != 0:
        raise ValueError(f"score must return one real number, got {describe(value)}.")
    return jax.lax.stop_gradient(value).astype(float)


def _plan(score: Partial, plan: Plan, batch_size: int | None) -> Plan:
    """The plan with a batch size that divides the particles, if they fit in memory."""
    count, shape = REPEATS * plan.size, plan.particle.shape
    if shape != (plan.m, np.prod(plan.n, dtype=object)):
        raise ValueError(f"sketch(key, m, n) must return shape {(plan.m, plan.n)}, got {shape}.")
    size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(plan.particle))
    remedy = "Lower num_particles, or leave out rows of the problem that are zero."
    require_memory(f"Splitting {count:,} sketches of shape {shape}", 3 * count * size, remedy)
    if batch_size is None:
        jaxpr = jax.make_jaxpr(lambda words: score(plan.draw(words)))(np.zeros(2, np.uint32)).jaxpr
        batch_size = min(fitting_batch(jaxpr), _LARGEST_BATCH)
    most = min(static_int("batch_size", batch_size), count)
    return dataclasses.replace(
        plan, batch_size=next(k for k in range(most, 0, -1) if count % k == 0)
    )


def tail_probability(
    key: Array,
    score: Callable[[Sketch], Any],
    threshold: Any,
    *,
    m: int,
    n: int | tuple[int, ...],
    sketch: Family | None = None,
    num_particles: int = 2048,
    num_moves: int = 12,
    smallest: float = 1e-15,
    confidence: float = 0.95,
    progress: bool = True,
    batch_size: int | None = None,
) -> TailProbability:
    """P(score(S) > threshold) for S = `sketch(key, m, n)`, however small, by multilevel splitting.

    A population of sketches climbs towards the threshold. Each round keeps the half with the higher
    scores and changes a few of their signs, rows or entries at a time, so a probability p costs
    about `num_particles · num_moves · log₂(1/p)` scores. The interval comes from the spread of 16
    repeats. It is approximate, unlike that of `failure_probability`.

    The score must lead the way: it should be the size of an error, and not whether that is too
    large. No sampling can see a cause of failure that is both rare and without lesser forms.

    Args:
        key: A PRNG key.
        score: Maps a `Sketch` to a real number, and is traced as by `jax.jit`. Infinity is above
            every threshold. So is NaN, which also sets the status. Calls with a
            `jax.tree_util.Partial` of one function share a compilation.
        threshold: The largest score that passes.
        m: The number of rows in the sketch.
        n: The number of its columns or, for a tensor family, the tuple of the factors' heights.
        sketch: An oblivious family, a `functools.partial` of one, or a function that chains some
            with independent keys. By default `mixed_srht`, or `tensor_srht` for a tuple. A family
            of your own can only be redrawn whole, which reaches no further than plain trials.
        num_particles: The number of sketches, which is rounded up to a multiple of 16.
        num_moves: The number of moves that each tries in a round.
        smallest: The probability at about which to give up.
        confidence: The level of the two-sided interval.
        progress: Whether to show the rounds after two seconds. It has no effect under `jit`.
        batch_size: As in `trials`.

    Returns:
        A `TailProbability`. Unless it is `ok`, its `status` is `NOT_MIXED` (raise `num_particles`
        or `num_moves`), `TIED` (the score has a plateau, perhaps its maximum, with nothing found
        above it), `UNREACHED` (the event is impossible or rarer than `smallest`) or `NON_FINITE`.

    Examples:
        >>> square = lambda S: jnp.sum((S @ jnp.ones(1)) ** 2)  # A chi-squared variable over 32.
        >>> tail = js.montecarlo.tail_probability(
        ...     jax.random.key(0), square, 3.2867, m=32, n=1, sketch=js.gaussian
        ... )
        >>> bool(tail.ok), bool(0.5e-9 < tail.estimate < 2e-9)
        (True, True)
    """
    require_function("score", score, "Pass one that takes a sketch and returns a number.")
    key, confidence = as_key(key), probability("confidence", confidence)
    threshold = jax.lax.stop_gradient(real_array("threshold", threshold)).astype(float)
    if threshold.ndim != 0:
        raise ValueError(
            f"threshold must be one number, got shape {threshold.shape}. The result's curve has "
            "the probabilities of lower ones."
        )
    if isinstance(sketch, Sketch) or not (sketch is None or callable(sketch)):
        raise TypeError(f"sketch must be a family such as js.srht, got {describe(sketch)}.")
    is_product = isinstance(n, tuple)
    plan = Plan(
        hashable(sketch or (tensor_srht if is_product else mixed_srht)),
        static_int("m", m),
        tuple(static_int("n", size) for size in n) if isinstance(n, tuple) else static_int("n", n),
        size=-(-static_int("num_particles", num_particles, minimum=4 * REPEATS) // REPEATS),
        moves=static_int("num_moves", num_moves),
        rounds=math.ceil(-math.log2(static_float("smallest", smallest, above=1e-31, below=1.0))),
    )
    checked = Partial(
        _checked_score, score if isinstance(score, Partial) else Partial(hashable(score))
    )
    plan = _plan(checked, plan, batch_size)
    return _run(plan, checked, threshold, key, confidence, progress)


def _run(
    plan: Plan, score: Partial, threshold: Array, key: Array, confidence: float, progress: bool
) -> TailProbability:
    """All rounds: in one loop if traced, and otherwise from the host, which reports on them."""
    step = functools.partial(advance, plan, score, threshold)
    state = step(start(plan, key))
    if is_traced(state):
        state = jax.lax.while_loop(lambda state: state.running, step, state)
        return _summary(state, threshold, confidence)
    with Progress("rounds", None, done=1, enabled=progress) as bar:
        while (host := jax.device_get(state._replace(particles=None))).running:
            state = step(state)
            bar.advance(1, f"P(score > {host.level[0]:.4g}) is about {host.masses.mean():.1e}")
    return jax.device_put(_summary(host, np.asarray(threshold), confidence))
