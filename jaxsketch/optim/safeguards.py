"""What makes a sketched step safe: a line search, and damping that learns from its outcome."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import dot, norm
from jaxsketch.kernels.sharding import vary_alike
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
# The factor by which the extra damping falls after a full step.
_RELIEF = 4.0
_DRASTIC = 1e-3


class _Search(NamedTuple):
    trial: Array
    length: Array
    lowest: Array
    too_long: Array
    trials: Array
    go_on: Array


def is_measurable(change: Array, value: Array) -> Array:
    """Whether a change in `value` would stand out from its rounding error."""
    noise = _NOISE * jnp.finfo(value.dtype).eps * jnp.abs(value)
    return ~(jnp.abs(change) <= noise) | jnp.isinf(value)


def line_search(
    along: Callable[[Array], Array], value: Array, slope: Array, first: Array, longest: Array
) -> Array:
    """A length up to `longest` at which `along` is finite and no higher than `value`, or zero.

    It uses no gradients, and only one evaluation if `first` is about right.
    """

    def evaluate(search: _Search) -> _Search:
        t, found = search.trial, search.length > 0
        new = along(t)
        enough = jnp.minimum(value + _SUFFICIENT * t * slope, search.lowest)
        good = jnp.isfinite(new) & (new <= enough)
        bend = jnp.where(jnp.isfinite(new), new - value - t * slope, jnp.inf)
        vertex = t * jnp.where(bend > 0, -t * slope / (2 * bend), jnp.inf)
        length = jnp.where(good, t, search.length)
        too_long = jnp.where(~good & (t > length), t, search.too_long)
        unbounded = jnp.isinf(too_long)
        cases = [
            length == 0,
            good & ~found & (vertex < _NEAR[0] * t),
            good & unbounded & (vertex > _NEAR[1] * t) & (t < longest),
            # A fast retreat may have passed the minimum by orders of magnitude.
            ~unbounded & (too_long > _WIDE * length) & ~(good & (vertex < _GROWTH[0] * t)),
        ]
        trials = [
            _retreat(t, vertex, search.trials, jnp.abs(value / slope)),
            vertex,
            jnp.minimum(jnp.clip(vertex, _GROWTH[0] * t, _GROWTH[1] * t), longest),
            jnp.sqrt(length) * jnp.sqrt(too_long),
        ]
        trial = t
        for case, candidate in zip(cases[::-1], trials[::-1], strict=True):
            trial = jnp.where(case, candidate, trial)
        go_on = (trial != t) & is_measurable(trial * slope, value) & (search.trials < _MAX_TRIALS)
        lowest = jnp.where(good, new, search.lowest)
        return _Search(trial, length, lowest, too_long, search.trials + 1, go_on)

    zero = jnp.zeros_like(first)
    start = _Search(first, zero, value, zero + jnp.inf, jnp.int32(1), (slope < 0) & (first > 0))
    return jax.lax.while_loop(lambda search: search.go_on, evaluate, vary_alike(start)).length


def _retreat(t: Array, vertex: Array, trials: Array, to_zero: Array) -> Array:
    """The trial after only failures. Where the curvature nearly vanishes, t can be 10³⁰ too long.

    So it shrinks ever faster, and few objectives can fall by many times their value, which the
    slope promises beyond the length `to_zero`.
    """
    most = t * jnp.exp2(-((trials + 1) // 2).astype(t.dtype))
    shorter = jnp.clip(vertex, most / 5, most)
    return jnp.where(to_zero > 0, jnp.minimum(shorter, _WIDE * to_zero), shorter)


def outcome(length: Array, first: Array, value: Array, slope: Array) -> Array:
    """The length as a share of the first trial.

    It is zero if the search gained nothing beyond rounding, and infinite if even the first trial
    promised too little to judge by.
    """
    taken = jnp.where((length > 0) & is_measurable(length * slope, value), length / first, 0)
    return jnp.where(is_measurable(first * slope / _WIDE, value), taken, jnp.inf)


def adapt_damping(extra: Array, taken: Array, gradient: Array, step: Array) -> Array:
    """The extra damping, after the line search took the share `taken` of `step`.

    It rises by about what would have shortened the step that much, which needs no starting value
    and does not depend on the units of the objective or of the parameters. An infinite share
    clears it, in case it is what made the step negligible.
    """
    # A search that failed says only that the step was bad.
    cut = jnp.where(taken > 0, taken, 0.1)
    size, steepest = norm(jnp.stack([step, gradient]), axis=1)
    slope = dot(gradient, step / size)
    # The first form matches the curvature met along the step. After a drastic cut the step lay in
    # nearly flat directions, and the second gets there in one move instead of many. With the
    # third, no step could be longer than the one taken.
    rise = jnp.minimum(slope * jnp.maximum(1 - cut, _DRASTIC / cut), steepest) / (cut * size)
    raised = jnp.minimum(extra + jnp.where(rise > 0, rise, 0), jnp.finfo(extra.dtype).max / 4)
    return jnp.where(was_cut(taken), raised, extra / (_RELIEF * cut))


def was_cut(taken: Array) -> Array:
    """Whether the quadratic model was too poor to keep."""
    return taken < 0.5


def weight_decay(point: Parameters, updates: Array, gradient: Array) -> tuple[Array, Array]:
    """What earlier members of a chain did to the gradient.

    Decay adds a multiple of each leaf, which is the gradient of a penalty that `value_fn` lacks.
    A search that did not count the penalty would stall short of the penalised minimum.

    Returns:
        The rate of decay of each entry, all zero unless decay explains the whole difference; and
        whether it does.
    """
    w, added = point.flatten("params", point.own), updates - gradient
    noise = _NOISE * jnp.finfo(w.dtype).eps * (jnp.abs(updates) + jnp.abs(gradient))
    sizes = [jnp.size(leaf) for leaf in jax.tree.leaves(point.own)]
    leaf = jnp.concatenate([jnp.full(size, i, jnp.int32) for i, size in enumerate(sizes)])
    # Each entry confines its leaf's rate to an interval, and the rate is where those overlap.
    centre, radius = added / w, noise / jnp.abs(w)
    ends = jnp.where((w == 0)[None], -jnp.inf, jnp.stack([centre - radius, -centre - radius]))
    low, minus_high = jax.ops.segment_max(ends.T, leaf, len(sizes))[leaf].T
    rate = jnp.maximum(low, 0)
    explained = jnp.all(jnp.where(w == 0, jnp.abs(added) <= noise, rate <= -minus_high))
    return jnp.where(explained, rate, 0), explained
