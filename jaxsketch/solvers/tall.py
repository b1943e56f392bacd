"""Full-precision solutions of tall problems: by preconditioned iteration, or directly."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import rescale, safe_sqrt
from jaxsketch._core.status import Status
from jaxsketch._operands import densify, scale_rows
from jaxsketch.linalg.factorization import Factorization, column_scale
from jaxsketch.solvers.dense import DenseFit, finish, fit_dense, to_solution
from jaxsketch.solvers.error_bounds import ErrorModel, null_drift
from jaxsketch.solvers.iterative.backward_error import evaluate, karlson_walden
from jaxsketch.solvers.iterative.conjugate_gradients import NormalEquations, squared_norms
from jaxsketch.solvers.iterative.implicit import tall_tangent, with_tangent
from jaxsketch.solvers.iterative.preconditioning import Attempt, Plan, precondition
from jaxsketch.solvers.iterative.refinement import STABLE, allowed_slack, refine
from jaxsketch.solvers.problem import Problem
from jaxsketch.solvers.solution import Solution, first_status


def normalized(problem: Problem) -> tuple[Problem, Array]:
    """The problem with each weighted right-hand side divided by a power of two near its size."""
    unit = column_scale(scale_rows(problem.B, problem.row_scale))
    b = rescale(problem.B, 1 / unit).reshape(problem.b.shape)
    return dataclasses.replace(problem, b=b), unit


def _weighted_norms(problem: Problem) -> Array:
    """Of the right-hand sides of a `normalized` problem."""
    return jnp.sqrt(squared_norms(scale_rows(problem.B, problem.row_scale)))


def out_of_range(factor: Factorization) -> Array:
    """Whether a column is so large or small that products with it lose digits to underflow."""
    info = jnp.finfo(factor.scale.dtype)
    lowest = info.tiny / info.eps**1.5
    return (jnp.min(factor.scale) < lowest) | (jnp.max(factor.scale) > 1 / lowest)


def conclude(
    solution: Solution,
    iterations: Array,
    backward_error: Array,
    atol: Array | None,
    *,
    stable: Array | bool = True,
    unresolved: Array | bool = False,
) -> Solution:
    """Adds what `lstsq` reports, and the faults that only it can have."""
    converged = stable if atol is None else jnp.all(solution.error_bound <= atol)
    status = first_status(
        (jnp.asarray(unresolved), Status.ILL_CONDITIONED),
        (~jnp.asarray(converged), Status.NOT_CONVERGED),
    )
    status = jnp.where(solution.ok, status, solution.status)
    return dataclasses.replace(
        solution,
        error_bound=jnp.where(status == Status.OK.value, solution.error_bound, jnp.inf),
        status=status,
        iterations=iterations,
        backward_error=backward_error.reshape(solution.residual_norm.shape),
    )


def solve_tall(plan: Plan, problem: Problem, atol: Array | None) -> Solution:
    """Solves a problem with at least as many rows as columns."""
    if plan.m == problem.A.shape[0]:
        return solve_by_factorizing(problem, atol)
    attempt = precondition(plan, jax.lax.stop_gradient(normalized(problem)[0]))
    return solve_preconditioned(plan, attempt, problem, atol)


def solve_preconditioned(
    plan: Plan, attempt: Attempt, problem: Problem, atol: Array | None
) -> Solution:
    """Refines the guess of `attempt`, which is for the `normalized` problem."""
    problem, unit = normalized(problem)
    frozen, factor = jax.lax.stop_gradient(problem), attempt.factor
    system = NormalEquations(frozen.matrix, frozen.weights, frozen.ridge, factor)
    allowed = None if atol is None else allowed_slack(system, atol) / unit
    target = _weighted_norms(frozen)
    result = refine(system, frozen.B, target, attempt.guess, allowed, attempt.draws == 0)

    value = rescale(result.point.x, 1 / factor.scale[:, None]), result.point.misfit**2
    x, squares = with_tangent(tall_tangent, value, factor, problem)
    x = rescale(x, unit)
    drift = null_drift(factor, x)
    errors = ErrorModel(factor.whitener, factor.scale, result.slack(system) * unit, None, drift)
    solution = to_solution(
        DenseFit(x, safe_sqrt(squares) * unit, factor, errors, drift.total),
        vector=problem.vector,
        negative=problem.has_negative_weight(),
        lost=attempt.rejected,
        m=plan.m,
        guaranteed=plan.guaranteed,
    )
    return conclude(
        solution,
        result.iterations,
        result.backward_error,
        atol,
        stable=jnp.all(result.backward_error <= STABLE * jnp.finfo(x.dtype).eps),
        unresolved=out_of_range(factor),
    )


def solve_by_factorizing(problem: Problem, atol: Array | None) -> Solution:
    """Solves a problem of any shape by a dense factorisation of A itself."""
    A = densify("A", problem.A).astype(problem.dtype)
    fit = fit_dense(A, problem.B, problem.ridge, weights=problem.weights)
    solution = finish(problem, fit, m=len(A), guaranteed=True)

    (frozen, unit), x = jax.lax.stop_gradient((normalized(problem), fit.x))
    system = NormalEquations(frozen.matrix, frozen.weights, frozen.ridge, fit.factor)
    x = rescale(rescale(x, fit.factor.scale[:, None]), 1 / unit)
    error, _ = karlson_walden(system, evaluate(system, x, frozen.B, _weighted_norms(frozen)))
    return conclude(solution, jnp.int32(0), error, atol)
