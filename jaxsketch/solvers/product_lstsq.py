"""Exact least squares with Kronecker and Khatri-Rao designs, which are never formed in full."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._linalg import adjoint, dot, norm
from jaxsketch._operands import Product, working_dtype
from jaxsketch._products import Kronecker
from jaxsketch.solvers.problem import Problem
from jaxsketch.solvers.solution import Solution, Status, first_status
from jaxsketch.solvers.tall import conclude, solve_by_factorizing


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CoefficientBounds:
    """Bounds on the error along directions, from those of shape (d, r) on the coefficients."""

    bounds: Array
    noise: None = None

    def bound(self, directions: Array | None = None) -> Array:
        """Bounds of shape (k, r) for the rows of `directions`; by default for each coefficient."""
        if directions is None:
            return self.bounds
        return dot(jnp.abs(directions).astype(self.bounds.dtype), self.bounds)


def _as_matrices(A: Product, b: Product | Array) -> tuple[Product, Product | Array]:
    dtype = working_dtype(A.dtype, b.dtype)
    B = b.as_matrix() if isinstance(b, Product) else b.reshape(len(b), math.prod(b.shape[1:]))
    return A.as_matrix().astype(dtype), B.astype(dtype)


def _telescoped(
    kind: Product, before: Sequence[Array], middle: Sequence[Array], after: Sequence[Array]
) -> Array:
    """For each i, the product of `before[:i]`, `middle[i]` and `after[i + 1:]`, stacked.

    A difference of two products is a sum of such terms, in which nothing cancels.
    """
    terms = [[*before[:i], middle[i], *after[i + 1 :]] for i in range(len(middle))]
    return jnp.stack([kind.tree_unflatten(None, term).todense() for term in terms])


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
def solve_kronecker(A: Product, b: Product | Array, atol: Array | None) -> Solution:
    """By (A₁ ⊗ A₂)⁺ = A₁⁺ ⊗ A₂⁺. A product b must have the row counts of A's factors."""
    A, B = _as_matrices(A, b)
    fits, x, bounds, residual_norm = (
        _solve_separately(A, B) if isinstance(B, Product) else _solve_in_turn(A, B)
    )
    faults = [Status.NON_FINITE, Status.ILL_CONDITIONED, Status.RANK_LOST]
    statuses = jnp.stack([fit.status for fit in fits])
    status = first_status(
        (~jnp.all(jnp.isfinite(x)), Status.NON_FINITE),
        *((jnp.any(statuses == fault.value), fault) for fault in faults),
    )
    shape = (A.shape[1], *b.shape[1:])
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
def compress(A: Product, b: Product | Array) -> tuple[Array, Array]:
    """A dense problem with the same solutions and residual norms, and often far fewer rows.

    With Aᵢ = QᵢRᵢ, the product of the Aᵢ is Q₁ ⊗ Q₂ times that of the Rᵢ. One more row, zero in A,
    carries the part of b outside the range of Q₁ ⊗ Q₂.
    """
    A, B = _as_matrices(A, b)
    bases, cores = zip(*map(_orthogonalize, A.factors), strict=True)
    if isinstance(B, Product):
        parts = [dot(adjoint(Q), factor) for Q, factor in zip(bases, B.factors, strict=True)]
        inside = B.tree_unflatten(None, parts).todense()
        outside = _unfitted(B, [dot(Q, part) for Q, part in zip(bases, parts, strict=True)])
    else:
        inside = Kronecker(*map(adjoint, bases)) @ B
        outside = norm(B - Kronecker(*bases) @ inside)
    small = jnp.pad(A.tree_unflatten(None, cores).todense(), ((0, 1), (0, 0)))
    target = jnp.concatenate([inside, outside[None].astype(inside.dtype)])
    return small, target.reshape(len(small), *b.shape[1:])


def _orthogonalize(factor: Array) -> tuple[Array, Array]:
    n, d = factor.shape
    return (jnp.eye(n, dtype=factor.dtype), factor) if n <= d else tuple(jnp.linalg.qr(factor))
