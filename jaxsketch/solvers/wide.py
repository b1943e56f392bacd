"""Problems with more columns than rows, through the tall matrix T = (√W A)ᴴ.

With c = √W b, the solution is x = T y for y = (TᴴT + ridge I)⁺ c. So a preconditioner for T serves,
and nothing of size d × d is formed.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.sparse import BCOO

from jaxsketch._core.arithmetic import abs2, adjoint, norm, rescale
from jaxsketch._core.pytree import pytree, static
from jaxsketch._core.status import Status
from jaxsketch._operands import Operand, absolute_row_sums, densify, multiply, scale_rows
from jaxsketch.kernels.long_sums import adjoint_product, normal_residual
from jaxsketch.linalg.factorization import Factorization, column_scale
from jaxsketch.solvers.dense import DenseFit, to_solution
from jaxsketch.solvers.iterative.backward_error import ROUNDING
from jaxsketch.solvers.iterative.conjugate_gradients import (
    MAX_ITERATIONS,
    NormalEquations,
    conjugate_gradients,
    iterate,
)
from jaxsketch.solvers.iterative.implicit import (
    Perturbation,
    descent,
    inverse_hessian,
    null_part,
    with_tangent,
)
from jaxsketch.solvers.iterative.preconditioning import Attempt, Plan, precondition
from jaxsketch.solvers.iterative.refinement import MAX_CYCLES, STABLE, STRETCH
from jaxsketch.solvers.problem import Problem
from jaxsketch.solvers.solution import Solution
from jaxsketch.solvers.tall import conclude, out_of_range


@pytree
@dataclasses.dataclass(frozen=True)
class NormBound:
    """Bounds on the error along directions, from a bound on ‖x - x*‖ for each right-hand side."""

    radius: Array
    d: int = static()
    noise: None = None

    def bound(self, directions: Array | None = None) -> Array:
        """Bounds of shape (k, r) for the rows of `directions`; by default for each coefficient."""
        lengths = jnp.ones(self.d) if directions is None else norm(directions, axis=1)
        return jnp.outer(lengths.astype(self.radius.dtype), self.radius)


def _conjugate_transpose(A: Operand) -> Operand:
    if isinstance(A, BCOO):
        return BCOO((A.data.conj(), A.indices[:, ::-1]), shape=A.shape[::-1])
    return adjoint(densify("A", A))


@jax.jit
def transposed(problem: Problem) -> tuple[Problem, Array]:
    """A problem that holds T and c, with T divided by a power of two near its size; and that power.

    Its `b` is c, which has a row for each column of T.
    """
    A = scale_rows(problem.matrix, problem.row_scale)
    entries = A.data if isinstance(A, BCOO) else densify("A", A)
    size = column_scale(entries.reshape(-1, 1), problem.ridge)[0]
    T = _conjugate_transpose(scale_rows(A, jnp.full(A.shape[0], 1 / size)))
    ridge = None if problem.ridge is None else problem.ridge / size / size
    c = scale_rows(problem.B, problem.row_scale).reshape(problem.b.shape)
    return Problem(T, c, None, ridge), size


class _State(NamedTuple):
    x: Array
    y: Array
    residual: Array
    iterations: Array
    cycles: Array


def _image(system: NormalEquations, x: Array, y: Array) -> Array:
    """Tᴴx + ridge y, which equals the part of c within the range of A at the solution."""
    image = normal_residual(system.A, jnp.zeros_like(y), x, None)[0]
    return image if system.ridge is None else image + rescale(y, system.ridge)


def _row_scaled_norms(factor: Factorization, residual: Array) -> Array:
    """Of the part within the range of A, as if the rows of A had unit norm."""
    sizes = factor.scale * jnp.where(factor.norms > 0, factor.norms, 1)
    return norm(rescale(residual - null_part(factor, residual), 1 / sizes[:, None]))


def _refine(system: NormalEquations, C: Array) -> _State:
    """Forming T y loses a factor of the condition number, so further cycles correct x itself.

    The residual is updated by each correction and never recomputed from x, whose rounding errors
    would be amplified anew in each cycle.
    """
    factor, T, eps = system.factor, system.A, jnp.finfo(C.dtype).eps
    inverse = 1 / factor.scale[:, None]

    def active(state: _State) -> Array:
        return _row_scaled_norms(factor, state.residual) > eps * norm(state.x)

    def cycle(state: _State) -> _State:
        whitened = system.whiten(rescale(state.residual, inverse))
        goal = eps * jnp.maximum(factor.condition * norm(whitened), norm(state.x)) / 8
        goal = jnp.minimum(goal, norm(whitened) / 8)
        goal, limit = jnp.where(active(state), goal, jnp.inf), MAX_ITERATIONS - state.iterations
        correction = conjugate_gradients(system, whitened, lambda _: goal, limit)
        dy = rescale(correction.step, inverse)
        dx = multiply(T.astype(C.dtype), dy)
        residual = state.residual - _image(system, dx, dy)
        iterations = state.iterations + correction.iterations
        return _State(state.x + dx, state.y + dy, residual, iterations, state.cycles + 1)

    def unfinished(state: _State) -> Array:
        return (state.cycles < MAX_CYCLES) & jnp.any(active(state))

    x, zero = jnp.zeros((T.shape[0], C.shape[1]), C.dtype), jnp.int32(0)
    end = iterate(unfinished, cycle, _State(x, jnp.zeros_like(C), C, zero, zero), (system, C))
    return end._replace(residual=C - _image(system, end.x, end.y))


def _backward_error(factor: Factorization, C: Array, state: _State) -> Array:
    """Rigal and Gaches's, with the rows of A scaled to unit norm."""
    size = len(C) ** 0.5 * norm(state.x) + _row_scaled_norms(factor, C)
    return _row_scaled_norms(factor, state.residual) / jnp.where(size == 0, 1, size)


def _radius(system: NormalEquations, C: Array, state: _State) -> Array:
    """A bound on ‖x - x*‖: what the residual shows, and what errors in the rows of A can hide."""
    factor = system.factor
    sizes = (factor.scale * factor.norms)[:, None]
    condition = jnp.sqrt(jnp.sum(abs2(rescale(factor.whitener, factor.norms[:, None]))))
    pseudoinverse = norm(rescale(factor.whitener, 1 / factor.scale[:, None]), None)
    unfitted = norm(rescale(null_part(factor, C), sizes)) * pseudoinverse * pseudoinverse
    hidden = condition * norm(state.x) + norm(rescale(state.y, sizes)) + unfitted
    hidden += jnp.where(factor.rank < len(C), pseudoinverse * norm(C), 0)
    shown = norm(system.whiten(rescale(state.residual, 1 / factor.scale[:, None])))
    return STRETCH * shown + ROUNDING * jnp.finfo(C.dtype).eps * hidden


def _wide_tangent(
    value: tuple[Array, Array], factor: Factorization, change: Perturbation
) -> tuple[Array, Array]:
    y, problem = value[1], change.problem

    def times_matrix(problem: Problem, y: Array) -> Array:
        return multiply(problem.A.astype(y.dtype), y)

    imbalance = change.of(lambda problem: problem.b + descent(problem, y, None)[0])
    if change.moves_matrix:
        # The range of A turns towards the part of c that it misses, which is zero at full rank.
        missed = null_part(factor, problem.b)
        turn = change.of(lambda problem: descent(problem, missed, None)[0])
        imbalance = imbalance - inverse_hessian(problem, factor, turn)
    dy = inverse_hessian(problem, factor, imbalance)
    return change.of(lambda problem: times_matrix(problem, y)) + times_matrix(problem, dy), dy


def _vanished(problem: Problem, attempt: Attempt) -> Array:
    """Whether a row of A is so much smaller than another that it is zero in T."""
    A, norms = jax.lax.stop_gradient(problem.matrix), attempt.factor.norms
    gone = (absolute_row_sums(A, jnp.ones(A.shape[1], norms.dtype)) > 0) & (norms == 0)
    return jnp.any(gone if problem.weights is None else gone & (problem.weights > 0))


def solve_wide(plan: Plan, problem: Problem, atol: Array | None) -> Solution:
    """Solves a problem with fewer rows than columns. `plan` is for its `transposed`."""
    dual, size = transposed(problem)
    nothing = jnp.zeros((dual.A.shape[0], 0), dual.dtype)
    attempt = precondition(plan, jax.lax.stop_gradient(dataclasses.replace(dual, b=nothing)))
    faults = {"negative": problem.has_negative_weight(), "vanished": _vanished(problem, attempt)}
    solution = solve_transposed(plan, attempt, dual, size, atol, **faults)
    if problem.ridge is None:
        return solution
    rank = jnp.where(problem.ridge > 0, problem.A.shape[1], solution.rank)
    return dataclasses.replace(solution, rank=rank)


def solve_transposed(
    plan: Plan,
    attempt: Attempt,
    dual: Problem,
    size: Array,
    atol: Array | None,
    *,
    negative: Array | bool = False,
    vanished: Array | bool = False,
) -> Solution:
    """Solves the problem whose `transposed` is `(dual, size)`, given a preconditioner for it."""
    vector, unit = dual.b.ndim == 1, column_scale(dual.B)
    dual = dataclasses.replace(dual, b=rescale(dual.B, 1 / unit))
    frozen, factor, (d, n) = jax.lax.stop_gradient(dual), attempt.factor, dual.A.shape
    system = NormalEquations(frozen.matrix, None, frozen.ridge, factor)
    reachable = frozen.b - null_part(factor, frozen.b)
    state = _refine(system, reachable)
    error = _backward_error(factor, reachable, state)

    x, _ = with_tangent(_wide_tangent, (state.x, state.y), factor, dual)
    fitted = adjoint_product(dual.A.astype(x.dtype), x)
    errors = NormBound(_radius(system, frozen.b, state) * (unit / size), d)
    solution = to_solution(
        DenseFit(rescale(x, unit / size), norm(dual.b - fitted) * unit, factor, errors),  # type: ignore[arg-type]
        vector=vector,
        negative=jnp.asarray(negative),
        lost=attempt.rejected,
        m=plan.m if plan.m < d else n,
        guaranteed=plan.guaranteed,
    )
    # y grows as the squared ratio of the rows' sizes, so it can overflow where x would not.
    overflowed = factor.finite & jnp.all(jnp.isfinite(frozen.b)) & ~jnp.all(jnp.isfinite(state.y))
    status = jnp.where(
        overflowed & ~jnp.asarray(negative), Status.ILL_CONDITIONED.value, solution.status
    )
    return conclude(
        dataclasses.replace(solution, status=status),
        state.iterations,
        error,
        atol,
        stable=jnp.all(error <= STABLE * jnp.finfo(x.dtype).eps),
        unresolved=out_of_range(factor) | vanished,
    )
