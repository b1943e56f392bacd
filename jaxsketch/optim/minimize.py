"""One call that runs `sketched_newton` until it converges, and says why it stopped."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.checks import as_key, require_function, static_float, static_int
from jaxsketch._core.dtypes import working_dtype
from jaxsketch._core.frames import warn_if_misaligned
from jaxsketch._core.inputs import as_array, is_traced
from jaxsketch._core.progress import Progress
from jaxsketch._core.pytree import pytree
from jaxsketch._core.status import HasStatus, Status
from jaxsketch.kernels.backend import is_tracing
from jaxsketch.linalg.rounding import epsilon
from jaxsketch.optim import iteration
from jaxsketch.optim.batch import Batch, as_data
from jaxsketch.optim.curvature import Curvature
from jaxsketch.optim.implicit import with_implicit_derivatives
from jaxsketch.optim.parameters import Parameters
from jaxsketch.optim.residuals import residual_curvature, residual_groups
from jaxsketch.optim.task import Setting, Task

# The first extra damping on a nonlinear model, whose undamped step can leap onto a plateau.
_CAUTIOUS_START = 100.0


@pytree
@dataclasses.dataclass(frozen=True, repr=False)
class Minimum(HasStatus):
    """What `minimize` and `nonlinear_lstsq` return. It is a pytree.

    Attributes:
        params: The last point, shaped like the first. Its derivatives are the minimiser's.
        value: The objective there.
        steps: The number of updates, an int32.
        status: Why it stopped: `OK` at a stationary point, and otherwise `NOT_CONVERGED` after
            `max_steps`, `STALLED`, `UNBOUNDED`, `NON_FINITE` or `NEGATIVE_WEIGHT`.
        decrement: The Newton decrement before the last step. The objective there was about
            decrement²/2 above its minimum.
    """

    params: Any
    value: Array
    steps: Array
    status: Array
    decrement: Array

    def __repr__(self) -> str:
        shown = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if isinstance(self.status, jax.Array) and not is_traced(self) and self.status.ndim == 0:
            shown["status"] = Status(int(self.status)).name
        return f"Minimum({', '.join(f'{name}={value}' for name, value in shown.items())})"


def minimize(
    key: Array,
    objective: Callable[..., Array],
    params: Any,
    curvature: Curvature | Callable[..., Any],
    *,
    tol: float | None = None,
    max_steps: int = 1000,
    method: str = "auto",
    m: int | None = None,
    sketch: Any = None,
    damping: Any = None,
    progress: bool = True,
    **data: Any,
) -> Minimum:
    """Minimises a smooth objective by `sketched_newton`, to about the accuracy of its gradient.

    The result has implicit derivatives in the data and in whatever the objective closes over. They
    cost a solve with the objective's own Hessian, and mean something only if the result is `ok`.

    Args:
        key: A PRNG key.
        objective: Maps the parameters, and the keywords of `data` that it names, to one number.
        params: Where to start: any pytree of real arrays.
        curvature: As in `scale_by_sketched_newton`. It describes the objective without its penalty,
            up to a factor, which is measured. So the objective may be a mean or a sum.
        tol: It stops at a decrement of `tol` √|value|, or where rounding allows no less. The
            default is the dtype's epsilon to the power 2/3.
        max_steps: The most updates to make.
        method: As in `scale_by_sketched_newton`.
        m: As in `scale_by_sketched_newton`.
        sketch: As in `scale_by_sketched_newton`.
        damping: The diagonal of the penalty's Hessian, as in `scale_by_sketched_newton`. By default
            it is read from the objective, as the curvature that is left on an empty batch.
        progress: Whether a long run shows its progress on standard error. A traced one never does.
        **data: The curvature's keywords: `inputs`, `targets` and optionally `weights`.

    Examples:
        >>> loss = optax.sigmoid_binary_cross_entropy
        >>> def objective(w, inputs, targets):
        ...     return loss(inputs @ w, targets).mean() + 1e-6 * w @ w
        >>> X, y = jnp.ones((4, 1)), jnp.array([1, 1, 1, 0])
        >>> key, curvature = jax.random.key(0), js.linear_curvature(loss)
        >>> fit = js.minimize(key, objective, jnp.zeros(1), curvature, inputs=X, targets=y)
        >>> bool(fit.ok), round(float(jnp.exp(fit.params[0])), 3)
        (True, 3.0)
    """
    key = as_key(key)
    require_function("objective", objective, "Pass objective(params, inputs, targets).")
    warn_if_misaligned(**{name: data.get(name) for name in Batch._fields})
    options = {"method": method, "m": m, "sketch": sketch, "damping": damping}
    return _solve(
        key, Setting(objective, curvature, data, options), params, tol, max_steps, progress
    )


def nonlinear_lstsq(
    key: Array,
    residuals: Callable[..., Any],
    params: Any,
    *args: Any,
    tol: float | None = None,
    max_steps: int = 2000,
    method: str = "auto",
    m: int | None = None,
    sketch: Any = None,
    progress: bool = True,
) -> Minimum:
    """Minimises the sum of squares of `residuals(params, *args)`, which `value` then holds.

    It is `minimize` with `residual_curvature`, which says how to make the Jacobian cheap. For a
    penalty, return one more group of residuals.

    Args:
        key: A PRNG key.
        residuals: Returns a real array, or a pytree of them.
        params: Where to start: any pytree of real arrays.
        *args: More arguments of `residuals`. Arrays and floats are traced, and the rest is static.
        tol: As in `minimize`.
        max_steps: As in `minimize`.
        method: As in `scale_by_sketched_newton`.
        m: As in `scale_by_sketched_newton`.
        sketch: As in `scale_by_sketched_newton`.
        progress: As in `minimize`.

    Examples:
        >>> def residuals(p, t, y):
        ...     return p[0] * jnp.exp(-p[1] * t) - y
        >>> key, t = jax.random.key(0), jnp.linspace(0, 4, 50)
        >>> fit = js.nonlinear_lstsq(key, residuals, jnp.ones(2), t, 3 / jnp.exp(2 * t))
        >>> bool(fit.ok), [round(x, 3) for x in fit.params.tolist()]
        (True, [3.0, 2.0])
    """
    key, curvature = as_key(key), residual_curvature(residuals)
    warn_if_misaligned(**{f"args[{index}]": arg for index, arg in enumerate(args)})
    options = {"method": method, "m": m, "sketch": sketch, "damping": 0.0, "learning_rate": 1.0}
    setting = Setting(_SumOfSquares(residuals), curvature, {"args": args}, options)
    return _solve(key, setting, params, tol, max_steps, progress, _CAUTIOUS_START, scale=None)


@dataclasses.dataclass(frozen=True)
class _SumOfSquares:
    """Equal for equal functions, so that a second call compiles nothing."""

    residuals: Callable[..., Any]

    def __call__(self, params: Any, args: tuple[Any, ...]) -> Any:
        groups = residual_groups(self.residuals(params, *args))
        dtype = working_dtype(*(x.dtype for x in groups))
        return sum(jnp.sum(x.astype(dtype) ** 2) for x in groups)


def _solve(
    key: Array,
    setting: Setting,
    params: Any,
    tol: Any,
    max_steps: Any,
    progress: bool,
    extra_damping: float = 0.0,
    scale: float | None = 1.0,
) -> Minimum:
    params = jax.tree.map(functools.partial(as_array, "params"), as_data("params", params))
    params = jax.tree.map(lambda x: x.astype(x.dtype), params)  # A loop's types cannot be weak.
    point = Parameters(params)
    if point.size == 0:
        raise ValueError("params must have at least one entry, got none.")
    tol = epsilon(point.dtype) ** (2 / 3) if tol is None else static_float("tol", tol)
    max_steps = static_int("max_steps", max_steps, minimum=0, maximum=2**31 - 1)
    setting.optimizer(key, params)  # Checks the options while they are concrete.
    task = Task.of(key, setting, params)
    if not (task.is_traced or is_traced(params) or is_tracing()):
        run = iteration.begin(task, params, tol, extra_damping, scale)
        run = _advance_in_view(task, run, max_steps, progress)
        return Minimum(run.params, *iteration.judge(task, run))
    fixed, params = jax.lax.stop_gradient((task, params))
    run = iteration.begin(fixed, params, tol, extra_damping, scale)
    run = iteration.advance(fixed, run, max_steps)
    params = with_implicit_derivatives(task, run.params, run.scale)
    return Minimum(params, task.setting.value(params), *iteration.judge(fixed, run)[1:])


def _advance_in_view(task: Task, run: iteration.Run, max_steps: int, shown: bool) -> iteration.Run:
    """In stretches of under a second, between which progress shows and Ctrl-C takes effect."""
    done, stretch = 0, 1
    with Progress("steps", None, enabled=shown) as bar:
        while done < max_steps and not run.is_over:
            began = time.monotonic()
            run = iteration.advance(task, run, min(done + stretch, max_steps))
            count = int(run.state.count)
            bar.advance(count - done, f"objective {float(run.unscaled(run.value)):.6g}")
            done, stretch = count, stretch * (4 if time.monotonic() - began < 0.1 else 1)
    return run
