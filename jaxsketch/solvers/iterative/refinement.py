"""Iterative refinement around conjugate gradients, which makes them backward stable.

This is the scheme of Epperly, Meier and Nakatsukasa, "Fast randomized least-squares solvers can be
just as accurate and stable as classical direct solvers", with as many cycles as a problem needs.
A preconditioner made from A itself is so close that a cycle can do without conjugate gradients.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import abs2, norm
from jaxsketch.solvers.iterative.backward_error import (
    Iterate,
    evaluate,
    karlson_walden,
    rounding_slack,
)
from jaxsketch.solvers.iterative.conjugate_gradients import (
    MAX_ITERATIONS,
    NormalEquations,
    conjugate_gradients,
    iterate,
)

# A cycle gains a factor of about eps × condition, which is below 1/40 for every accepted matrix.
MAX_CYCLES = 12
# A backward error of this many epsilons counts as converged.
STABLE = 8
# Cycles go on until the error is this multiple of the rounding floor, or stops falling.
_NEAR_FLOOR = 1
# Until this many cycles have run, only half an epsilon counts as having stopped falling.
_TRIES = 6
# Within a cycle, the error ‖A(x - x*)‖ is taken down to this many epsilons of ‖x‖.
_GOAL = 0.5
# A plain step, x += P Pᴴ descent, must gain this factor, or conjugate gradients take over...
_PLAIN_GAIN = 100
# ...as they do once this many cycles have ended short of the rounding floor.
_PLAIN_CYCLES = 2
# Bounds allow for a sketch that doubles the norm of some vector in the range of A.
STRETCH = 4


class Refined(NamedTuple):
    """The state of the refinement, for each right-hand side where it has a column or entry.

    Attributes:
        point: The current solution.
        backward_error: Its estimated backward error.
        done: Whether it is accurate enough, or is not finite.
        stretch: By how much ‖A(x - x*)‖ can exceed the whitened descent.
        step: The correction that is to be added to the solution.
        plain: Whether plain steps still serve.
        iterations: The plain steps and those of conjugate gradients so far.
        cycles: The cycles so far, each of which ends with an estimate of the backward error.
    """

    point: Iterate
    backward_error: Array
    done: Array
    stretch: Array
    step: Array
    plain: Array
    iterations: Array
    cycles: Array

    def slack(self, system: NormalEquations) -> Array:
        """A bound on ‖A(x - x*)‖."""
        return self.stretch * norm(self.point.whitened) + rounding_slack(system, self.point)


def allowed_slack(system: NormalEquations, atol: Array) -> Array:
    """The largest ‖A(x - x*)‖ that keeps every unscaled coefficient within `atol`."""
    factor = system.factor
    return atol / jnp.max(jnp.sqrt(jnp.sum(abs2(factor.whitener), axis=1)) / factor.scale)


def refine(
    system: NormalEquations, B: Array, target: Array, x: Array, allowed: Array | None, close: Array
) -> Refined:
    """Improves x until it is backward stable, or until its slack is below `allowed`.

    Args:
        system: The problem's matrix.
        B: The right-hand sides, of moderate size.
        target: Their weighted norms.
        x: The first guess, in scaled coordinates.
        allowed: A slack for each right-hand side, or `None`.
        close: Whether the preconditioner was made from A itself, and not from a sketch.
    """

    def advance(carry: tuple[Refined, Array]) -> tuple[Refined, Array]:
        state, first = carry
        point = evaluate(system, state.point.x + state.step, B, target)
        error, floor = norm(point.whitened), rounding_slack(system, point)
        enough = jnp.zeros_like(floor) if allowed is None else (allowed - floor) / state.stretch
        far = error > jnp.maximum(floor, enough)
        slow = ~first & jnp.any(far & (error * _PLAIN_GAIN > norm(state.point.whitened)))
        plain = state.plain & ~slow & (state.cycles < _PLAIN_CYCLES)
        state = state._replace(point=point, plain=plain)
        # The estimate costs a factorisation, so it waits until the end may be near.
        wait = first | (plain & jnp.any(far))
        state = jax.lax.cond(wait, lambda: state, lambda: _judge(system, state, error <= enough))
        return _correct(system, state, enough), jnp.zeros_like(first)

    zero, none = jnp.zeros_like(x), jnp.int32(0)
    start = Refined(
        Iterate(x, zero, target, target, target),
        jnp.full_like(target, jnp.inf),
        jnp.zeros(target.shape, bool),
        jnp.array(STRETCH, target.dtype),
        zero,
        close,
        none,
        none,
    )
    inputs = system, B, allowed
    return iterate(lambda c: ~jnp.all(c[0].done), advance, (start, jnp.array(True)), inputs)[0]


def _judge(system: NormalEquations, state: Refined, within_slack: Array) -> Refined:
    """Ends a cycle: estimates the backward error, and decides which right-hand sides are done."""
    eps, cycles = jnp.finfo(state.step.dtype).eps, state.cycles + 1
    error, excess = karlson_walden(system, state.point)
    # Each cycle leaves errors of random size, so a poor one gets a few more tries.
    acceptable = jnp.where(cycles <= _TRIES, eps / 2, STABLE * eps)
    stalled = (error <= acceptable) & (error > state.backward_error / 2)
    exhausted = (cycles >= MAX_CYCLES) | (state.iterations >= MAX_ITERATIONS)
    done = state.done | ~(excess > _NEAR_FLOOR) | stalled | within_slack | exhausted
    return state._replace(backward_error=error, done=done, cycles=cycles)


def _correct(system: NormalEquations, state: Refined, enough: Array) -> Refined:
    """Finds the next step. A whitened descent of norm `enough` would satisfy the caller."""
    eps, point = jnp.finfo(state.step.dtype).eps, state.point
    # Products with H are no more accurate than this, so going further would gain nothing.
    goal = jnp.maximum(eps * system.factor.condition / 8 * norm(point.whitened), enough / 1.1)
    goal = jnp.where(state.done | state.plain, jnp.inf, goal)
    correction = conjugate_gradients(
        system,
        point.whitened,
        lambda step: jnp.maximum(goal, _GOAL * eps * system.size(point.x + step)),
        MAX_ITERATIONS - state.iterations,
    )
    plain = state.plain & ~state.done
    return state._replace(
        stretch=jnp.maximum(state.stretch, 2 / correction.flattest),
        step=jnp.where(plain[None], system.color(point.whitened), correction.step),
        iterations=state.iterations + correction.iterations + jnp.any(plain).astype(jnp.int32),
    )
