"""What makes a sketched step safe: a line search, and damping that learns from its outcome."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._linalg import dot, largest, norm
from jaxsketch.kernels.sharding import vary_alike
from jaxsketch.optim.parameters import Parameters

# Armijo's constant: a step must gain this share of what the slope promises.
_SUFFICIENT = 1e-4
_MAX_TRIALS = 20
# A change of fewer epsilons than this may be rounding error.
_NOISE = 16
# Another evaluation pays only if a parabola puts the minimum outside these multiples of a trial.
_NEAR = (0.7, 1.15)
_GROWTH = (2.0, 4.0)
# The factor by which the extra damping falls after a full step.
_RELIEF = 4.0
_DRASTIC = 1e-3


class _Search(NamedTuple):
    trial: Array
    length: Array
    lowest: Array
    trials: Array
    go_on: Array


def is_measurable(change: Array, value: Array) -> Array:
    """Whether a change in `value` would stand out from its rounding error."""
    return ~(jnp.abs(change) <= _NOISE * jnp.finfo(value.dtype).eps * jnp.abs(value))


def line_search(
    along: Callable[[Array], Array], value: Array, slope: Array, first: Array, longest: Array
) -> Array:
    """A length up to `longest` at which `along` is finite and no higher than `value`, or zero.

    It uses no gradients, and only one evaluation if `first` is about right.
    """

    def evaluate(search: _Search) -> _Search:
        t, found = search.trial, search.length > 0
        new = along(t)
        good = jnp.isfinite(new) & (
            new <= jnp.minimum(value + _SUFFICIENT * t * slope, search.lowest)
        )
        bend = jnp.where(jnp.isfinite(new), new - value - t * slope, jnp.inf)
        best_multiple = jnp.where(bend > 0, -t * slope / (2 * bend), jnp.inf)
        longer = (best_multiple > _NEAR[1]) & (t >= first) & (t < longest)
        shorter = (best_multiple < _NEAR[0]) & ~found
        # Retreat ever faster: after a nearly singular sketch the step can be 10¹⁵ times too long.
        retreat = jnp.exp2(-(1 + search.trials // 2).astype(t.dtype))
        multiple = jnp.select(
            [~good, longer],
            [jnp.clip(best_multiple, retreat / 5, retreat), jnp.clip(best_multiple, *_GROWTH)],
            best_multiple,
        )
        go_on = jnp.where(good, longer | shorter, ~found) & is_measurable(t * slope, value)
        return _Search(
            trial=jnp.minimum(t * multiple, longest),
            length=jnp.where(good, t, search.length),
            lowest=jnp.where(good, new, search.lowest),
            trials=search.trials + 1,
            go_on=go_on & (search.trials + 1 < _MAX_TRIALS),
        )

    start = _Search(first, jnp.zeros_like(first), value, jnp.int32(0), (slope < 0) & (first > 0))
    return jax.lax.while_loop(lambda search: search.go_on, evaluate, vary_alike(start)).length


def adapt_damping(extra: Array, taken: Array, decrement: Array, direction: Array) -> Array:
    """The extra damping, after the line search took the share `taken` of its first trial.

    It rises by about what would have shortened the step that much, which needs no starting value
    and does not depend on the units of the objective or of the parameters.
    """
    # A search that failed says only that the step was bad.
    cut = jnp.where(taken > 0, taken, 0.1)
    # The first form matches the curvature met along the step. After a drastic cut the step lay in
    # nearly flat directions, and the second gets there in one move instead of many.
    rise = (decrement / norm(direction)) ** 2 / cut * jnp.maximum(1 - cut, _DRASTIC / cut)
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
    vector = point.flatten("params", point.own)
    noise = _NOISE * jnp.finfo(vector.dtype).eps * (jnp.abs(updates) + jnp.abs(gradient))
    rates, explained = [], jnp.array(True)
    for w, added, slack in zip(*map(point.split, (vector, updates - gradient, noise)), strict=True):
        size = jnp.where(norm(w) > 0, norm(w), 1)
        rate = jnp.where(largest(added) > largest(slack), dot(added, w / size) / size, 0)
        explained &= (rate >= 0) & (norm(added - rate * w) <= 2 * norm(slack) + largest(slack))
        rates.append(jnp.full_like(w, rate))
    return jnp.where(explained, jnp.concatenate(rates), 0), explained
