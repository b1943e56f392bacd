"""A line search that needs no gradients, and only one evaluation if the first trial is right."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxsketch._core.arithmetic import nonzero
from jaxsketch.kernels.control import while_loop
from jaxsketch.linalg.rounding import epsilon
from jaxsketch.optim.parameters import Parameters

# Armijo's constant: a step must gain this share of what the slope promises.
_SUFFICIENT = 1e-4
_MAX_TRIALS = 30
# A change of fewer epsilons than this may be rounding error.
_NOISE = 16
# Another evaluation pays only if a parabola puts the minimum outside these multiples of a trial.
_NEAR = (0.7, 1.15)
_GROWTH = (2.0, 4.0)
# Lengths further apart than this factor are worth bisecting.
_WIDE = 16


class Objective(NamedTuple):
    """A function of the moving parameters, and what is known of it where they are.

    Attributes:
        function: Of a pytree like `Parameters.own`.
        value: Its value.
        gradient: Its flat gradient, or `None` if the updates are that.
        slack: By how much a step may raise it, which is rounding error.
    """

    function: Callable[[Any], Array]
    value: Array
    gradient: Array | None
    slack: Array


class _Search(NamedTuple):
    trial: Array  # Zero once the search is over.
    length: Array
    lowest: Array
    too_long: Array
    trials: Array


def search(
    objective: Objective, updates: Array, point: Parameters, descent: Array, rate: Any
) -> tuple[Array, Array]:
    """A length at which the objective is finite and no higher, or zero; and the share taken.

    The share is that of the first trial, `rate` or 1. It is zero if the search gained nothing
    beyond rounding, and infinite if even the first trial promised too little to judge by.
    """
    first = jnp.maximum(jnp.asarray(1 if rate is None else rate).astype(point.dtype), 0)
    gradient, longest = updates, jnp.inf if rate is None else first
    penalty_slope = penalty_bend = jnp.zeros((), point.dtype)
    if objective.gradient is not None:
        gradient = objective.gradient
        decay, only_decay = _weight_decay(point, updates, gradient)
        penalty_slope = jnp.sum(decay * point.vector * descent)
        penalty_bend = jnp.sum(decay * descent**2) / 2
        longest = jnp.where(only_decay, longest, first)  # A longer step would undo any clipping.

    def along(t: Array) -> Array:
        # A trial may leave the objective's domain, which is no fault.
        with jax.debug_nans(False):
            # The very point that the user will reach, rounded as it will be.
            moved = optax.apply_updates(point.own, point.unflatten(t * descent))
            value = objective.function(moved) + t * (penalty_slope + t * penalty_bend)
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

    slope = jnp.sum(gradient * descent) + penalty_slope
    end = _find_length(along, objective, slope, first, longest)
    return _outcome(*jax.lax.stop_gradient((end, first, slope, objective.value, objective.slack)))


def _can_resolve(change: Array, value: Array, slack: Array) -> Array:
    """Whether a change in `value` would stand out from its rounding error."""
    noise = _NOISE * epsilon(value.dtype) * abs(value)
    return ~(abs(change) <= jnp.maximum(noise, slack)) | jnp.isinf(value)


def _outcome(
    packed: Array, first: Array, slope: Array, *value_and_slack: Array
) -> tuple[Array, Array]:
    length = _Search(*packed).length
    taken = jnp.where(_can_resolve(length * slope, *value_and_slack), length / nonzero(first), 0)
    taken = jnp.where(_can_resolve(first * slope / _WIDE, *value_and_slack), taken, jnp.inf)
    return jnp.where(taken == 0, 0, length), taken


def _find_length(
    along: Callable[[Array], Array], objective: Objective, slope: Array, first: Array, longest: Any
) -> Array:
    """The last state of the search, as one array."""
    value, highest = objective.value, objective.value + objective.slack

    # The search is one array, so that XLA compiles its arithmetic once and not for each field.
    def evaluate(packed: Array) -> Array:
        t, best, lowest, too_long, trials = _Search(*packed)
        new = along(t)
        good = (new < jnp.inf) & (new <= jnp.minimum(highest + _SUFFICIENT * t * slope, lowest))
        bend = new - jnp.where(new < jnp.inf, value + t * slope, 0)
        vertex = t * jnp.where(bend > 0, -t * slope / nonzero(2 * bend), jnp.inf)
        length = jnp.where(good, t, best)
        too_long = jnp.where(~good & (t > length), t, too_long)
        unbounded = jnp.isinf(too_long)
        cases = [
            (length == 0, _retreat(t, vertex, trials, jnp.abs(value / slope))),
            (good & (best == 0) & (vertex < _NEAR[0] * t), vertex),
            (
                good & unbounded & (vertex > _NEAR[1] * t),
                jnp.minimum(jnp.clip(vertex, _GROWTH[0] * t, _GROWTH[1] * t), longest),
            ),
            # A fast retreat may have passed the minimum by orders of magnitude.
            (
                ~unbounded & (too_long > _WIDE * length) & ~(good & (vertex < _GROWTH[0] * t)),
                jnp.sqrt(length) * jnp.sqrt(jnp.where(unbounded, 0, too_long)),
            ),
        ]
        trial = t
        for holds, candidate in reversed(cases):
            trial = jnp.where(holds, candidate, trial)
        worthwhile = _can_resolve(jnp.minimum(t, trial) * slope, value, objective.slack)
        trial = jnp.where((trial != t) & worthwhile & (trials < _MAX_TRIALS), trial, 0)
        return jnp.stack([trial, length, jnp.where(good, new, lowest), too_long, trials + 1])

    zero = jnp.zeros_like(first)
    start = _Search(jnp.where(slope < 0, first, 0), zero, highest, zero + jnp.inf, zero + 1)
    return while_loop(lambda packed: packed[0] > 0, evaluate, jnp.stack(start))


def _retreat(t: Array, vertex: Array, trials: Array, to_zero: Array) -> Array:
    """The trial after only failures. Where the curvature nearly vanishes, t can be 10³⁰ too long.

    So it shrinks ever faster, and few objectives can fall by many times their value, which the
    slope promises beyond the length `to_zero`.
    """
    most = t * jnp.exp2(-jnp.ceil(trials / 2))
    shorter = jnp.clip(vertex, most / 5, most)
    return jnp.where(to_zero > 0, jnp.minimum(shorter, _WIDE * to_zero), shorter)


def _weight_decay(point: Parameters, updates: Array, gradient: Array) -> tuple[Array, Array]:
    """What earlier members of a chain did to the gradient.

    Decay adds a multiple of each leaf, which is the gradient of a penalty that `value_fn` lacks.
    A search that did not count the penalty would stall short of the penalised minimum.

    Returns:
        The rate of decay of each entry, all zero unless decay explains the whole difference; and
        whether it does.
    """
    w, added = point.vector, updates - gradient
    noise = _NOISE * jnp.finfo(w.dtype).eps * (jnp.abs(updates) + jnp.abs(gradient))
    sizes = [jnp.size(leaf) for leaf in jax.tree.leaves(point.own)]
    leaf = jnp.concatenate([jnp.full(size, i, jnp.int32) for i, size in enumerate(sizes)])
    # Each entry confines its leaf's rate to an interval, and the rate is where those overlap.
    centre, radius = added / nonzero(w), noise / nonzero(jnp.abs(w))
    ends = jnp.where((w == 0)[None], -jnp.inf, jnp.stack([centre - radius, -centre - radius]))
    low, minus_high = jax.ops.segment_max(ends.T, leaf, len(sizes))[leaf].T
    rate = jnp.maximum(low, 0)
    explained = jnp.all(jnp.where(w == 0, jnp.abs(added) <= noise, rate <= -minus_high))
    return jnp.where(explained, rate, 0), explained
