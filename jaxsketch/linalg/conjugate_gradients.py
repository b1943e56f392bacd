"""Preconditioned conjugate gradients on the normal equations of a tall matrix."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsketch._core.arithmetic import (
    binary_scale,
    largest,
    nan_unless,
    norm,
    rescale,
    scale_rows,
    squared_norms,
)
from jaxsketch._core.arrays import Array, namespace
from jaxsketch.kernels.control import while_loop
from jaxsketch.linalg.normal_equations import NormalEquations
from jaxsketch.linalg.rounding import epsilon

# Enough for 16 digits from a sketch of 1.5 d rows. The default sketch needs 10 to 50.
MAX_ITERATIONS = 300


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
    xp, unit = namespace(whitened), binary_scale(largest(whitened))

    def short(step: Array, squares: Array) -> Array:
        return xp.sqrt(squares) * unit > goal(rescale(step, unit))

    def advance(carry: tuple[Correction, Array, Array]) -> tuple[Correction, Array, Array]:
        (step, active, count, flattest), residual, direction = carry
        direction = xp.where(active[None], direction, 0)
        move = system.step_for(direction)
        descent, curvature = system.descent(move, None)
        curvature = xp.where(active, curvature + system.penalty(move), 1)
        quotients = curvature / xp.where(active, squared_norms(direction), 1)
        before = xp.where(active, squared_norms(residual), 1)
        step = step + rescale(move, before / curvature)
        residual = residual + rescale(system.whiten(descent), before / curvature)
        after = squared_norms(residual)
        flattest = xp.minimum(flattest, quotients.min(initial=1))
        state = Correction(step, active & short(step, after), count + 1, flattest)
        return state, residual, residual + rescale(direction, after / before)

    residual, zero = rescale(whitened, 1 / unit), xp.zeros_like(whitened)
    active = short(zero, squared_norms(residual))
    start = Correction(zero, active, xp.zeros((), np.int32), xp.ones((), unit.dtype))
    end, _, _ = while_loop(
        lambda carry: carry[0].active.any() & (carry[0].iterations < limit),
        advance,
        (start, residual, residual),
        (system, whitened),
    )
    return end._replace(step=rescale(end.step, unit))


def solve_normal_equations(system: NormalEquations, C: Array) -> Array:
    """H⁺C in unscaled coordinates, to working precision. NaN where that was not reached."""
    inverse = 1 / system.factor.scale
    whitened = system.whiten(scale_rows(C, inverse))
    goal = epsilon(C.dtype) * norm(whitened)
    result = conjugate_gradients(system, whitened, lambda _: goal, MAX_ITERATIONS)
    return nan_unless((~result.active & (goal < np.inf))[None], scale_rows(result.step, inverse))
