"""Problems with more columns than rows, through the tall matrix T = (√W A)ᴴ.

With c = √W b, the solution is x = T y for y = (TᴴT + ridge I)⁺ c. So a preconditioner for T serves,
and nothing of size d × d is formed.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsketch._core.arithmetic import nonzero, norm, rescale, scale_rows, squared_norms, weigh_rows
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch._core.status import Faults, Status
from jaxsketch.kernels.control import cond
from jaxsketch.linalg.derivatives import Perturbation, with_tangent
from jaxsketch.linalg.factorization import Factorization, column_scale
from jaxsketch.linalg.normal_equations import NormalEquations
from jaxsketch.linalg.refinement import STRETCH, Request, Tally, refine
from jaxsketch.linalg.rounding import epsilon, rounding_error
from jaxsketch.operators.placement import uncompiled
from jaxsketch.solvers.error_bounds import ErrorModel
from jaxsketch.solvers.iterative.backward_error import STABLE
from jaxsketch.solvers.iterative.derivatives import descent, inverse_hessian, null_part
from jaxsketch.solvers.iterative.preconditioning import Attempt, Plan, precondition
from jaxsketch.solvers.problem import Problem
from jaxsketch.solvers.solution import Fit, Solution


def transposed(problem: Problem, size: Array) -> Problem:
    """The problem that holds T / size, and as its `b` the c that has a row for each column of T."""
    xp, roots = namespace(problem.b, size), problem.row_scale
    scale = xp.ones(problem.A.shape[0], size.dtype) if roots is None else roots
    ridge = None if problem.ridge is None else problem.ridge / size / size
    c = weigh_rows(problem.B, roots).reshape(problem.b.shape)
    T = problem.matrix._adjoint()._scale_columns(scale / size)
    return dataclasses.replace(problem, A=T, b=c, weights=None, ridge=ridge)


def solve_wide(plan: Plan, problem: Problem, atol: Array | None) -> Solution:
    """Solves a problem with fewer rows than columns. `plan` is for its `transposed`."""
    frozen, xp, d = stop_gradient(problem), namespace(problem.b), problem.A.shape[1]
    row_sizes = frozen.matrix._estimated_row_sizes(
        xp.full(d, d**-0.5, np.finfo(problem.dtype).dtype)
    )
    if problem.weights is not None:
        # Rows become columns, which the kernels do not leave out. On the host this is a copy.
        kept = xp.isfinite(row_sizes) | (problem.weights != 0)
        if xp is not np or not kept.all():
            problem = dataclasses.replace(problem, A=problem.matrix._scale_rows(kept))
    row_sizes = weigh_rows(row_sizes[:, None], frozen.row_scale)
    size = column_scale(row_sizes, frozen.ridge)[0]
    dual = transposed(problem, size)
    alone = stop_gradient(dataclasses.replace(dual, b=xp.zeros((d, 0), dual.dtype)))
    attempt = uncompiled(precondition, dual.A)(plan, alone)
    # A row of A can be so much smaller than another that it is zero in T.
    vanished = ((row_sizes[:, 0] > 0) & (attempt.factor.norms == 0)).any()
    faults = problem.faults(), {Status.ILL_CONDITIONED: vanished}
    solution = solve_transposed(plan, attempt, dual, size, atol, *faults)
    if problem.ridge is None:
        return solution
    return dataclasses.replace(solution, rank=xp.where(problem.ridge > 0, d, solution.rank))


def solve_transposed(
    plan: Plan, attempt: Attempt, dual: Problem, size: Array, atol: Array | None, *faults: Faults
) -> Solution:
    """Solves the problem whose `transposed` is `dual`, given a preconditioner for that."""
    (moderate, unit), factor, (d, n) = dual.normalized(), attempt.factor, dual.A.shape
    moderate = dataclasses.replace(moderate, b=moderate.B)
    frozen, xp = stop_gradient(moderate), namespace(unit)
    system = NormalEquations(frozen.matrix, None, frozen.ridge, factor)
    state, iterations, error, radius = uncompiled(_solve_frozen, system.A)(system, frozen.b)
    # y grows as the squared ratio of the rows' sizes, so it can overflow where x would not.
    in_range = xp.isfinite(state.y).all() & xp.isfinite(radius).all()
    overflowed = factor.finite & xp.isfinite(frozen.b).all() & ~in_range

    x, _ = with_tangent(_wide_tangent, (state.x, state.y), factor, moderate)
    residual_norm = norm(moderate.b - moderate.matrix._multiply_adjoint(x)) * unit
    x = xp.where(overflowed, 0, rescale(x, unit / size))
    radius = xp.broadcast_to(xp.where(overflowed, np.inf, radius * (unit / size))[None], x.shape)
    unstable = atol is None and ~(error <= STABLE * epsilon(x.dtype)).all()
    own = *attempt.faults(), {Status.ILL_CONDITIONED: overflowed, Status.NOT_CONVERGED: unstable}
    fit = Fit(x, residual_norm, factor.rank, ErrorModel(radius=radius), own, iterations, error)
    m = plan.m if plan.m < d else n
    return dual.solution(fit, *faults, m=m, guaranteed=plan.guaranteed, atol=atol)


class _State(NamedTuple):
    x: Array
    y: Array
    residual: Array


def _solve_frozen(system: NormalEquations, C: Array) -> tuple[_State, Array, Array, Array]:
    """The solution, the iterations, the backward error and a bound on ‖x - x*‖.

    Forming T y loses a factor of the condition number, so further cycles correct x itself. The
    residual is updated by each correction and never recomputed from x, whose rounding errors would
    be amplified anew in each cycle.
    """
    xp, factor, eps = namespace(C), system.factor, epsilon(C.dtype)

    def measure(state: _State, _: Tally) -> tuple[_State, Request]:
        whitened = system.whiten(scale_rows(state.residual, 1 / factor.scale))
        error, length = norm(whitened), norm(state.x)
        goal = xp.minimum(eps * xp.maximum(factor.condition * error, length), error) / 8
        active = _row_scaled_norms(factor, state.residual) > eps * length
        return state, Request(whitened, ~active, lambda _: goal)

    def apply(state: _State, step: Array) -> _State:
        def corrected() -> _State:
            dy = scale_rows(step, 1 / factor.scale)
            dx = system.A._multiply(dy)
            return _State(state.x + dx, state.y + dy, state.residual - _image(system, dx, dy))

        return cond((step != 0).any(), corrected, lambda: state)

    reachable = C - null_part(factor, C)
    start = _State(xp.zeros((system.A.shape[0], C.shape[1]), C.dtype), xp.zeros_like(C), reachable)
    state, tally = refine(system, measure, apply, start, C)
    state = state._replace(residual=reachable - _image(system, state.x, state.y))
    error = _backward_error(factor, reachable, state)
    return state, tally.iterations, error, _radius(system, C, state)


def _image(system: NormalEquations, x: Array, y: Array) -> Array:
    """Tᴴx + ridge y, which equals the part of c within the range of A at the solution."""
    image = system.A._normal_residual(namespace(y).zeros_like(y), x, None)[0]
    return image if system.ridge is None else image + rescale(y, system.ridge)


def _row_scaled_norms(factor: Factorization, residual: Array) -> Array:
    """Of the part within the range of A, as if the rows of A had unit norm."""
    sizes = factor.scale * nonzero(factor.norms)
    return norm(scale_rows(residual - null_part(factor, residual), 1 / sizes))


def _backward_error(factor: Factorization, C: Array, state: _State) -> Array:
    """Rigal and Gaches's, with the rows of A scaled to unit norm."""
    size = len(C) ** 0.5 * norm(state.x) + _row_scaled_norms(factor, C)
    return _row_scaled_norms(factor, state.residual) / nonzero(size)


def _radius(system: NormalEquations, C: Array, state: _State) -> Array:
    """A bound on ‖x - x*‖: what the residual shows, and what errors in the rows of A can hide."""
    factor, sizes = system.factor, system.factor.scale * system.factor.norms
    condition = squared_norms(factor.unit_whitener, None) ** 0.5
    pseudoinverse = norm(factor.unscaled_whitener, None)
    unfitted = norm(scale_rows(null_part(factor, C), sizes)) * pseudoinverse * pseudoinverse
    hidden = condition * norm(state.x) + norm(scale_rows(state.y, sizes)) + unfitted
    hidden += namespace(C).where(factor.rank < len(C), pseudoinverse * norm(C), 0)
    shown = norm(system.whiten(scale_rows(state.residual, 1 / factor.scale)))
    return STRETCH * shown + rounding_error(C.dtype) * hidden


def _wide_tangent(
    value: tuple[Array, Array], factor: Factorization, change: Perturbation
) -> tuple[Array, Array]:
    y, problem = value[1], change.inputs

    def product(problem: Problem, y: Array) -> Array:
        return problem.matrix._multiply(y)

    imbalance = change.of(lambda problem: problem.b + descent(problem, y, None)[0])
    if change.moves(lambda problem: problem.A):
        # The range of A turns towards the part of c that it misses, which is zero at full rank.
        missed = null_part(factor, problem.b)
        turn = change.of(lambda problem: descent(problem, missed, None)[0])
        imbalance = imbalance - inverse_hessian(problem, factor, turn)
    dy = inverse_hessian(problem, factor, imbalance)
    return change.of(lambda problem: product(problem, y)) + product(problem, dy), dy
