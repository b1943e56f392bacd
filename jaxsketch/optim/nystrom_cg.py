"""The Newton step by conjugate gradients on products with B, for many parameters and examples.

The preconditioner comes from a Nyström approximation of the Hessian. The damping may change without
a new one, so it serves several steps.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import norm
from jaxsketch.linalg import definite_systems
from jaxsketch.linalg.rounding import rounding_error
from jaxsketch.operators.closure import Closure
from jaxsketch.operators.functions import LinearFunction
from jaxsketch.optim.curvature import LocalCurvature
from jaxsketch.optim.damping import Problem, least_ridge
from jaxsketch.optim.method import Method, Proposal, estimate_column_norms, is_stale
from jaxsketch.solvers.psd.approximation import Deflation, shrinkage
from jaxsketch.solvers.psd.nystrom import nystrom

# The default rank is this, or less to keep the eigenvectors within so many entries.
_RANK, _MOST_ENTRIES = 128, 2**23
_REFRESH_EVERY = 5
# An inexact Newton step gains about as much as this relative residual, which is as much as a step
# far from the minimum could gain anyway.
_RTOL, _MAX_ITERATIONS = 1e-2, 250


@dataclasses.dataclass(frozen=True)
class NystromCG(Method):
    """Its fields are the options of `scale_by_sketched_newton`."""

    m: int | None
    refresh_every: Any

    def kept_shapes(self, d: int) -> dict[str, tuple[int, ...]]:
        rank = min(self.m or max(min(_RANK, _MOST_ENTRIES // max(d, 1)), 1), d)
        return {"eigenvectors": (d, rank), "eigenvalues": (rank,), "sizes": (d,)}

    def propose(self, key: Array, local: LocalCurvature, problem: Problem, state: Any) -> Proposal:
        gradient, (B, problem) = problem.gradient, jax.lax.stop_gradient((local.root, problem))
        kept = {name: state.preconditioner[name] for name in self.kept_shapes(len(gradient))}

        def hessian(sizes: Array, x: Array) -> Array:
            x = x / sizes
            return (((B @ x) @ B).astype(x.dtype) + problem.damping * x) / sizes

        def refresh() -> dict[str, Array]:
            norms = estimate_column_norms(key, B).astype(gradient.dtype)
            sizes = least_ridge(jnp.hypot(norms, jnp.sqrt(problem.damping)), problem, 0).sizes
            product = Closure.of(lambda x: hessian(sizes, x), sizes)
            H = LinearFunction((len(sizes),) * 2, sizes.dtype, product)
            N = nystrom(key, H, len(kept["eigenvalues"]))
            return {"eigenvectors": N.eigenvectors, "eigenvalues": N.eigenvalues, "sizes": sizes}

        period = _REFRESH_EVERY if self.refresh_every is None else self.refresh_every
        stale = is_stale(state, period)
        kept = jax.lax.stop_gradient(jax.lax.cond(stale, refresh, lambda: kept))
        sizes, top = kept["sizes"], kept["eigenvalues"][0]
        # One system with the extra damping, and one without it for the decrement.
        floor = rounding_error(sizes.dtype) * jnp.maximum(top, 1)
        shifts = jnp.stack([problem.extra, jnp.zeros_like(top)]) + floor
        X, residuals = _solve(lambda x: hessian(sizes, x), shifts, kept, gradient / sizes)
        scaled, left = problem.gradient / sizes, norm(residuals[:, 1])
        # Conjugate gradients approach the decrement from below. If cut short, bound the rest.
        rest = jnp.where(left > _RTOL * norm(scaled), left**2 / floor, 0)
        decrement = jnp.sqrt(jnp.abs(jnp.sum(scaled * jax.lax.stop_gradient(X[:, 1]))) + rest)
        useless = ~(top > 0) | ~jnp.all(problem.damping >= 0)
        decrement = jnp.where(useless & jnp.any(gradient != 0), jnp.inf, decrement)
        uses = jnp.where(stale, 0, state.uses) + 1
        return Proposal(X[:, 0] / sizes, decrement, sizes, useless, uses, kept)


def _solve(
    hessian: Callable[[Array], Array], shifts: Array, kept: dict[str, Array], gradient: Array
) -> tuple[Array, Array]:
    """For each shift a column of solutions and one of residuals. They share every product."""
    shrinkages = jax.vmap(shrinkage, (None, 0))(kept["eigenvalues"], shifts)

    def multiply(X: Array) -> Array:
        return jax.vmap(hessian, 1, 1)(X) + X * shifts[None]

    def deflate(shares: Array, x: Array) -> Array:
        return Deflation(kept["eigenvectors"], shares).matmat(x[:, None])[:, 0]

    def precondition(X: Array) -> Array:
        return jax.vmap(deflate, (0, 1), 1)(shrinkages, X)

    def iterate(_: Any, G: Array) -> tuple[Array, Array]:
        system = definite_systems.DefiniteSystem(multiply, precondition)
        return definite_systems.iterate(system, G, _RTOL * norm(G), _MAX_ITERATIONS)[:2]

    G = jnp.tile(gradient[:, None], (1, len(shifts)))
    X, residuals = jax.lax.custom_linear_solve(multiply, G, iterate, symmetric=True, has_aux=True)
    return X, jax.lax.stop_gradient(residuals)
