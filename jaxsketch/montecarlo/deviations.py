"""How far sketched least squares lands from the exact solution, trial by trial."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxsketch._core.arithmetic import abs2, dot, largest, norm
from jaxsketch._core.checks import as_key
from jaxsketch._core.inputs import as_array
from jaxsketch.kernels.long_sums import adjoint_product
from jaxsketch.montecarlo.batches import Schedule, hashable, run
from jaxsketch.montecarlo.subspace import (
    Subspace,
    checked_rows,
    common,
    least_squares,
    sample,
    sampling_operand,
    subspace_of,
    unit_columns,
)
from jaxsketch.operators.base import Operator
from jaxsketch.sketches.default import family_for
from jaxsketch.sketches.family import Family
from jaxsketch.solvers.problem import make_problem

# A residual within this many epsilons of ‖b‖, times the condition number, may be rounding alone...
_RESIDUAL_NOISE = 4
# ...but a larger multiple than this would hide real residuals of ill-conditioned problems.
_MAX_RESIDUAL_NOISE = 16


def checked_problem(A: Any, b: Any) -> tuple[Operator, Array]:
    """A and b as matrices of one precision."""
    problem = make_problem(A, b)
    if problem.B.shape[1] == 0:
        raise ValueError(f"b must have at least one column, got shape {problem.b.shape}.")
    return problem.matrix, problem.B


@jax.jit
def with_residuals(subspace: Subspace, B: Array) -> Subspace:
    """The subspace with the unit residual of each column of B appended to its basis.

    Sketching that solves for x - x* directly, so the size of x* costs no accuracy.
    """
    U, residuals = common(subspace.basis, unit_columns(B))
    for _ in range(2):
        residuals = residuals - dot(U, adjoint_product(U, residuals))
    epsilons = jnp.minimum(_RESIDUAL_NOISE * subspace.condition, _MAX_RESIDUAL_NOISE)
    consistent = norm(residuals) <= epsilons * jnp.finfo(U.dtype).eps
    residuals = unit_columns(jnp.where(consistent[None, :], 0, residuals))
    valid = subspace.valid & jnp.all(jnp.isfinite(B))
    return dataclasses.replace(subspace, basis=jnp.concatenate([U, residuals], 1), valid=valid)


def for_family(sketch: Family, subspace: Subspace) -> Subspace:
    """The subspace as the trials of this family take it."""
    return dataclasses.replace(subspace, basis=sampling_operand(sketch, subspace.basis))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def error_trials(
    sketch: Family, m: int, schedule: Schedule, key: Array, first: Any, A: Operator, exact: Subspace
) -> dict[str, Array]:
    """Every measure of error, for the trials numbered from `first`. They share one program."""

    def trial(key: Array) -> dict[str, Array]:
        Z = sample(key, sketch, m, A, exact.basis)
        y, lost = least_squares(Z, exact.kept, exact.condition)
        error = dot(*common(exact.pinv, y))
        measures = {
            "linf": math.sqrt(A.shape[1]) * largest(error, None),
            "l2": jnp.max(norm(error)),
            "excess_loss": jnp.max(jnp.sum(abs2(y), axis=0)),
        }
        return {name: jnp.where(lost | jnp.isnan(x), jnp.inf, x) for name, x in measures.items()}

    results = run(key, trial, schedule, first=first)
    return {name: jnp.where(exact.valid, x, jnp.nan) for name, x in results.items()}


def _errors(
    key: Any, A: Any, b: Any, m: Any, sketch: Any, schedule: Schedule, direction: Any = None
) -> dict[str, Array]:
    key, sketch = as_key(key), hashable(family_for(A, sketch))
    A, B = checked_problem(A, b)
    m, exact = checked_rows(m, A, tall=True), with_residuals(subspace_of(A), B)
    if direction is not None:
        exact = _along(exact, direction)
    return error_trials(sketch, m, schedule, key, 0, A, for_family(sketch, exact))


@jax.jit
def _along(exact: Subspace, direction: Array) -> Subspace:
    if direction.shape != exact.kept.shape:
        raise ValueError(f"direction must have shape {exact.kept.shape}, got {direction.shape}.")
    direction, pinv = common(direction, exact.pinv)
    row = dot(unit_columns(direction[:, None]).T, pinv)
    return dataclasses.replace(exact, pinv=row, valid=exact.valid & jnp.all(jnp.isfinite(row)))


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
    return _errors(key, A, b, m, sketch, Schedule(num_trials, batch_size, mesh))["linf"]


def l2_deviations(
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
    """The forward error ‖x - x*‖₂ / (‖Ax* - b‖ ‖A†‖) in each trial: about √(d/m) at most.

    The arguments, the cost and the treatment of failed trials are those of `linf_deviations`.
    """
    return _errors(key, A, b, m, sketch, Schedule(num_trials, batch_size, mesh))["l2"]


def excess_losses(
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
    """‖Ax - b‖² / ‖Ax* - b‖² - 1 in each trial. For `gaussian` its mean is d / (m - d - 1).

    The arguments, the cost and the treatment of failed trials are those of `linf_deviations`.
    """
    return _errors(key, A, b, m, sketch, Schedule(num_trials, batch_size, mesh))["excess_loss"]


def direction_deviations(
    key: Array,
    A: Any,
    b: Any,
    m: int,
    num_trials: int,
    *,
    direction: Any,
    sketch: Family | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> Array:
    """√d |aᵀ(x - x*)| / (‖a‖ ‖Ax* - b‖ ‖A†‖) in each trial, for a `direction` a of shape (d,).

    This is the error of the prediction at a new point a. The other arguments, the cost and the
    treatment of failed trials are those of `linf_deviations`.
    """
    schedule = Schedule(num_trials, batch_size, mesh)
    return _errors(key, A, b, m, sketch, schedule, as_array("direction", direction))["linf"]
