"""The loop behind `minimize`: when it stops, and what that says about the point."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxsketch._core.arithmetic import nonzero, norm
from jaxsketch._core.status import Status, status_of
from jaxsketch.kernels.control import unless, while_loop
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.linalg.rounding import epsilon, rounding_error
from jaxsketch.operators.base import generic_vectors
from jaxsketch.optim.parameters import Parameters
from jaxsketch.optim.scale import excess_scale
from jaxsketch.optim.task import Setting, Task

# It gives up after this many steps that lower neither the value nor, by this factor, the decrement.
_PATIENCE, _PROGRESS = 12, 0.9
# A decrement or a change of this many rounding errors may be nothing else.
_MARGIN = 16
# A step is a stride if it changes some parameter by this share of its size.
_STRIDE = 1e-3
# Along a direction of escape the objective rises this many times less than on the way back.
_LOPSIDED = 1e4
# The scale is measured every so many steps, and after one whose length is off by this factor.
_MEASURE_EVERY, _OFF_LENGTH = 8, 3
# A fall of this many epsilons in the objective is no accident.
_PLAIN_FALL = 256


class Run(NamedTuple):
    """The loop's carry.

    Attributes:
        params: The point.
        state: The optimizer's.
        tol: The option.
        scale: That of `Setting`, or `None` if the objective is known to fit its curvature. Values
            and the state are those of the objective divided by it.
        value: The objective before the last step.
        step: That step, flat.
        record: The decrement when there last was progress.
        idle: The number of steps since then.
        stride: The last flat step that was a stride.
        stride_gain: The square of the decrement before it.
        is_over: Whether more steps would be of no use.
    """

    params: Any
    state: Any
    tol: Array
    scale: Array | None
    value: Array
    step: Array
    record: Array
    idle: Array
    stride: Array
    stride_gain: Array
    is_over: Array

    def unscaled(self, x: Array, power: float = 1) -> Array:
        """In the user's units, for a quantity that goes as this power of the objective."""
        return x if self.scale is None else x * self.scale**power


@jax.jit
def begin(task: Task, params: Any, tol: Array, extra_damping: Array, scale: Array | None) -> Run:
    """The run before its first step."""
    point, state = Parameters(params), task.setting.optimizer(task.key, params).init(params)
    tol, extra, inf = (jnp.asarray(x, point.dtype) for x in (tol, extra_damping, jnp.inf))
    state, stride = state._replace(extra_damping=extra), jnp.zeros(point.size, point.dtype)
    scale = None if scale is None else jnp.asarray(scale, point.dtype)
    return Run(
        params, state, tol, scale, inf, stride, inf, jnp.int32(0), stride, inf, jnp.array(False)
    )


@jax.jit
@with_automatic_axes
def advance(task: Task, run: Run, limit: Array) -> Run:
    """Takes steps until the run is over, or has taken `limit` in all."""

    def unfinished(run: Run) -> Array:
        return ~run.is_over & (run.state.count < limit)

    return while_loop(
        unfinished, lambda run: jax.lax.stop_gradient(_step(task, run)), run, task.arrays
    )


def _evaluate(task: Task, run: Run) -> tuple[Run, Array, Any]:
    """The run with its scale up to date, and the objective and its gradient in that scale."""
    setting, point = task.setting._replace(scale=run.scale), Parameters(run.params)
    value, grad = jax.value_and_grad(setting.value)(run.params)
    if run.scale is None:
        return run, value, grad
    length, gradient = run.state.step_length, point.flatten("grad", grad)
    fits = (length > 1 / _OFF_LENGTH) & (length < _OFF_LENGTH)
    fits &= run.state.count % _MEASURE_EVERY > 0
    measure = functools.partial(excess_scale, setting, point, value, gradient)
    excess = unless(fits, jnp.ones_like(value), measure, task.arrays)
    run = run._replace(scale=run.scale * excess, value=run.value / excess)
    return run, value / excess, point.unflatten(gradient / excess)


def _step(task: Task, run: Run) -> Run:
    run, value, grad = _evaluate(task, run)
    setting, point = task.setting._replace(scale=run.scale), Parameters(run.params)
    # Values cannot tell steps apart within their rounding error, but gradients still can.
    slack = _value_noise(value, run.state)
    updates, state = setting.optimizer(task.key, run.params).update(
        grad,
        run.state,
        run.params,
        value=value,
        value_fn=setting.value,
        value_slack=slack,
        **setting.data,
    )
    step, decrement = point.flatten("updates", updates), state.decrement
    progress = (value + slack < run.value) | (decrement < _PROGRESS * run.record)
    idle = jnp.where(progress, 0, run.idle + 1)
    # Parameters that are rounding noise about zero do not count.
    floor = _STRIDE**2 * jnp.max(jnp.abs(point.vector))
    is_stride = jnp.any(jnp.abs(step) > _STRIDE * jnp.abs(point.vector) + floor)
    is_hopeless = jnp.isnan(decrement) | jnp.isnan(value) | (idle >= _PATIENCE)
    return run._replace(
        params=optax.apply_updates(run.params, updates),
        state=state,
        value=value,
        step=step,
        record=jnp.where(progress, decrement, run.record),
        idle=idle,
        stride=jnp.where(is_stride, step, run.stride),
        stride_gain=jnp.where(is_stride, decrement**2, run.stride_gain),
        is_over=(decrement <= _goal(run.tol, value, state)) | is_hopeless,
    )


def _decrement_noise(state: Any) -> Array:
    """The decrement that rounding the parameters can cause."""
    noise = rounding_error(state.decrement.dtype) * state.preconditioner["magnitude"]
    return jnp.where(jnp.isfinite(noise), noise, 0)


def _value_noise(value: Array, state: Any) -> Array:
    """The objective's own rounding, and that of the model's outputs times the loss's slope."""
    size = jnp.where(jnp.isfinite(value), jnp.abs(value), 0)
    return rounding_error(value.dtype) * size + jnp.sqrt(size) * _decrement_noise(state)


def _goal(tol: Array, value: Array, state: Any) -> Array:
    size = jnp.where(jnp.isfinite(value), jnp.abs(value), 0)
    return jnp.maximum(tol * jnp.sqrt(size), _decrement_noise(state) / _MARGIN)


@jax.jit
@with_automatic_axes
def judge(task: Task, run: Run) -> tuple[Array, Array, Array, Array]:
    """The value, the steps, the status and the decrement."""
    decrement, weights = run.state.decrement, task.setting.data.get("weights")
    with jax.debug_nans(False):
        value, ahead, behind, falls = _probe(task.setting._replace(scale=run.scale), run)
    noise = _value_noise(value, run.state)
    # Short of the goal, it is enough that neither values nor parameters could show an improvement.
    enough = jnp.maximum(jnp.sqrt(_MARGIN * noise), _MARGIN * _decrement_noise(run.state))
    stationary = decrement <= jnp.maximum(_goal(run.tol, run.value, run.state), enough)
    level, tiny = jnp.where(jnp.isfinite(value), value, 0), jnp.finfo(value.dtype).tiny ** 0.75
    # On separable data the strides go on while their gains vanish. Ahead, the objective then stays
    # level or falls, where around a minimum it would rise.
    negligible = _LOPSIDED * (noise + tiny)
    lopsided = behind - level > _LOPSIDED * jnp.maximum(ahead - level, noise)
    escapes = (run.stride_gain <= negligible) & jnp.any((ahead - level <= negligible) & lopsided)
    faults = {
        Status.NEGATIVE_WEIGHT: weights is not None and jnp.any(weights < 0),
        Status.NON_FINITE: ~(value < jnp.inf) | jnp.isnan(decrement),
        Status.UNBOUNDED: (run.is_over & escapes) | (value == -jnp.inf),
        Status.STALLED: run.is_over & (falls | ~stationary),
        Status.NOT_CONVERGED: ~run.is_over,
    }
    found = run.unscaled(value), run.state.count, status_of(faults), run.unscaled(decrement, 0.5)
    return jax.lax.stop_gradient(found)


def _probe(setting: Setting, run: Run) -> tuple[Array, Array, Array, Array]:
    """The objective at the point, ahead and behind; and whether it plainly falls nearby.

    Ahead and behind lie along the last stride and the radius, as far as it takes to double a
    parameter, or to make it zero.
    """
    point = Parameters(run.params)
    objective = jax.jit(lambda x: setting.value(point.unflatten(x)))
    w, margin = point.vector, _PLAIN_FALL * epsilon(point.dtype)
    value, gradient = jax.value_and_grad(objective)(w)
    growth = run.stride / nonzero(w, jnp.inf)
    # A stride towards zero is no escape.
    stride = jnp.where(growth.max() > -growth.min() / 2, run.stride / nonzero(abs(growth).max()), 0)
    shares = margin * (2 + generic_vectors(len(w), 1, w.dtype, jnp)[:, 0])
    nudged = w + jnp.where(gradient < 0, -shares, shares) * abs(w)
    values = jax.lax.map(objective, jnp.stack([w + stride, 2 * w, w - stride, 0 * w, nudged]))
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    # The decrement is only as true as the curvature. This test has no use for either: in three
    # directions, it goes as far as the slope needs to promise a fall beyond rounding and `tol`.
    fall = jnp.maximum(margin, _MARGIN * run.tol**2) * abs(value) + abs(values[4] - value)

    def after_fall(direction: Array) -> Array:
        direction = direction / nonzero(norm(direction))
        return objective(w - direction * (fall / nonzero(jnp.sum(direction * gradient), jnp.inf)))

    fallen = value - jax.lax.map(after_fall, jnp.stack([gradient, gradient * w * w, run.step]))
    return value, values[:2], values[2:4], jnp.any((fallen > fall / 2) & (fallen < 2 * fall))
