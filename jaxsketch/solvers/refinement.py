"""Iterative refinement around conjugate gradients, which makes them backward stable.

This is the scheme of Epperly, Meier and Nakatsukasa, "Fast randomized least-squares solvers can be
just as accurate and stable as classical direct solvers", with as many cycles as a problem needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch._linalg import abs2, norm
from jaxsketch.solvers.backward_error import Iterate, evaluate, karlson_walden, rounding_slack
from jaxsketch.solvers.conjugate_gradients import (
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
# Bounds allow for a sketch that doubles the norm of some vector in the range of A.
STRETCH = 4


class Refined(NamedTuple):
    """The state of the refinement, for each right-hand side where it has a column or entry.

    Attributes:
        point: The current solution.
        backward_error: Its estimated backward error.
        done: Whether it is accurate enough, or is not finite.
        stretch: By how much ‖A(x - x*)‖ can exceed the whitened descent.
        iterations: The steps of conjugate gradients so far.
        cycles: The cycles so far.
    """

    point: Iterate
    backward_error: Array
    done: Array
    stretch: Array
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
    system: NormalEquations, B: Array, target: Array, x: Array, allowed: Array | None
) -> Refined:
    """Improves x until it is backward stable, or until its slack is below `allowed`.

    Args:
        system: The problem's matrix.
        B: The right-hand sides, of moderate size.
        target: Their weighted norms.
        x: The first guess, in scaled coordinates.
        allowed: A slack for each right-hand side, or `None`.
    """
    eps = jnp.finfo(B.dtype).eps

    def cycle(state: Refined) -> Refined:
        point = state.point
        # Products with H are no more accurate than this, so going further would gain nothing.
        goal = eps * system.factor.condition / 8 * norm(point.whitened)
        if allowed is not None:
            goal = jnp.maximum(
                goal, (allowed - rounding_slack(system, point)) / state.stretch / 1.1
            )
        goal = jnp.where(state.done, jnp.inf, goal)
        correction = conjugate_gradients(
            system,
            point.whitened,
            lambda step: jnp.maximum(goal, _GOAL * eps * system.size(point.x + step)),
            MAX_ITERATIONS - state.iterations,
        )
        point = evaluate(system, point.x + correction.step, B, target)
        error, excess = karlson_walden(system, point)
        # Each cycle leaves errors of random size, so a poor one gets a few more tries.
        acceptable = jnp.where(state.cycles < _TRIES, eps / 2, STABLE * eps)
        stalled = (error <= acceptable) & (error > state.backward_error / 2)
        state = Refined(
            point,
            error,
            state.done | ~(excess > _NEAR_FLOOR) | stalled,
            jnp.maximum(state.stretch, 2 / correction.flattest),
            state.iterations + correction.iterations,
            state.cycles + 1,
        )
        if allowed is None:
            return state
        return state._replace(done=state.done | (state.slack(system) <= allowed))

    def unfinished(state: Refined) -> Array:
        within = (state.cycles < MAX_CYCLES) & (state.iterations < MAX_ITERATIONS)
        return within & ~jnp.all(state.done)

    start = Refined(
        evaluate(system, x, B, target),
        jnp.full_like(target, jnp.inf),
        jnp.zeros(target.shape, bool),
        jnp.array(STRETCH, target.dtype),
        jnp.int32(0),
        jnp.int32(0),
    )
    return iterate(unfinished, cycle, start, (system, B, allowed))
