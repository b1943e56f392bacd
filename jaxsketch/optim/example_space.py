"""The Newton step by a solve in the space of B's rows, for more parameters than examples.

With the gradient split as g = Bᵀr + e, and p = e/λ + momentum × the last step, the step is

    p + Bᵀ(BBᵀ + λI)⁻¹(r - Bp).

That is the Woodbury identity without its subtraction, which would lose as many digits as λ is
small. The momentum is that of SPRING (arXiv 2505.12149).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import dot, norm
from jaxsketch._core.checks import require_memory
from jaxsketch.kernels import lapack
from jaxsketch.kernels.control import while_loop
from jaxsketch.kernels.sharding import vary_alike
from jaxsketch.linalg.rounding import epsilon, rounding_error
from jaxsketch.operators.base import Operator, ScaledColumns
from jaxsketch.operators.conversion import as_matrix
from jaxsketch.optim.curvature import LocalCurvature
from jaxsketch.optim.damping import Problem, least_ridge
from jaxsketch.optim.method import Method, Proposal, estimate_column_norms

# No more entries of B than this are formed in one piece: 128 MiB in float64.
_BLOCK_ENTRIES = 2**24
# What is left of the gradient is rounding below this many rounding errors of Bᵀr.
_NEGLIGIBLE = 16
# A step is corrected up to so many times, while each change is at most this share of the last.
_CORRECTIONS, _CONTRACTION = 5, 0.75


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
        norms = estimate_column_norms(key, B).astype(dtype)
        # The part of the gradient that r misses does suffer a subtraction, and needs more damping.
        has_rest = (local.residual is None) | jnp.any(problem.damping > 0)
        floor = jnp.where(has_rest, epsilon(dtype) ** 0.75, rounding_error(dtype)).astype(dtype)
        ridge = least_ridge(fixed(norms), fixed(problem), floor)
        # In these units the least damping is the identity.
        scaled, gradient = ScaledColumns(B, 1 / ridge.root), gradient / ridge.root
        K = B.T._gram(scaled.scale) if is_small else fixed(_outer_gram(scaled)).astype(dtype)
        B = scaled
        r = jnp.zeros(n, dtype) if local.residual is None else fixed(local.residual).astype(dtype)
        rest = gradient - (r @ B).astype(dtype)
        noise = _NEGLIGIBLE * rounding_error(dtype) * norm(r) * ridge.sizes / ridge.root
        rest = rest - fixed(jnp.where(jnp.abs(rest) <= noise, rest, 0))

        damped, start = _least_norm_solver(B, K, ridge.times), rest / ridge.times
        step = damped(r, start)
        if isinstance(self.momentum, jax.core.Tracer) or self.momentum > 0:
            last = jnp.where(state.uses > 0, fixed(state.preconditioner["last_step"]), 0)
            pulled = damped(r, start + (self.momentum * last * ridge.root).astype(dtype))
            # Momentum may point uphill, which a line search could do nothing with.
            step = jnp.where(dot(gradient, pulled) > 0, pulled, step)
        if (residual_after := local.residual_after) is not None:

            def undo_missed(step: Array) -> Array:
                return damped(residual_after(-step / ridge.root) - (r - B @ step), None)

            # The bare preconditioner, which is given no value, stays linear.
            step += _correction(undo_missed, *fixed((step, gradient, problem.value != 0)))
        step, undamped = step / ridge.root, _least_norm_solver(B, K, 1)(r, rest)
        decrement = jnp.sqrt(jnp.abs(fixed(dot(gradient, undamped))))
        useless = ~jnp.all(problem.damping >= 0) | jnp.all((norms == 0) & (problem.damping == 0))
        decrement = jnp.where(useless & (decrement > 0), jnp.inf, decrement)
        uses = jnp.ones_like(state.uses)
        return Proposal(step, decrement, ridge.sizes, useless, uses, {"last_step": step})


def _least_norm_solver(B: Operator, K: Array, ridge: Any) -> Callable[[Array, Any], Array]:
    """The map from r and p to the x that minimises ‖Bx - r‖² + ridge ‖x - p‖², given K = BBᵀ."""
    L = lapack.cholesky(K + ridge * jnp.eye(len(K), dtype=K.dtype))

    def solve(r: Array, p: Array | None) -> Array:
        r = r if p is None else r - (B @ p).astype(K.dtype)
        half = lapack.solve_triangular(L, r[:, None], lower=True)
        x = (lapack.solve_triangular(L.T, half)[:, 0] @ B).astype(K.dtype)
        return x if p is None else p + x

    return solve


def _correction(
    undo_missed: Callable[[Array], Array], step: Array, gradient: Array, is_wanted: Array
) -> Array:
    """What bends the step to undo what the linear model missed at its end. It has no derivative.

    One round is geodesic acceleration. Each costs far less than a new B, and lets a longer step
    follow a curved valley.
    """

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, old, last_change = carry
        new = jax.lax.stop_gradient(undo_missed(step + old))
        change = norm(new - old)
        helps = (change < _CONTRACTION * last_change) & (dot(gradient, step + new) > 0)
        return jnp.where(helps, left - 1, 0), jnp.where(helps, new, old), change

    start = jnp.where(is_wanted, jnp.int32(_CORRECTIONS), 0), jnp.zeros_like(step), norm(step)
    return while_loop(lambda carry: carry[0] > 0, improve, start, step)[1]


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
