"""The two optax transformations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxsketch._core.checks import require_function
from jaxsketch._core.frames import warn_if_misaligned
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.optim.batch import Batch, as_data
from jaxsketch.optim.curvature import Curvature
from jaxsketch.optim.damping import check_non_negative, was_cut
from jaxsketch.optim.direction import Direction
from jaxsketch.optim.keywords import USAGE, keywords_for
from jaxsketch.optim.line_search import Objective, search
from jaxsketch.optim.parameters import Parameters
from jaxsketch.optim.state import SketchedNewtonState
from jaxsketch.sketches.family import Family

# A step this many times longer than the curvature asked for shows that it overstates the truth.
_LONG = 4

# Maps the updates, the state, the parameters and the keywords to a flat step and a state.
_Step = Callable[
    [Any, SketchedNewtonState, Parameters, dict[str, Any]], tuple[Array, SketchedNewtonState]
]


def scale_by_sketched_newton(
    key: Array,
    curvature: Curvature | Callable[..., Any],
    *,
    m: int | None = None,
    sketch: Family | None = None,
    damping: Any = 0.0,
    bias_correction: bool = True,
    refresh_every: int | None = None,
    method: str | None = None,
    momentum: float = 0.0,
) -> optax.GradientTransformationExtraArgs:
    """Multiplies the updates by an estimate of (BᵀB + damping)⁻¹, from a fresh sketch of B.

    This is the bare preconditioner. It keeps the gradient's sign and never looks at the objective,
    and with a fixed step it can diverge: follow it with `optax.scale(-1)` and a line search, or use
    `sketched_newton`. `update` needs `params` and the curvature's keywords.

    On least squares with a Gaussian sketch, a full step multiplies the excess loss by about d/m in
    expectation. With d parameters a step costs one sketch and O(m·d·min(m, d)), and holds O(m·d)
    numbers. Where the sketch is singular, the step follows the gradient in the directions that it
    misses. One that is not finite gives a gradient step of at most unit length, and a gradient that
    is not finite gives no step. The state reports each as a `fallback`.

    Derivatives of `update` treat the preconditioner as a constant.

    Args:
        key: A PRNG key. The state carries it on.
        curvature: From `linear_curvature` or `gauss_newton_curvature`, or a function
            `(params, **keywords) -> B` that names the keywords of `update` it wants. B is a dense
            or sparse matrix with a column for each entry of the flattened parameters, or a pytree
            like them with a leading axis of rows.
        m: The rows of the sketch; static. The default is 24 d, or down to 12 d for a very
            sparse B. It is at least 1024, but keeps the sketch within 2²⁷ entries, and beyond
            d = 4096 it is at most 2048. If B has no more than m rows it is used as it is. With
            m ≤ d the step comes from the Woodbury identity.
        sketch: The family. The default is `sparse_sign` with two non-zeros a column.
        damping: What is added to the Hessian's diagonal, usually the objective's ℓ2 penalty: a
            number, a schedule, or a pytree like the parameters with a number for each part. The
            Woodbury path uses the largest for all.
        bias_correction: Whether to divide the sketched Hessian by 1 - d_eff/m and multiply the step
            by it, with d_eff the effective dimension. With m ≤ d it also raises the damping until
            d_eff ≤ m/2.
        refresh_every: Keep each factorisation in the state and use it for this many updates. It is
            replaced sooner after a fallback. A change of damping waits for the next one. With
            `method="cg"` it applies to the Nyström preconditioner, and the default is 5.
        method: How to solve for the step. `"rows"` sketches the rows of B, as `None` does.
            `"examples"` solves exactly in the space of B's n rows, in O(n²d) time and O(n²)
            memory. `"cg"` runs conjugate gradients on products with B, with a Nyström
            preconditioner of rank `m`. `"auto"` takes `"examples"` if n < d and n ≤ 4096, else
            `"rows"` if d ≤ 4096, and else `"cg"`.
        momentum: For `"examples"`: the damping pulls the step towards this multiple of the last
            one, as in SPRING. It suits minibatches, with values from 0.9 to 0.99.

    Examples:
        >>> X = jax.random.normal(jax.random.key(0), (5000, 3))
        >>> w, y = jnp.zeros(3), X @ jnp.array([1.0, 2.0, 3.0])
        >>> opt = js.scale_by_sketched_newton(jax.random.key(1), js.linear_curvature(optax.l2_loss))
        >>> grad = X.T @ (X @ w - y) / len(X)
        >>> step, state = jax.jit(opt.update)(grad, opt.init(w), w, inputs=X, targets=y)
        >>> (w - step).round().tolist()
        [1.0, 2.0, 3.0]
    """
    direction = Direction(
        key, curvature, m, sketch, damping, bias_correction, refresh_every, method, momentum
    )

    def step(
        updates: Any, state: SketchedNewtonState, point: Parameters, keywords: dict[str, Any]
    ) -> tuple[Array, SketchedNewtonState]:
        unknown_value = jnp.zeros((), point.dtype)
        return direction(point.flatten("updates", updates), unknown_value, state, point, keywords)[
            :2
        ]

    return _transformation(direction, step)


def sketched_newton(
    key: Array,
    curvature: Curvature | Callable[..., Any],
    *,
    m: int | None = None,
    sketch: Family | None = None,
    damping: Any = 0.0,
    adaptive_damping: bool = True,
    learning_rate: optax.ScalarOrSchedule | None = None,
    bias_correction: bool = True,
    refresh_every: int | None = None,
    method: str | None = None,
    momentum: float = 0.0,
) -> optax.GradientTransformationExtraArgs:
    """Newton's method with a sketched Hessian, a line search and adaptive damping.

    It takes the direction of `scale_by_sketched_newton` downhill, by a length at which `value_fn`
    is finite and no higher than `value`. If there is no such length, it stays where it is. It suits
    smooth, ill-conditioned problems with many more examples than parameters.

    `update(updates, state, params, ...)` takes these keywords:

    - `value_fn`: the objective. It receives the parameters, and the other keywords that it names.
    - `value` and `grad`: its value and gradient at `params`. They default to an evaluation of
      `value_fn` and to `updates`. Pass `grad` if earlier members of a chain change the updates.
    - The curvature's data: `inputs`, `targets` and optionally `weights`.
    - `value_slack`: by how much the objective may rise. Set it to the objective's rounding error,
      and steps go on to the accuracy of the gradient.
    - `all_params`: under `optax.masked` or `optax.partition`, the parameters with nothing hidden.

    Derivatives of `update` treat the preconditioner and the step length as constants. That makes
    the derivative of a converged run that of the minimiser.

    Args:
        key: A PRNG key. The state carries it on.
        curvature: As in `scale_by_sketched_newton`.
        m: As in `scale_by_sketched_newton`.
        sketch: As in `scale_by_sketched_newton`.
        damping: As in `scale_by_sketched_newton`. Set it to the objective's ℓ2 penalty.
        adaptive_damping: Whether to add a multiple of the Hessian's diagonal, as Marquardt does. It
            starts at zero, rises when the search halves a step or worse, and falls after full ones.
        learning_rate: The first and longest step length to try, or a schedule for it. Let it decay
            on minibatches. By default the search starts at 1 and may go further.
        bias_correction: As in `scale_by_sketched_newton`.
        refresh_every: As in `scale_by_sketched_newton`. A step that was halved or worse also ends
            a factorisation's use.
        method: As in `scale_by_sketched_newton`.
        momentum: As in `scale_by_sketched_newton`.

    Examples:
        >>> loss, l2 = optax.sigmoid_binary_cross_entropy, 1e-3
        >>> def objective(w, inputs, targets):
        ...     return loss(inputs @ w, targets).mean() + l2 / 2 * w @ w
        >>> opt = js.sketched_newton(jax.random.key(0), js.linear_curvature(loss), damping=l2)
        >>> @jax.jit
        ... def step(w, state, X, y):
        ...     value, grad = jax.value_and_grad(objective)(w, X, y)
        ...     updates, state = opt.update(
        ...         grad, state, w, value=value, grad=grad, value_fn=objective, inputs=X, targets=y
        ...     )
        ...     return optax.apply_updates(w, updates), state
        >>> X = jax.random.normal(jax.random.key(1), (5000, 3))
        >>> w, state = jnp.zeros(3), opt.init(jnp.zeros(3))
        >>> for _ in range(10):
        ...     w, state = step(w, state, X, X[:, 0] > 0)
        >>> bool(state.decrement < 1e-3)
        True
    """
    direction = Direction(
        key, curvature, m, sketch, damping, bias_correction, refresh_every, method, momentum
    )
    if learning_rate is not None and not callable(learning_rate):
        check_non_negative("learning_rate", learning_rate)

    def step(
        updates: Any, state: SketchedNewtonState, point: Parameters, keywords: dict[str, Any]
    ) -> tuple[Array, SketchedNewtonState]:
        objective, updates = (
            _read_objective(updates, point, keywords),
            point.flatten("updates", updates),
        )
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        # That is what optax.freeze leaves, earlier in a chain.
        frozen = (
            None if objective.gradient is None else point.zeroed_leaves(objective.gradient, updates)
        )
        ascent, state, adapted = direction(updates, objective.value, state, point, keywords, frozen)
        length, taken = search(objective, updates, point, -ascent, rate)
        extra = adapted(taken) if adaptive_damping else state.extra_damping
        cleared = (extra == 0) & (state.extra_damping > 0)
        shown = jax.lax.stop_gradient(jnp.sqrt(jnp.abs(length * jnp.sum(updates * ascent))))
        return -length * ascent, state._replace(
            decrement=jnp.maximum(state.decrement, jnp.where(length > _LONG, shown, 0)),
            step_length=length,
            fallback=state.fallback | (taken == 0),
            extra_damping=extra,
            uses=jnp.where(was_cut(taken) | cleared, 0, state.uses),
        )

    return _transformation(direction, step)


def _transformation(direction: Direction, step: _Step) -> optax.GradientTransformationExtraArgs:
    @with_automatic_axes
    def update(
        updates: Any,
        state: SketchedNewtonState,
        params: Any = None,
        *,
        all_params: Any = None,
        **keywords: Any,
    ) -> tuple[Any, SketchedNewtonState]:
        if params is None:
            raise TypeError(f"update needs params, and the data as keywords. {USAGE}")
        point = Parameters(params, all_params)
        if point.size == 0:
            return updates, state
        warn_if_misaligned(**{name: keywords.get(name) for name in Batch._fields})
        try:
            change, state = step(updates, state, point, keywords)
        except Exception as error:
            if point.lacks_hidden_parts():
                error.add_note(
                    "optax.masked or optax.partition has hidden some parameters. If the objective "
                    "or the model needs them, pass all_params=params to update."
                )
            raise
        return point.unflatten(change), state

    return optax.GradientTransformationExtraArgs(direction.init, update)


def _read_objective(updates: Any, point: Parameters, keywords: dict[str, Any]) -> Objective:
    data = dict(keywords)
    value_fn, value, grad = (data.pop(name, None) for name in ("value_fn", "value", "grad"))
    slack = jnp.asarray(data.pop("value_slack", 0), point.dtype)
    require_function("value_fn", value_fn, USAGE)
    data = keywords_for("value_fn", value_fn, data)
    # It must see what the curvature sees, where JAX itself would wrap a large integer.
    for name in data.keys() & {*Batch._fields, "args"}:
        if not hasattr(data[name], "columns"):
            data[name] = as_data(name, data[name])

    def scalar(name: str, result: Any) -> Array:
        if isinstance(result, tuple) or jnp.ndim(result) != 0:
            raise TypeError(f"{name} must be one number, without auxiliary data. {USAGE}")
        return jnp.asarray(result).astype(point.dtype)

    def function(params: Any) -> Array:
        return scalar("The result of value_fn", value_fn(point.complete(params), **data))

    value = function(point.own) if value is None else scalar("value", value)
    gradient = None if grad is None else point.flatten("grad", grad)
    is_changed = list(map(id, jax.tree.leaves(grad))) != list(map(id, jax.tree.leaves(updates)))
    return Objective(function, value, gradient if is_changed else None, slack)
