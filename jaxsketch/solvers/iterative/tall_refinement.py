"""Iterative refinement around conjugate gradients, which makes them backward stable.

This is the scheme of Epperly, Meier and Nakatsukasa, "Fast randomized least-squares solvers can be
just as accurate and stable as classical direct solvers", with as many cycles as a problem needs.
A preconditioner made from A itself is so close that a cycle can do without conjugate gradients.
"""

from typing import NamedTuple

import numpy as np

from jaxsketch._core.arithmetic import norm, squared_norms
from jaxsketch._core.arrays import Array, namespace
from jaxsketch.kernels.control import cond
from jaxsketch.linalg.normal_equations import Iterate, NormalEquations
from jaxsketch.linalg.refinement import Request, Tally, refine
from jaxsketch.linalg.rounding import epsilon
from jaxsketch.solvers.iterative.backward_error import STABLE, karlson_walden

# Until this many estimates of the backward error, only half an epsilon counts as having stalled.
_TRIES = 6
# Within a cycle, the error ‖A(x - x*)‖ is taken down to this many epsilons of ‖x‖.
_GOAL = 0.5
# A plain step, x += P Pᴴ descent, must gain this factor, or conjugate gradients take over...
_PLAIN_GAIN = 100
# ...as they do once this many estimates have fallen short of the rounding floor.
_PLAIN_TRIES = 2


class Refined(NamedTuple):
    """The outcome, for each right-hand side where it has a column or entry.

    Attributes:
        point: The solution.
        backward_error: Its estimated backward error.
        slack: A bound on ‖A(x - x*)‖.
        iterations: The plain steps and those of conjugate gradients.
    """

    point: Iterate
    backward_error: Array
    slack: Array
    iterations: Array


class _State(NamedTuple):
    point: Iterate
    backward_error: Array
    done: Array
    plain: Array  # Whether plain steps still serve.
    estimates: Array  # How many of the backward error there have been.


def allowed_slack(system: NormalEquations, atol: Array) -> Array:
    """The largest ‖A(x - x*)‖ that keeps every unscaled coefficient within `atol`."""
    return atol / (squared_norms(system.factor.whitener, 1) ** 0.5 / system.factor.scale).max()


def refine_tall(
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
    xp, eps = namespace(x), epsilon(x.dtype)

    def measure(last: _State, tally: Tally) -> tuple[_State, Request]:
        point, first = system.evaluate(last.point.x, B, target), tally.cycles == 0
        error, floor = norm(point.whitened), system.rounding_slack(point)
        enough = xp.zeros_like(floor) if allowed is None else (allowed - floor) / tally.stretch
        far = error > xp.maximum(floor, enough)
        slow = ~first & (far & (error * _PLAIN_GAIN > norm(last.point.whitened))).any()
        state = last._replace(
            point=point, plain=last.plain & ~slow & (last.estimates < _PLAIN_TRIES)
        )
        # The estimate costs a factorisation, so it waits until the end may be near.
        wait = (first | (state.plain & far.any())) & ~tally.exhausted
        state = cond(wait, lambda: state, lambda: _judge(system, state, error <= enough))
        # Products with H are no more accurate than this, so going further would gain nothing.
        least = xp.maximum(eps * system.factor.condition / 8 * error, enough / 1.1)

        def goal(step: Array) -> Array:
            return xp.maximum(least, _GOAL * eps * system.size(point.x + step))

        return state, Request(point.whitened, state.done, goal, state.plain)

    def apply(state: _State, step: Array) -> _State:
        return state._replace(point=state.point._replace(x=state.point.x + step))

    point = Iterate(x, xp.zeros_like(x), target, target, target)
    unknown, none = xp.full_like(target, np.inf), xp.zeros((), np.int32)
    start = _State(point, unknown, xp.zeros(target.shape, bool), close, none)
    end, tally = refine(system, measure, apply, start, (B, allowed))
    slack = tally.stretch * norm(end.point.whitened) + system.rounding_slack(end.point)
    return Refined(end.point, end.backward_error, slack, tally.iterations)


def _judge(system: NormalEquations, state: _State, within_slack: Array) -> _State:
    """Estimates the backward error, and decides which right-hand sides are done."""
    eps, estimates = epsilon(state.point.x.dtype), state.estimates + 1
    error, excess = karlson_walden(system, state.point)
    # Each cycle leaves errors of random size, so a poor one gets a few more tries.
    acceptable = (error <= eps / 2) | ((error <= STABLE * eps) & (estimates > _TRIES))
    stalled = acceptable & (error > state.backward_error / 2)
    done = state.done | ~(excess > 1) | stalled | within_slack
    return state._replace(backward_error=error, done=done, estimates=estimates)
