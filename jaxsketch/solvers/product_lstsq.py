"""Exact least squares with Kronecker and Khatri-Rao designs, which are never formed in full."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import adjoint, dot, norm
from jaxsketch._core.pytree import pytree
from jaxsketch._core.status import Status
from jaxsketch._operands import Product, densify
from jaxsketch._products import Kronecker
from jaxsketch.kernels import lapack
from jaxsketch.solvers.problem import LazyProblem, Problem
from jaxsketch.solvers.solution import Solution, first_status
from jaxsketch.solvers.tall import conclude, solve_by_factorizing


@pytree
@dataclasses.dataclass(frozen=True)
class CoefficientBounds:
    """Bounds on the error along directions, from those of shape (d, r) on the coefficients."""

    bounds: Array

    def bound(self, directions: Array | None = None) -> Array:
        """Bounds of shape (k, r) for the rows of `directions`; by default for each coefficient."""
        if directions is None:
            return self.bounds
        return dot(jnp.abs(directions).astype(self.bounds.dtype), self.bounds)


def _as_matrices(problem: Problem) -> tuple[Product, Product | Array]:
    assert isinstance(problem.A, Product)
    return problem.A._as_matrix().astype(problem.dtype), problem.B


def _telescoped(
    like: Product, before: Sequence[Array], middle: Sequence[Array], after: Sequence[Array]
) -> Array:
    """For each i, the product of `before[:i]`, `middle[i]` and `after[i + 1:]`, stacked.

    A difference of two products is a sum of such terms, in which nothing cancels.
    """
    terms = [[*before[:i], middle[i], *after[i + 1 :]] for i in range(len(middle))]
    return jnp.stack([like.tree_unflatten(None, term).todense() for term in terms])


def _unfitted(B: Product, fitted: Sequence[Array]) -> Array:
    """The column norms of B minus the product of orthogonal projections of its factors."""
    missed = [factor - fit for factor, fit in zip(B.factors, fitted, strict=True)]
    norms = ([norm(x)[None] for x in group] for group in (fitted, missed, B.factors))
    return norm(_telescoped(B, *norms)[:, 0])


def _solve_factor(factor: Array, B: Array) -> Solution:
    return solve_by_factorizing(Problem(factor, B, None, None), None)


def _solve_separately(A: Product, B: Product) -> tuple[list[Solution], Array, Array, Array]:
    fits = [_solve_factor(*pair) for pair in zip(A.factors, B.factors, strict=True)]
    x = B.tree_unflatten(None, [fit.x for fit in fits]).todense()
    sizes = [jnp.abs(fit.x) + fit.error_bound for fit in fits]
    bounds = jnp.sum(_telescoped(B, sizes, [fit.error_bound for fit in fits], sizes), axis=0)
    fitted = [dot(factor, fit.x) for factor, fit in zip(A.factors, fits, strict=True)]
    return fits, x, bounds, _unfitted(B, fitted)


def _solve_in_turn(A: Product, B: Array) -> tuple[list[Solution], Array, Array, Array]:
    """Each step solves along the leading axis and moves it to the end."""
    fits, x, bounds = [], B, None
    for factor in A.factors:
        fit = _solve_factor(factor, x.reshape(len(factor), -1))
        errors = fit._errors
        if bounds is not None:
            # An error in the right-hand side changes A x by no more than its own norm.
            slack = errors.slack + norm(bounds.reshape(len(factor), -1))  # type: ignore[attr-defined]
            errors = dataclasses.replace(errors, slack=slack)  # type: ignore[type-var]
        fits.append(fit)
        x, bounds = fit.x.T, errors.bound().T
    assert bounds is not None
    x, bounds = (z.reshape(B.shape[1], A.shape[1]).T for z in (x, bounds))
    return fits, x, bounds, norm(B - A @ x)


@jax.jit
def solve_kronecker(problem: Problem, atol: Array | None) -> Solution:
    """By (A₁ ⊗ A₂)⁺ = A₁⁺ ⊗ A₂⁺."""
    A, B = _as_matrices(problem)
    fits, x, bounds, residual_norm = (
        _solve_separately(A, B) if isinstance(B, Product) else _solve_in_turn(A, B)
    )
    faults = [Status.NON_FINITE, Status.ILL_CONDITIONED, Status.RANK_LOST]
    statuses = jnp.stack([fit.status for fit in fits])
    status = first_status(
        (~jnp.all(jnp.isfinite(x)), Status.NON_FINITE),
        *((jnp.any(statuses == fault.value), fault) for fault in faults),
    )
    shape = (A.shape[1], *problem.b.shape[1:])
    solution = Solution(
        x.reshape(shape),
        bounds.reshape(shape),
        residual_norm.reshape(shape[1:]),
        jnp.prod(jnp.stack([fit.rank for fit in fits]), dtype=jnp.int32),
        status,
        CoefficientBounds(bounds),
        m=A.shape[0],
        guaranteed=True,
        exact=True,
    )
    worst = jnp.max(jnp.concatenate([fit.backward_error for fit in fits]), initial=0)  # type: ignore[misc]
    return conclude(solution, jnp.int32(0), jnp.full_like(residual_norm, worst), atol)


@jax.jit
def without_products(problem: Problem) -> Problem:
    """A dense problem with the same loss at every x. Only row weights force A to be formed."""
    if problem.weights is not None:
        return dataclasses.replace(problem, A=densify("A", problem.A))
    if isinstance(problem, LazyProblem):
        small = problem.compressed()
        A, B = small.A, small.b
    else:
        A, B = _reduce_by_factors(*_as_matrices(problem))  # type: ignore[arg-type]
    return Problem(A, B.reshape(len(B), *problem.b.shape[1:]), None, problem.ridge)


def _reduce_by_factors(A: Product, B: Array) -> tuple[Array, Array]:
    """With Aᵢ = QᵢRᵢ, the product of the Aᵢ is Q₁ ⊗ Q₂ times that of the Rᵢ.

    One more row, zero in A, carries the part of B outside the range of Q₁ ⊗ Q₂.
    """
    bases, cores = zip(*map(_orthogonalize, A.factors), strict=True)
    inside = Kronecker(*map(adjoint, bases)) @ B
    outside = norm(B - Kronecker(*bases) @ inside)[None].astype(B.dtype)
    small = jnp.pad(A.tree_unflatten(None, cores).todense(), ((0, 1), (0, 0)))
    return small, jnp.concatenate([inside, outside])


def _orthogonalize(factor: Array) -> tuple[Array, Array]:
    n, d = factor.shape
    if n <= d:
        return jnp.eye(n, dtype=factor.dtype), factor
    return lapack.qr(factor)
