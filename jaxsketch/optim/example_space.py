"""The Newton step by a solve in the space of B's rows, for more parameters than examples.

With the gradient split as g = Bᵀr + e, and p = e/λ + momentum × the last step, the step is

    p + Bᵀ(BBᵀ + λI)⁻¹(r - Bp).

That is the Woodbury identity without its subtraction, which would lose as many digits as λ is
small. The momentum is that of SPRING (arXiv 2505.12149).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import dot, norm
from jaxsketch._core.checks import require_memory
from jaxsketch.kernels import lapack, normal
from jaxsketch.kernels.sharding import vary_alike
from jaxsketch.linalg.rounding import epsilon, rounding_error
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_matrix
from jaxsketch.optim.curvature import LocalCurvature
from jaxsketch.optim.damping import Problem, least_ridge
from jaxsketch.optim.method import Method, Proposal, estimate_column_norms

# No more entries of B than this are formed in one piece: 128 MiB in float64.
_BLOCK_ENTRIES = 2**24
# What is left of the gradient is rounding below this many rounding errors of Bᵀr.
_NEGLIGIBLE = 16


@dataclasses.dataclass(frozen=True)
class ExampleSpace(Method):
    """Its field is the option of `scale_by_sketched_newton`."""

    momentum: Any

    def kept_shapes(self, d: int) -> dict[str, tuple[int, ...]]:
        return {"last_step": (d,)}

    def propose(self, key: Array, local: LocalCurvature, problem: Problem, state: Any) -> Proposal:
        B, (n, d), gradient = local.root, local.root.shape, problem.gradient
        dtype, fixed = gradient.dtype, jax.lax.stop_gradient
        require_memory(f"A system of {n:,} rows", 3 * n * n * dtype.itemsize, 'Use method="cg".')
        if is_small := n * d <= _BLOCK_ENTRIES:
            B = as_matrix("B", B._formed().astype(dtype))
        B = fixed(B)
        norms = norm(B._formed()) if is_small else estimate_column_norms(key, B).astype(dtype)
        # The part of the gradient that r misses does suffer a subtraction, and needs more damping.
        has_rest = (local.residual is None) | jnp.any(problem.damping > 0)
        floor = jnp.where(has_rest, epsilon(dtype) ** 0.75, rounding_error(dtype)).astype(dtype)
        ridge = least_ridge(fixed(norms), fixed(problem), floor)
        # In these units the least damping is the identity.
        B, gradient = B._scale_columns(1 / ridge.root), gradient / ridge.root
        K = normal.gram(B._formed().T, None) if is_small else fixed(_outer_gram(B)).astype(dtype)
        r = jnp.zeros(n, dtype) if local.residual is None else fixed(local.residual).astype(dtype)
        rest = gradient - (r @ B).astype(dtype)
        noise = _NEGLIGIBLE * rounding_error(dtype) * norm(r) * ridge.sizes / ridge.root
        rest = rest - fixed(jnp.where(jnp.abs(rest) <= noise, rest, 0))

        def solve(times: Any, starts: Array) -> Array:
            L = lapack.cholesky(K + times * jnp.eye(n, dtype=dtype))
            starts = starts + rest[:, None] / times
            half = lapack.solve_triangular(L, r[:, None] - (B @ starts).astype(dtype), lower=True)
            return starts + (lapack.solve_triangular(L.T, half).T @ B).T.astype(dtype)

        last = jnp.where(state.uses > 0, fixed(state.preconditioner["last_step"]), 0)
        starts = jnp.stack([jnp.zeros_like(last), self.momentum * last * ridge.root], axis=1)
        plain, pulled = solve(ridge.times, starts.astype(dtype)).T
        # Momentum may point uphill, which a line search could do nothing with.
        step = jnp.where(dot(gradient, pulled) > 0, pulled, plain) / ridge.root
        undamped = solve(1, jnp.zeros((d, 1), dtype))[:, 0]
        decrement = jnp.sqrt(jnp.abs(fixed(dot(gradient, undamped))))
        useless = ~jnp.all(problem.damping >= 0) | jnp.all((norms == 0) & (problem.damping == 0))
        decrement = jnp.where(useless & (decrement > 0), jnp.inf, decrement)
        uses = jnp.ones_like(state.uses)
        return Proposal(step, decrement, ridge.sizes, useless, uses, {"last_step": step})


def _outer_gram(B: Operator) -> Array:
    """B Bᵀ, from two blocks of rows at a time. Rows cost less to make again than to multiply."""
    n, d = B.shape
    blocks = -(-n // max(_BLOCK_ENTRIES // d, 1))
    size = -(-n // blocks)

    def block(index: Array) -> tuple[Array, Array]:
        first = jnp.minimum(index * size, n - size).astype(jnp.int32)  # The last one steps back.
        return first, B.rows(first + jnp.arange(size, dtype=jnp.int32))

    def add_band(index: Array, K: Array) -> Array:
        top, rows = block(index)

        def add_tile(other: Array, K: Array) -> Array:
            left, others = block(other)
            tile = dot(rows, others.T)
            K = jax.lax.dynamic_update_slice(K, tile, (top, left))
            return jax.lax.dynamic_update_slice(K, tile.T, (left, top))

        return jax.lax.fori_loop(0, index + 1, add_tile, K)

    return jax.lax.fori_loop(0, blocks, add_band, vary_alike(jnp.zeros((n, n), B.dtype), B))
