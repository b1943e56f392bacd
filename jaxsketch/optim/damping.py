"""What is added to the Hessian's diagonal: the user's damping, and more after poor steps.

Newton's method does not depend on the units of the parameters. To keep it so, the extra damping is
a multiple of the squares of sizes that change with those units, as in Marquardt's method.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._core.arithmetic import nonzero, norm
from jaxsketch._core.arrays import Array, namespace
from jaxsketch._core.checks import describe
from jaxsketch.kernels.offload import offload
from jaxsketch.linalg.rounding import epsilon
from jaxsketch.optim.parameters import Parameters

# A float32 schedule that starts below 10⁴ and should end at zero misses it by less than this.
_SCHEDULE_ROUNDING = 1e-3
# The factor by which the extra damping falls after a full step.
_RELIEF, _CAUTIOUS_RELIEF = 4.0, 2.0
# In a curve fit, doubling any parameter is damped at least this share as hard as doubling the one
# that matters most. Both constants were chosen on curve fits from far starts.
_LEAST_INFLUENCE = 0.3
_DRASTIC = 1e-3


class Problem(NamedTuple):
    """One step's linear system, apart from its curvature.

    Attributes:
        gradient: Shape (d,).
        value: The objective, or zero if it is not known.
        damping: Shape (d,): the user's.
        extra: The multiple of the squared sizes that is added.
        scales: In a curve fit, the parameters' absolute values; and otherwise `None`.
    """

    gradient: Array
    value: Array
    damping: Array
    extra: Array
    scales: Array | None = None


def check_non_negative(name: str, value: Any) -> None:
    """Checks a hyperparameter that may be traced. Traced values out of range give a fallback."""
    if isinstance(value, jax.core.Tracer) and value.ndim == 0:
        return
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be a scalar, got {describe(value)}. Use jax.vmap for many.")
    if np.asarray(value).dtype.kind not in "iufV":
        raise TypeError(f"{name} must be a number or a schedule, got {describe(value)}.")
    # optax.inject_hyperparams passes what a schedule gave as an array.
    if not -_SCHEDULE_ROUNDING * isinstance(value, jax.Array) <= float(value) < np.inf:
        raise ValueError(f"{name} must be finite and at least 0, got {value}.")


def read_damping(damping: Any, count: Array, point: Parameters) -> Array:
    """The option `damping` at one step, with a value for each parameter."""
    # A pytree like the parameters is callable too if they are a model, as in Equinox.
    is_schedule = callable(damping) and type(damping) is not type(point.own)

    def spread(value: Any, part: Any) -> Any:
        return jax.tree.map(lambda x: jnp.full(jnp.shape(x), value, point.dtype), part)

    given = damping(count) if is_schedule else damping
    values = point.flatten("damping", jax.tree.map(spread, given, point.own))
    lowest = -np.inf if is_schedule else -_SCHEDULE_ROUNDING
    return jnp.where(values > lowest, jnp.maximum(values, 0), values)


def parameter_sizes(roots: Array, problem: Problem) -> Array:
    """Positive sizes, from the square roots of the Hessian's diagonal.

    Where the curvature all but vanishes, a multiple of it would damp nothing. So no size is less
    than one at which a step along that axis alone would promise to remove the whole objective.
    In a curve fit, a parameter that has little effect must not leap to where it has none.
    """
    xp, slopes = namespace(roots), abs(problem.gradient)
    others = norm(xp.where(roots > 0, slopes, 0) / nonzero(roots))
    least = slopes / nonzero(xp.sqrt(2 * abs(problem.value)), nonzero(others))
    sizes = xp.where((problem.value != 0) | (roots == 0), xp.maximum(roots, least), roots)
    if problem.scales is not None:
        influence = _LEAST_INFLUENCE * (roots * problem.scales).max()
        # A parameter that is zero but for rounding has no scale of its own.
        has_scale = roots * problem.scales > epsilon(roots.dtype) ** 0.75 * influence
        sizes = xp.maximum(sizes, influence / xp.where(has_scale, problem.scales, np.inf))
    return nonzero(sizes)


class Ridge(NamedTuple):
    """The damping of a method that solves in the space of B's rows, which needs some.

    Attributes:
        root: Shape (d,): the square root of the least damping that will do.
        times: The multiple of that damping which includes the extra.
        sizes: Shape (d,): the extra damping is about a multiple of their squares.
        is_raised: Whether `root` is more than the user asked for.
    """

    root: Array
    times: Array
    sizes: Array
    is_raised: Array


def least_ridge(norms: Array, problem: Problem, floor: Array, *, uniform: bool = False) -> Ridge:
    """The ridge for a B with these column norms, which is at least `floor` of BᵀB's trace.

    Many steps solve such a system, and the ridge picks the shortest. Columns of like size share
    one ridge, so that this is the usual minimum-norm step. Only those so small that rounding would
    lose them are scaled up, and none if it is to be `uniform`.
    """
    xp, top = namespace(norms), nonzero(norms.max())
    raised = xp.minimum(norms / top * epsilon(norms.dtype) ** (-1 / 6), 1)
    sizes = top * (xp.ones_like(norms) if uniform else nonzero(raised))
    least = sizes * xp.sqrt(floor * xp.maximum(((norms / sizes) ** 2).sum(), 1))
    asked = xp.sqrt(problem.damping.max())
    root = xp.maximum(least, asked)
    times = 1 + problem.extra * ((sizes / root) ** 2).mean()
    return Ridge(root, times, sizes, (least > asked).any())


@offload
def adapt(
    extra: Array, taken: Array, gradient: Array, step: Array, sizes: Array, cautious: bool
) -> Array:
    """The extra damping, after the line search took the share `taken` of `step`.

    It rises by about what would have shortened the step that much, which needs no starting value.
    An infinite share clears it, in case it is what made the step negligible. Sizes of zero stand
    for a step from a kept factorisation, whose age may be what was wrong with it. If
    `cautious` it changes slowly, which follows a curved valley in fewer steps.
    """
    xp, info = namespace(extra), np.finfo(extra.dtype)
    # A search that failed says only that the step was bad.
    cut = xp.where(taken > 0, taken, 0.1)
    step, gradient = step * sizes, gradient / nonzero(sizes, np.inf)
    length = nonzero(norm(step))
    slope = (gradient * (step / length)).sum()
    # The first form matches the curvature met along the step. After a drastic cut the step lay in
    # nearly flat directions, and the second gets there in one move instead of many. With the
    # third, no step could be longer than the one taken.
    rise = xp.minimum(slope * xp.maximum(1 - cut, _DRASTIC / cut), norm(gradient)) / length / cut
    raised = xp.minimum(extra + xp.where(rise > info.eps, rise, info.eps), info.max**0.5)
    # A step that the search lengthened was probably held back by the damping.
    lowered = extra / (_RELIEF * cut * xp.clip(cut, 1, 16) ** 4)
    if cautious:
        raised = xp.minimum(raised, nonzero(extra, np.inf) / cut)
        lowered = xp.where(cut < 1, extra, extra / (_CAUTIOUS_RELIEF * cut))
    return xp.where(was_cut(taken), raised, xp.where(lowered < info.eps**2, 0, lowered))


def was_cut(taken: Array) -> Array:
    """Whether the quadratic model was too poor to keep."""
    return taken < 0.5
