"""Iterative refinement: measure what is left to do, solve for a correction, apply it, and repeat.

Tall, wide and sketched problems differ only in how they measure and apply.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxsketch._core.arrays import Array, namespace
from jaxsketch.kernels.control import while_loop
from jaxsketch.linalg.conjugate_gradients import MAX_ITERATIONS, conjugate_gradients
from jaxsketch.linalg.normal_equations import NormalEquations

# A cycle gains a factor of about eps × condition, which is below 1/40 for every accepted matrix.
_MAX_CYCLES = 16
# Bounds allow for a sketch that doubles the norm of some vector in the range of A.
STRETCH = 4

State = TypeVar("State")


class Tally(NamedTuple):
    """The work so far.

    Attributes:
        cycles: The measurements before this one.
        iterations: The plain steps and those of conjugate gradients.
        stretch: By how much ‖A(x - x*)‖ can exceed the whitened descent.
    """

    cycles: Array
    iterations: Array
    stretch: Array

    @property
    def exhausted(self) -> Array:
        """Whether this is the last measurement."""
        return (self.cycles >= _MAX_CYCLES) | (self.iterations >= MAX_ITERATIONS)


class Request(NamedTuple):
    """What a measurement asks for.

    Attributes:
        whitened: The whitened right-hand side of the correction's normal equations.
        done: For each column, whether it needs no correction.
        goal: The goal of conjugate gradients. `None` stands for plain steps throughout, for a
            preconditioner that was made from the matrix itself.
        plain: Whether a plain step, P `whitened`, serves this time.
    """

    whitened: Array
    done: Array
    goal: Callable[[Array], Array] | None = None
    plain: Array = np.False_


def refine(
    system: NormalEquations,
    measure: Callable[[State, Tally], tuple[State, Request]],
    apply: Callable[[State, Array], State],
    state: State,
    inputs: Any,
) -> tuple[State, Tally]:
    """Refines `state` until a measurement finds it done. `inputs` holds what the functions read."""
    xp = namespace(system.factor.scale)

    def cycle(carry: tuple[State, Tally, Array]) -> tuple[State, Tally, Array]:
        state, tally, _ = carry
        state, request = measure(state, tally)
        request = request._replace(done=request.done | tally.exhausted)
        step, tally = _correction(system, request, tally)
        return apply(state, step), tally._replace(cycles=tally.cycles + 1), request.done.all()

    none, stretch = xp.zeros((), np.int32), xp.asarray(STRETCH, system.factor.scale.dtype)
    start = state, Tally(none, none, stretch), xp.zeros((), bool)
    return while_loop(lambda carry: ~carry[2], cycle, start, (system, inputs))[:2]


def _correction(system: NormalEquations, request: Request, tally: Tally) -> tuple[Array, Tally]:
    xp, (whitened, done, goal, plain) = namespace(request.whitened), request
    plain = ~done if goal is None else plain & ~done
    step = xp.where(plain[None], system.step_for(whitened), 0)
    tally = tally._replace(iterations=tally.iterations + plain.any().astype(np.int32))
    if goal is None or (xp is np and (done | plain).all()):
        return step, tally
    found = conjugate_gradients(
        system,
        whitened,
        lambda step: xp.where(done | plain, np.inf, goal(step)),
        MAX_ITERATIONS - tally.iterations,
    )
    stretch = xp.maximum(tally.stretch, 2 / found.flattest)
    return step + found.step, Tally(tally.cycles, tally.iterations + found.iterations, stretch)
