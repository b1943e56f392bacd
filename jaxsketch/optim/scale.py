"""How many times the objective exceeds the loss that its curvature describes.

That is n for a sum in place of a mean. Steps and the stopping rule need the two to agree.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import nonzero, norm
from jaxsketch.linalg.rounding import epsilon
from jaxsketch.optim.curvature import as_curvature
from jaxsketch.optim.damping import Problem, read_damping
from jaxsketch.optim.parameters import Parameters
from jaxsketch.optim.task import Setting


def excess_scale(setting: Setting, point: Parameters, value: Array, gradient: Array) -> Array:
    """The ratio of their second derivatives, or 1 if that says nothing.

    It is taken along a direction of high curvature. There a penalty that is not known counts least,
    and a curvature that overstates the objective shows most.
    """
    w, zero = point.vector, jnp.zeros_like(value)
    damping = read_damping(setting.damping(point.own), jnp.int32(0), point)
    problem = Problem(gradient, value, damping, zero)
    local = as_curvature(setting.curvature).at(point, setting.data, problem)
    v = _unit(_unit(local.root @ _unit(gradient)) @ local.root).astype(w.dtype)

    def bend_of(function: Callable[[Array], Array]) -> Array:
        return jnp.sum(v * jax.jvp(jax.grad(function), (w,), (v,))[1]).astype(w.dtype)

    try:
        bend = bend_of(lambda w: setting.value(point.unflatten(w)))
    except (TypeError, ValueError, NotImplementedError):  # A callback has no second derivative.
        return zero + 1
    image, penalty = (local.root @ v).astype(w.dtype), jnp.sum(damping * v * v)
    expected = jnp.sum(image**2) if local.loss is None else bend_of(local.loss)
    # Rounding blurs the loss's part of the bend, and a damping that was given may be no penalty.
    doubt = epsilon(w.dtype) ** 0.5 * jnp.abs(bend)
    least = bend - penalty if setting.options["damping"] is None else bend
    ends = jnp.stack([bend - penalty - doubt, least + doubt]) / nonzero(expected, jnp.inf)
    ratio = jnp.clip(1, ends.min(), ends.max())
    if local.residual is not None:  # A loss without curvature still has a slope.
        slope = jnp.sum(local.residual.astype(w.dtype) * image)
        ratio = jnp.where(local.is_stand_in, jnp.sum(gradient * v) / nonzero(slope, jnp.inf), ratio)
    return jnp.where((ratio > 0) & (ratio < jnp.inf), ratio, 1)


def _unit(x: Array) -> Array:
    return x / nonzero(norm(x))
