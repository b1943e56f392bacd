"""Solves a sketched model around the current point, again and again, until it is optimal.

The gradient is the sketch's or, to refine, that of A itself. That is the iterative Hessian sketch,
here with a line search and with damping, so that it converges for any m. A sketch costs several
reads of A and a gradient only one, so each sketch is kept for as long as it serves.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import nonzero, rescale, scale_rows
from jaxsketch.kernels.control import unless
from jaxsketch.linalg.rounding import epsilon
from jaxsketch.sketches.family import Family, draw
from jaxsketch.solvers.convex.newton import newton_step
from jaxsketch.solvers.convex.proximal import (
    Frame,
    Hessian,
    Minimum,
    Term,
    inner,
    length,
    minimize,
    select,
)
from jaxsketch.solvers.problem import Problem

# A round of refinement gains little more than a digit, so its own solve can be rough.
_ROUGH = 1e-2
# A line search that keeps less than this much of a step calls for more damping.
_SHORT_STEP = 0.1
# A round that leaves more than this share of the slope calls for a fresh sketch.
_POOR_GAIN = 0.5
# In a valley the slope understates the distance. Rounds go on while a Newton step is longer than
# this many times `tol`, unless the last one left more than a share of it.
_VALLEY, _STALLED = 10, 0.8


class Options(NamedTuple):
    """The static options of a solve. `fresh` is the family to refine with, if any."""

    fresh: Family | None
    tol: float
    max_iterations: int
    max_rounds: int


class Round(NamedTuple):
    """What a round found, and where the next one starts.

    Attributes:
        found: The minimum of the model.
        slope: A subgradient of the objective there.
        residual_norm: The norm of the residual there.
        center: The point around which the next model is built.
        gradient: That of half the loss at `center`.
        guess: From where to minimise the next model.
        decrement: The length of a Newton step from `found`, in the Hessian's norm, if known.
        damping: That of the next model.
        met: Whether the slope is within the tolerance.
        done: Whether another round would gain nothing either.
    """

    found: Minimum
    slope: Array
    residual_norm: Array
    center: Array
    gradient: Array
    guess: Array
    decrement: Array
    damping: Array
    met: Array
    done: Array


class _Loop(NamedTuple):
    last: Round
    hessian: Hessian
    serves: Array
    rounds: Array
    iterations: Array


def iterate(
    key: Array,
    small: Problem,
    problem: Problem,
    term: Term,
    frame: Frame,
    start: Array,
    options: Options,
) -> tuple[Round, Array]:
    """The last round and the count of FISTA's iterations. `small` is the sketch, in the frame."""
    X, family = small.A._formed(), options.fresh
    on_sketch = functools.partial(_on_sketch, small)
    evaluate = on_sketch if family is None else functools.partial(_on_all, problem, frame)
    # A tall sketch's own solution is a better start than a step with the exact gradient.
    leaps = family is None or len(X) >= 4 * X.shape[1]

    def redrawn(index: Array, damping: Array) -> Hessian:
        assert family is not None
        S = draw(family, jax.random.fold_in(key, index), len(X), problem.A, problem.row_scale)
        SA = problem.matrix._sketched(S, problem.row_scale).astype(X.dtype)
        return Hessian.of(rescale(SA, 1 / frame.scale.T), damping)

    def advance(loop: _Loop) -> _Loop:
        old, index = loop.last, loop.rounds
        hessian = dataclasses.replace(loop.hessian, damping=old.damping)
        goal = options.tol * old.residual_norm / 2
        if family is not None:
            hessian = unless(loop.serves, hessian, lambda: redrawn(index, old.damping))
            goal = jnp.maximum(goal, _ROUGH * length(old.slope))
        found, count = minimize(
            hessian, old.center, old.gradient, old.guess, term, frame, goal, options.max_iterations
        )
        new = _judged(old, found, *evaluate(found.u), hessian, term, frame, options.tol)
        new = new._replace(met=new.met & (index > 0), done=new.done & (index > 0))
        if family is not None:
            new = select((index == 0) & leaps, new, _line_search(old, new, hessian))
        new = select(old.done, old, new)
        gained = new.met | (length(new.slope) <= _POOR_GAIN * length(old.slope))
        return _Loop(new, hessian, jnp.all(gained), index + 1, loop.iterations + count)

    def unfinished(loop: _Loop) -> Array:
        last = loop.last
        # Another round on the same sketch would fail as the last one did, unless Newton helps it.
        hopeful = last.found.converged | (last.decrement > 0) | (family is not None)
        hopeful &= jnp.isfinite(length(last.slope))
        return (loop.rounds == 0) | (
            (loop.rounds < options.max_rounds) & jnp.any(hopeful & ~last.done)
        )

    # With few rows the model is flat in directions where the true gradient is not zero.
    damping = jnp.full_like(frame.unit, family is not None and len(X) < 2 * X.shape[1])
    first = _first_round(start, *(on_sketch if leaps else evaluate)(start), damping)
    loop = _Loop(first, Hessian.of(X, damping), jnp.array(True), jnp.int32(0), jnp.int32(0))
    loop = jax.lax.while_loop(unfinished, advance, loop)
    return loop.last, loop.iterations


def _on_sketch(small: Problem, u: Array) -> tuple[Array, Array]:
    """The gradient of half the loss, and the norm of the residual."""
    residuals = small.residuals(u)
    return small.correlations(residuals), length(residuals)


def _on_all(problem: Problem, frame: Frame, u: Array) -> tuple[Array, Array]:
    """`_on_sketch` for the full problem, in one read of A."""
    problem = problem.compressed()
    x, B = rescale(u, 1 / frame.scale), rescale(problem.B.astype(u.dtype), 1 / frame.unit)
    sums, squares = problem.matrix._normal_residual(x, B, problem.weights)
    return scale_rows(sums, -1 / frame.scale[:, 0]), jnp.sqrt(squares.real)[None]


def _first_round(start: Array, gradient: Array, residual_norm: Array, damping: Array) -> Round:
    zero, no = jnp.zeros_like(damping), jnp.zeros(damping.shape, bool)
    found = Minimum(start, start, jnp.ones(start.shape, zero.dtype), zero, zero.astype(jnp.int32))
    return Round(
        found, gradient, residual_norm, start, gradient, start, zero + jnp.inf, damping, no, no
    )


def _judged(
    old: Round,
    found: Minimum,
    gradient: Array,
    residual_norm: Array,
    hessian: Hessian,
    term: Term,
    frame: Frame,
    tol: float,
) -> Round:
    """The round that ended at `found`, where the loss has this gradient and residual."""
    slope = gradient + term.subgradient(found.u, found.normal, frame)
    # Until a step has been accepted, `found.normal` means nothing.
    met = (length(slope) <= tol * residual_norm + found.floor) & (found.confirmations > 0)
    # While gradient steps make headway, a factorisation is not worth its cost.
    headway = jnp.all(found.converged & ~met & (length(slope) <= _POOR_GAIN * length(old.slope)))
    skipped = jnp.zeros_like(slope), jnp.full_like(residual_norm, jnp.inf)
    step, decrement = unless(
        headway, skipped, lambda: newton_step(hessian, found, slope, term, frame)
    )
    settled = decrement <= _VALLEY * tol * residual_norm + epsilon(slope.dtype)
    done = met & (settled | (decrement > _STALLED * old.decrement))
    next_model = found.u, gradient, found.u + step, decrement, old.damping
    return Round(found, slope, residual_norm, *next_model, met, done)


def _line_search(old: Round, new: Round, hessian: Hessian) -> Round:
    """Moves the center as far towards the model's minimum as surely lowers the true objective."""
    move, change = new.center - old.center, new.gradient - old.gradient
    expected, actual = inner(move, hessian.multiply(move)), inner(move, change)
    step = jnp.where(actual > expected, jnp.maximum(expected, 0) / nonzero(actual), 1)
    return new._replace(
        center=jnp.where(step == 1, new.center, old.center + rescale(move, step)),
        gradient=new.gradient - rescale(change, 1 - step),
        damping=jnp.where(step < _SHORT_STEP, jnp.maximum(4 * old.damping, 1e-3), old.damping / 4),
    )
