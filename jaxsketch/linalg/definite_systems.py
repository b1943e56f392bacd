"""Preconditioned conjugate gradients for a positive definite matrix that is known by its products.

Each column of the right-hand side is its own system, and all share the products. The matrix and
the preconditioner should have norms of about one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsketch._core.arithmetic import (
    binary_scale,
    conj,
    largest,
    nonzero,
    norm,
    rescale,
    squared_norms,
)
from jaxsketch._core.arrays import Array, namespace
from jaxsketch.kernels.control import while_loop
from jaxsketch.linalg.rounding import epsilon

Product: TypeAlias = Callable[[Array], Array]


class DefiniteSystem(NamedTuple):
    """A Hermitian matrix with its preconditioner.

    Attributes:
        multiply: Its product with a matrix of shape (n, r).
        precondition: The same for a positive definite matrix near a multiple of its inverse.
        flat: A column stops at a direction whose Rayleigh quotient is no larger than this.
        inputs: The arrays that the two functions read.
    """

    multiply: Product
    precondition: Product
    flat: Array | float = 0.0
    inputs: Any = ()


class Progress(NamedTuple):
    """How far the columns have come.

    Attributes:
        x: Shape (n, r).
        residual: Shape (n, r).
        active: Which columns would go on.
        flattest: For each column, the smallest Rayleigh quotient among its directions.
        iterations: The number of steps, each of which is one product.
    """

    x: Array
    residual: Array
    active: Array
    flattest: Array
    iterations: Array


def _inner(X: Array, Y: Array) -> Array:
    return (conj(X) * Y).real.sum(axis=0)


def _at_zero(B: Array, goal: Array) -> Progress:
    xp, sizes = namespace(B), norm(B)
    return Progress(
        xp.zeros_like(B), B, sizes > goal, xp.full_like(sizes, np.inf), xp.zeros((), np.int32)
    )


def iterate(system: DefiniteSystem, B: Array, goal: Array, limit: Array | int) -> Progress:
    """Runs from zero until each column's updated residual has a norm of `goal` or less."""
    xp, unit = namespace(B), binary_scale(largest(B))
    B = rescale(B, 1 / unit)
    goal = xp.maximum(goal / unit, epsilon(B.dtype) * norm(B))

    def step(carry: tuple[Progress, Array, Array]) -> tuple[Progress, Array, Array]:
        (x, residual, active, flattest, count), direction, before = carry
        preconditioned = system.precondition(residual)
        energy = _inner(residual, preconditioned)
        direction = preconditioned + rescale(direction, energy / nonzero(before))
        direction = xp.where(active[None], direction, 0)
        image = system.multiply(direction)
        curvature = _inner(direction, image)
        quotient = xp.where(active, curvature / nonzero(squared_norms(direction)), np.inf)
        active = active & (quotient > system.flat)
        length = xp.where(active, energy / xp.where(active, curvature, 1), 0)
        x, residual = x + rescale(direction, length), residual - rescale(image, length)
        active = active & (squared_norms(residual) > goal**2)
        state = Progress(x, residual, active, xp.minimum(flattest, quotient), count + 1)
        return state, direction, energy

    end = while_loop(
        lambda carry: carry[0].active.any() & (carry[0].iterations < limit),
        step,
        (_at_zero(B, goal), xp.zeros_like(B), xp.ones_like(goal)),
        (system.inputs, B),
    )[0]
    return end._replace(x=rescale(end.x, unit), residual=rescale(end.residual, unit))


def solve(system: DefiniteSystem, B: Array, goal: Array, limit: Array | int) -> Progress:
    """Like `iterate`, for the true residual. It starts again from there while that halves it."""
    xp = namespace(B)

    def cycle(state: Progress) -> Progress:
        first = state.iterations == 0
        aim = xp.where(state.active, xp.where(first, goal, goal / 4), np.inf)
        found = iterate(system, state.residual, aim, limit - state.iterations)
        x = state.x + found.x
        residual = B - system.multiply(x)
        before, after = xp.where(first, np.inf, norm(state.residual)), norm(residual)
        x, residual = (
            xp.where((after > before)[None], old, new)
            for old, new in ((state.x, x), (state.residual, residual))
        )
        flattest = xp.minimum(state.flattest, found.flattest)
        active = state.active & (after > goal) & (after < before / 2) & (flattest > system.flat)
        count = state.iterations + xp.maximum(found.iterations, 1)
        return Progress(x, residual, active, flattest, count)

    return while_loop(
        lambda state: state.active.any() & (state.iterations < limit),
        cycle,
        _at_zero(B, goal),
        (system.inputs, B),
    )


def linear_solve(multiply: Product, B: Array, inverse: Product) -> Array:
    """`inverse(B)` for a Hermitian matrix, in a form that JAX can transpose and differentiate."""
    if B.dtype.kind != "c":
        return jax.lax.custom_linear_solve(multiply, B, lambda _, Y: inverse(Y), symmetric=True)
    return jax.lax.custom_linear_solve(
        multiply, B, lambda _, Y: inverse(Y), lambda _, Y: conj(inverse(conj(Y)))
    )
