"""Full-precision solutions of tall problems: by preconditioned iteration, or directly."""

import dataclasses

import numpy as np

from jaxsketch._core.arithmetic import rescale, safe_sqrt, scale_rows
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch._core.status import Status
from jaxsketch.linalg.derivatives import with_tangent
from jaxsketch.linalg.factorization import Factorization
from jaxsketch.linalg.normal_equations import NormalEquations
from jaxsketch.linalg.rounding import epsilon
from jaxsketch.operators.placement import uncompiled
from jaxsketch.solvers.direct import fit_directly
from jaxsketch.solvers.error_bounds import ErrorModel, null_drift
from jaxsketch.solvers.iterative.backward_error import STABLE, karlson_walden
from jaxsketch.solvers.iterative.derivatives import tall_tangent
from jaxsketch.solvers.iterative.preconditioning import Attempt, Plan, precondition
from jaxsketch.solvers.iterative.tall_refinement import allowed_slack, refine_tall
from jaxsketch.solvers.problem import Problem
from jaxsketch.solvers.rank import rank_faults
from jaxsketch.solvers.solution import Fit, Solution


def solve_tall(
    plan: Plan, problem: Problem, atol: Array | None, attempt: Attempt | None = None
) -> Solution:
    """Solves a problem with at least as many rows as columns, given a preconditioner or not."""
    if attempt is None and plan.m == problem.A.shape[0]:
        return solve_by_factorizing(problem, atol)
    solve = uncompiled(_solve_frozen, problem.A)
    solution, factor, unit = solve(plan, stop_gradient(problem), atol, attempt)
    if namespace(unit) is np:
        return solution
    # Derivatives are taken with b of moderate size, as the solution was.
    x = rescale(solution.x.reshape(len(solution.x), len(unit)), 1 / unit)
    value = x, (solution.residual_norm.reshape(-1) / unit) ** 2
    moderate = dataclasses.replace(problem, b=rescale(problem.B, 1 / unit))
    x, squares = with_tangent(tall_tangent, value, factor, moderate)
    return dataclasses.replace(
        solution,
        x=rescale(x, unit).reshape(solution.x.shape),
        residual_norm=(safe_sqrt(squares) * unit).reshape(solution.residual_norm.shape),
    )


def _solve_frozen(
    plan: Plan, problem: Problem, atol: Array | None, attempt: Attempt | None
) -> tuple[Solution, Factorization, Array]:
    """Preconditions, refines and bounds. Also returns what derivatives need."""
    moderate, unit = problem.normalized()
    attempt = attempt or precondition(plan, moderate)
    factor = attempt.factor
    system = NormalEquations(problem.matrix, problem.weights, problem.ridge, factor)
    # Half of atol is left for rounding the result.
    allowed = None if atol is None else allowed_slack(system, atol / (1 + problem.rounded)) / unit
    close = attempt.draws == 0
    found = refine_tall(system, moderate.B, moderate.target_norms(), attempt.guess, allowed, close)

    x = rescale(scale_rows(found.point.x, 1 / factor.scale), unit)
    drift = null_drift(factor, x)
    unstable = ~(found.backward_error <= STABLE * epsilon(x.dtype)).all()
    faults = (
        *attempt.faults(),
        rank_faults(factor, problem, x, lost=attempt.rejected),
        {Status.ILL_CONDITIONED: drift.total, Status.NOT_CONVERGED: atol is None and unstable},
    )
    errors = ErrorModel(factor.whitener, factor.scale, found.slack * unit, None, drift)
    misfit = found.point.misfit * unit
    fit = Fit(x, misfit, factor.rank, errors, faults, found.iterations, found.backward_error)
    return problem.solution(fit, m=plan.m, guaranteed=plan.guaranteed, atol=atol), factor, unit


def solve_by_factorizing(problem: Problem, atol: Array | None) -> Solution:
    """Solves a problem of any shape by a dense factorisation of A itself."""
    fit, factor = fit_directly(problem)
    (moderate, unit), x = stop_gradient((problem.normalized(), fit.x))
    system = NormalEquations(moderate.matrix, moderate.weights, moderate.ridge, factor)
    x = rescale(scale_rows(x, factor.scale), 1 / unit)
    error, _ = karlson_walden(system, system.evaluate(x, moderate.B, moderate.target_norms()))
    fit = dataclasses.replace(
        fit, iterations=namespace(x).zeros((), np.int32), backward_error=error
    )
    return problem.solution(fit, m=problem.A.shape[0], atol=atol)
