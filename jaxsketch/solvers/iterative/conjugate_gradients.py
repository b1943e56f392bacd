"""Preconditioned conjugate gradients on the normal equations of a tall matrix."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import abs2, adjoint, binary_scale, dot, largest, norm, rescale
from jaxsketch._core.pytree import pytree
from jaxsketch._operands import Operand
from jaxsketch.kernels.long_sums import normal_residual
from jaxsketch.kernels.sharding import vary_alike
from jaxsketch.linalg.factorization import Factorization

# Enough for 16 digits from a sketch of 1.5 d rows. The default sketch needs 10 to 50.
MAX_ITERATIONS = 300

Carry = TypeVar("Carry")


def iterate(
    unfinished: Callable[[Carry], Array], step: Callable[[Carry], Carry], start: Carry, inputs: Any
) -> Carry:
    """`jax.lax.while_loop`, also inside `shard_map`. `inputs` holds what `step` reads."""
    return jax.lax.while_loop(
        unfinished, lambda carry: vary_alike(step(carry), inputs), vary_alike(start, inputs)
    )


def squared_norms(X: Array) -> Array:
    """Of the columns, for entries that are known to be moderate."""
    return jnp.sum(abs2(X), axis=0)


@pytree
@dataclasses.dataclass(frozen=True)
class NormalEquations:
    """H = AᴴWA + ridge I, with a factorisation of a matrix close to it.

    The methods work in scaled coordinates, x times `factor.scale`, in which the columns of A are
    of moderate size. Vectors are columns of a matrix, and may be complex when A is real.
    """

    A: Operand
    weights: Array | None
    ridge: Array | None
    factor: Factorization

    def descent(self, x: Array, B: Array | None) -> tuple[Array, Array]:
        """AᴴW(B - Ax) - ridge x, and the squared weighted residual norms. It reads A once."""
        inverse = 1 / self.factor.scale[:, None]
        sums, squares = normal_residual(self.A, rescale(x, inverse), B, self.weights)
        if self.ridge is None:
            return rescale(sums, inverse), squares
        return rescale(sums, inverse) - rescale(x, (jnp.sqrt(self.ridge) * inverse) ** 2), squares

    def penalty(self, x: Array) -> Array | float:
        """The ridge's share of the objective."""
        if self.ridge is None:
            return 0.0
        return squared_norms(rescale(x, jnp.sqrt(self.ridge) / self.factor.scale[:, None]))

    def whiten(self, descent: Array) -> Array:
        """Pᴴ `descent`, for the whitener P. Its norm is about ‖A(x - x*)‖."""
        return adjoint(dot(adjoint(descent), self.factor.whitener.astype(descent.dtype)))

    def color(self, whitened: Array) -> Array:
        """P `whitened`."""
        return dot(self.factor.whitener.astype(whitened.dtype), whitened)

    def size(self, x: Array) -> Array:
        """‖x‖ in the coordinates where the columns of A have unit norm."""
        return jnp.sqrt(squared_norms(rescale(x, self.factor.norms[:, None])))


class Correction(NamedTuple):
    """The outcome of `conjugate_gradients`.

    Attributes:
        step: The solution, of shape (d, r).
        active: Which columns are still short of their goal.
        iterations: The number of reads of A.
        flattest: The smallest Rayleigh quotient of PᴴHP that was met.
    """

    step: Array
    active: Array
    iterations: Array
    flattest: Array


def conjugate_gradients(
    system: NormalEquations, whitened: Array, goal: Callable[[Array], Array], limit: Array | int
) -> Correction:
    """Solves H step = g, given Pᴴg, until each column's whitened residual is `goal(step)` or less.

    The residual is only ever updated, never recomputed from A. Recomputing it would feed fresh
    rounding errors through the preconditioner at each step, and lose backward stability.
    """
    unit = binary_scale(largest(whitened))

    def short(step: Array, squares: Array) -> Array:
        return jnp.sqrt(squares) * unit > goal(rescale(step, unit))

    def advance(carry: tuple[Correction, Array, Array]) -> tuple[Correction, Array, Array]:
        (step, active, count, flattest), residual, direction = carry
        direction = jnp.where(active[None], direction, 0)
        move = system.color(direction)
        descent, curvature = system.descent(move, None)
        curvature = jnp.where(active, curvature + system.penalty(move), 1)
        quotients = jnp.where(active, curvature / squared_norms(direction), 1)
        before = squared_norms(residual)
        step = step + rescale(move, before / curvature)
        residual = residual + rescale(system.whiten(descent), before / curvature)
        after = squared_norms(residual)
        flattest = jnp.minimum(flattest, jnp.min(quotients, initial=1))
        state = Correction(step, active & short(step, after), count + 1, flattest)
        return state, residual, residual + rescale(direction, after / before)

    residual, zero = rescale(whitened, 1 / unit), jnp.zeros_like(whitened)
    active = short(zero, squared_norms(residual))
    start = Correction(zero, active, jnp.int32(0), jnp.ones((), unit.dtype))
    end, _, _ = iterate(
        lambda carry: jnp.any(carry[0].active) & (carry[0].iterations < limit),
        advance,
        (start, residual, residual),
        (system, whitened),
    )
    return end._replace(step=rescale(end.step, unit))


def solve_normal_equations(system: NormalEquations, C: Array) -> Array:
    """H⁺C in unscaled coordinates, to working precision. NaN where that was not reached."""
    inverse = 1 / system.factor.scale[:, None]
    whitened = system.whiten(rescale(C, inverse))
    goal = jnp.finfo(C.dtype).eps * norm(whitened)
    result = conjugate_gradients(system, whitened, lambda _: goal, MAX_ITERATIONS)
    failed = result.active | ~jnp.isfinite(goal)
    return jnp.where(failed[None], jnp.nan, rescale(result.step, inverse))
