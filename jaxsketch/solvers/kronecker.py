"""Exact least squares with a Kronecker design, by (A₁ ⊗ A₂)⁺ = A₁⁺ ⊗ A₂⁺."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import dot, norm
from jaxsketch._core.status import Status, faults_in
from jaxsketch.operators.dense import Dense
from jaxsketch.operators.placement import program
from jaxsketch.operators.product_base import Product
from jaxsketch.solvers.error_bounds import ErrorModel
from jaxsketch.solvers.problem import Problem
from jaxsketch.solvers.solution import Fit, Solution
from jaxsketch.solvers.tall import solve_by_factorizing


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
    return solve_by_factorizing(Problem(Dense(factor), B, None, None), None)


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
            slack = errors.slack + norm(bounds.reshape(len(factor), -1))
            errors = dataclasses.replace(errors, slack=slack)
        fits.append(fit)
        x, bounds = fit.x.T, errors.bound().T
    assert bounds is not None
    x, bounds = (z.reshape(B.shape[1], A.shape[1]).T for z in (x, bounds))
    return fits, x, bounds, norm(B - A @ x)


@program(on_host=False)
def solve_kronecker(problem: Problem, atol: Array | None) -> Solution:
    """Solves with each factor in turn. The problem has neither weights nor a ridge."""
    A, B = problem.A.astype(problem.dtype)._densified(), problem.B  # type: ignore[attr-defined]
    if getattr(B, "_sizes", ()):
        fits, x, bounds, residual_norm = _solve_separately(A, B._densified())
    else:
        fits, x, bounds, residual_norm = _solve_in_turn(A, B)
    statuses = jnp.stack([fit.status for fit in fits])
    faults = faults_in(statuses, Status.NON_FINITE, Status.ILL_CONDITIONED, Status.RANK_LOST)
    rank = jnp.prod(jnp.stack([fit.rank for fit in fits]), dtype=jnp.int32)
    worst = jnp.max(jnp.concatenate([fit.backward_error for fit in fits]), initial=0)  # type: ignore[misc]
    errors = ErrorModel(box=jnp.where(jnp.isnan(bounds), jnp.inf, bounds))
    backward_error = jnp.full_like(residual_norm, worst)
    fit = Fit(x, residual_norm, rank, errors, (faults,), jnp.int32(0), backward_error)
    return problem.solution(fit, m=A.shape[0], atol=atol)
