"""Derivatives of a solution from the equations it satisfies, so that no iteration is recorded."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import adjoint, dot, rescale
from jaxsketch.linalg.conjugate_gradients import solve_normal_equations
from jaxsketch.linalg.derivatives import Perturbation
from jaxsketch.linalg.factorization import Factorization
from jaxsketch.linalg.normal_equations import NormalEquations
from jaxsketch.operators.placement import uncompiled
from jaxsketch.solvers.problem import Problem


def descent(problem: Problem, x: Array, B: Array | None) -> tuple[Array, Array]:
    """AᴴW(B - Ax) - ridge x and the squared residual norms, differentiably and without scaling."""
    sums, squares = problem.matrix._plain_normal_residual(x, B, problem.weights)
    return sums if problem.ridge is None else sums - rescale(x, problem.ridge), squares


def inverse_hessian(problem: Problem, factor: Factorization, C: Array) -> Array:
    """(AᴴWA + ridge I)⁺ C. JAX transposes and differentiates it by further solves with `factor`."""
    A, weights, ridge = jax.lax.stop_gradient((problem.matrix, problem.weights, problem.ridge))
    system = NormalEquations(A, weights, ridge, factor)
    solve = uncompiled(solve_normal_equations, A)
    return jax.lax.custom_linear_solve(
        lambda x: -descent(problem, x, None)[0],
        C,
        solve=lambda _, C: solve(system, C),
        transpose_solve=lambda _, C: solve(system, C.conj()).conj(),
    )


def null_part(factor: Factorization, X: Array) -> Array:
    """The projection of the columns of X on the null space."""
    null = factor.null.astype(X.dtype)
    return dot(null, adjoint(dot(adjoint(X), null)))


def tall_tangent(
    value: tuple[Array, Array], factor: Factorization, change: Perturbation
) -> tuple[Array, Array]:
    """The rule for a solution and its squared residual norms, if b is of moderate size."""
    x, problem = value[0], change.inputs
    imbalance, squares = change.of(lambda problem: descent(problem, x, problem.B))
    dx = inverse_hessian(problem, factor, imbalance)
    if change.moves(lambda problem: problem.A):
        # The null space turns with A, and the solution of minimum norm stays orthogonal to it. At
        # full rank this solves for zero, in no iterations. `size` keeps H⁺x within range.
        size = jnp.max(factor.scale)
        deficient = jnp.where(factor.rank < len(x), rescale(rescale(x, size), size), 0)
        dual = inverse_hessian(problem, factor, deficient)
        turn = change.of(lambda problem: descent(problem, dual, None)[0])
        dx = dx - rescale(rescale(null_part(factor, turn), 1 / size), 1 / size)
    if problem.ridge is not None:
        # At the optimum, the misfit changes with x by the opposite of the penalty's change.
        squares = squares - 2 * jnp.sum((rescale(x, problem.ridge).conj() * dx).real, axis=0)
    return dx, squares
