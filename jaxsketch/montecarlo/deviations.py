"""How far sketched least squares lands from the exact solution, trial by trial."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxsketch._core.arithmetic import abs2, dot, largest, nan_unless, norm
from jaxsketch._core.arrays import namespace
from jaxsketch._core.checks import as_key
from jaxsketch._core.inputs import as_array
from jaxsketch.linalg.sketched_basis import least_squares
from jaxsketch.montecarlo.batches import Schedule, compiled, family_of, run
from jaxsketch.montecarlo.subspace import (
    Subspace,
    checked_rows,
    common,
    for_family,
    sample,
    solved_problem,
    unit_columns,
)
from jaxsketch.operators.base import Operator
from jaxsketch.operators.placement import program
from jaxsketch.sketches.family import Family


@compiled
def error_trials(
    sketch: Family, m: int, schedule: Schedule, key: Array, first: Any, A: Operator, exact: Subspace
) -> dict[str, Array]:
    """Every measure of error, for the trials numbered from `first`. They share one program."""

    def trial(key: Array) -> tuple[Array, Array]:
        Z = sample(key, sketch, m, A, exact.basis)
        y, lost = least_squares(Z, exact.kept, exact.tolerance)
        error = dot(*common(exact.pinv, y))
        linf = math.sqrt(A.shape[1]) * largest(error, None)
        return jnp.stack([linf, jnp.max(norm(error)), jnp.max(jnp.sum(abs2(y), axis=0))]), lost

    values, lost = run(key, trial, schedule, first=first)
    values = nan_unless(exact.valid, jnp.where(lost[:, None] | jnp.isnan(values), jnp.inf, values))
    return dict(zip(("linf", "l2", "excess_loss"), values.T, strict=True))


def _errors(
    direction: Array | None, /, key: Any, A: Any, b: Any, m: Any, num_trials: Any, **options: Any
) -> dict[str, Array]:
    key, sketch = as_key(key), family_of(A, options.pop("sketch", None))
    schedule, (A, exact) = Schedule(num_trials, **options), solved_problem(A, b)
    exact = for_family(sketch, exact if direction is None else _along(exact, direction))
    return error_trials(sketch, checked_rows(m, A, tall=True), schedule, key, 0, A, exact)


@program(deliver=False)
def _along(exact: Subspace, direction: Array) -> Subspace:
    if direction.shape != exact.kept.shape:
        raise ValueError(f"direction must have shape {exact.kept.shape}, got {direction.shape}.")
    direction, pinv = common(direction, exact.pinv)
    row = dot(unit_columns(direction[:, None]).T, pinv)
    valid = exact.valid & namespace(row).isfinite(row).all()
    return dataclasses.replace(exact, pinv=row, valid=valid)


def linf_deviations(
    key: Array,
    A: Any,
    b: Any,
    m: int,
    num_trials: int,
    *,
    sketch: Family | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> Array:
    """The achieved eps, √d ‖x - x*‖∞ / (‖Ax* - b‖ ‖A†‖), of sketch-and-solve in each trial.

    A trial meets the ℓ∞ guarantee if its value is at most eps. One whose sketch loses rank or is
    not finite gives infinity. All give NaN if A or b is not finite, or if the dtype cannot resolve
    the rank of A. If b is in the range of A to within rounding, the others give zero.

    A is factorised once, in O(nd²) time and with a dense copy. A trial then costs one sketch and
    an m × d solve. Trial i uses `sketch(jax.random.fold_in(key, i), m, A)`, also if m ≥ n. The
    exception is `js.gaussian` itself, whose trials are drawn from the same law in O(md²).

    Args:
        key: A PRNG key.
        A: The n × d matrix: dense, sparse or a product. If it is rank deficient, solutions are
            those of minimum norm.
        b: Shape (n,), or (n, r) for the worst of r right-hand sides in each trial.
        m: The number of rows in the sketch, at least d.
        num_trials: The number of trials.
        sketch: A family, a `functools.partial` of one, or your own `f(key, m, A)`. By default,
            that of `sketched_lstsq`.
        batch_size: As in `trials`.
        mesh: As in `trials`.

    Returns:
        An array of shape (num_trials,).

    Examples:
        >>> A, b = js.montecarlo.instances.groups(1024, 8)
        >>> eps = js.montecarlo.linf_deviations(jax.random.key(0), A, b, 400, 500)
        >>> eps.shape, bool(jnp.mean(eps > 0.5) < 0.02)
        ((500,), True)
    """
    options = {"sketch": sketch, "batch_size": batch_size, "mesh": mesh}
    return _errors(None, key, A, b, m, num_trials, **options)["linf"]


def _like_linf_deviations(function: Callable[..., Array]) -> Callable[..., Array]:
    """Gives a function the signature of `linf_deviations`, with its own keywords added."""
    shared = list(inspect.signature(linf_deviations).parameters.values())
    own = [x for x in inspect.signature(function).parameters.values() if x.kind is x.KEYWORD_ONLY]
    vars(function)["__signature__"] = inspect.Signature([*shared[:5], *own, *shared[5:]])
    return function


@_like_linf_deviations
def l2_deviations(*args: Any, **options: Any) -> Array:
    """The forward error ‖x - x*‖₂ / (‖Ax* - b‖ ‖A†‖) in each trial: about √(d/m) at most.

    The arguments, the cost and the treatment of failed trials are those of `linf_deviations`.
    """
    return _errors(None, *args, **options)["l2"]


@_like_linf_deviations
def excess_losses(*args: Any, **options: Any) -> Array:
    """‖Ax - b‖² / ‖Ax* - b‖² - 1 in each trial. For `gaussian` its mean is d / (m - d - 1).

    The arguments, the cost and the treatment of failed trials are those of `linf_deviations`.
    """
    return _errors(None, *args, **options)["excess_loss"]


@_like_linf_deviations
def direction_deviations(*args: Any, direction: Any, **options: Any) -> Array:
    """√d |aᵀ(x - x*)| / (‖a‖ ‖Ax* - b‖ ‖A†‖) in each trial, for a `direction` a of shape (d,).

    This is the error of the prediction at a new point a. The other arguments, the cost and the
    treatment of failed trials are those of `linf_deviations`.
    """
    return _errors(as_array("direction", direction), *args, **options)["linf"]
