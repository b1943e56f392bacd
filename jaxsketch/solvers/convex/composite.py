"""Sketched least squares with a convex constraint or penalty: what those solvers share."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import adjoint, binary_scale, dot, norm, rescale
from jaxsketch._core.checks import as_key, probability, static_int
from jaxsketch._core.dtypes import real_dtype
from jaxsketch._core.status import Status
from jaxsketch.kernels import lapack
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.linalg.cholesky_qr import factorize
from jaxsketch.linalg.factorization import Factorization
from jaxsketch.linalg.rounding import rank_cutoff
from jaxsketch.operators.dense import Dense
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.default import family_for
from jaxsketch.sketches.family import Family, draw
from jaxsketch.solvers.convex.proximal import (
    Frame,
    Hessian,
    Minimum,
    Term,
    inner,
    length,
    minimize,
    select,
    with_implicit_derivatives,
)
from jaxsketch.solvers.error_bounds import ErrorModel
from jaxsketch.solvers.problem import Problem
from jaxsketch.solvers.rank import lost_rank
from jaxsketch.solvers.solution import Fit, Solution

# Rounds on one sketch. Each restarts from an accurate gradient, as iterative refinement does.
_ROUNDS = 4
# `ok` needs a certificate that the objective is within this share of its minimum.
_CERTIFIED_SHARE = 1e-3
# A round on a fresh sketch gains little more than a digit, so its own solve can be rough.
_ROUGH = 1e-2
# A line search that keeps less than this much of a step calls for more damping.
_SHORT_STEP = 0.1
# If A's residual is this many times the sketch's, the solution has fitted the sketch instead.
_OVERFITTED = 4
# The probability with which the estimate in `error_bound` may miss.
_DELTA = 0.01


class Options(NamedTuple):
    """The static options of a solve. `fresh` is the family to refine with, if any."""

    fresh: Family | None
    tol: float
    max_iterations: int
    max_rounds: int


def solve_composite(
    key: Array,
    problem: Problem,
    term: Term,
    *,
    m: int,
    sketch: Family | None,
    refine: bool,
    tol: float | None,
    max_iterations: int,
    max_sketches: int,
) -> Solution:
    """Checks the options that the solvers share, and solves."""
    key, m, sketch = as_key(key), static_int("m", m), family_for(problem.A, sketch)
    tol = float(jnp.finfo(problem.dtype).eps) ** 0.75 if tol is None else probability("tol", tol)
    max_iterations = static_int("max_iterations", max_iterations, maximum=2**31 - 1)
    max_sketches = static_int("max_sketches", max_sketches, minimum=2, maximum=2**31 - 1)
    if not isinstance(refine, bool):
        raise TypeError(f"refine must be True or False, and static, got {refine!r}.")
    S = draw(sketch, key, m, problem.A, problem.row_scale) if m < problem.A.shape[0] else None
    fresh = sketch if refine and S is not None else None
    options = Options(fresh, tol, max_iterations, _ROUNDS if fresh is None else max_sketches)
    return _solve(key, S, problem, term, options)


class _Round(NamedTuple):
    found: Minimum
    slope: Array  # A subgradient of the objective at `found.u`.
    residual_norm: Array
    center: Array
    gradient: Array
    damping: Array
    done: Array


@functools.partial(jax.jit, static_argnums=4)
@with_automatic_axes
def _solve(
    key: Array, S: Sketch | None, problem: Problem, term: Term, options: Options
) -> Solution:
    X, Y = problem.sketched(S)
    finite = jnp.all(jnp.isfinite(X)) & jnp.all(jnp.isfinite(Y)) & jnp.isfinite(term.strength())
    frame, start = jax.lax.stop_gradient(_frame(X, Y, term))
    X, Y = rescale(X, 1 / frame.scale.T), rescale(Y, 1 / frame.unit)
    small = Problem(Dense(X), Y, None, None)
    frozen = jax.lax.stop_gradient((small, problem))
    last, iterations = _iterate(key, *frozen, term, frame, start, options)
    target = _target(small, problem, frame, options)
    x = frame.to_x(with_implicit_derivatives(last.found, lambda u: target(u)[0], term, frame))
    residual_norm = norm(problem.compressed().residuals(x))

    (m, d), exact = X.shape, S is None or options.fresh is not None
    whitener, rank, factor = _whiten(jax.lax.stop_gradient(X), frame.scale[:, 0])
    # Its square bounds the distance of the objective from its minimum.
    distance = length(dot(adjoint(whitener), last.slope))
    if exact:
        lost = jnp.array(False)
    elif factor is not None and m >= 2 * d:
        lost = lost_rank(factor, problem.matrix, problem.weights)
    else:
        explained = _OVERFITTED * last.residual_norm + jnp.finfo(X.dtype).eps ** 0.25
        lost = jnp.any(residual_norm[None, :] / frame.unit > explained)
    converged = jnp.all(last.done)
    faults = {
        Status.NEGATIVE_WEIGHT: term.strength() < 0,
        Status.NON_FINITE: ~finite,
        Status.NOT_CONVERGED: ~converged,
        # Neither can be judged at a point that is not the minimum.
        Status.RANK_LOST: converged & lost,
        Status.ILL_CONDITIONED: (
            converged & ~lost & ~_is_certified(last, distance, whitener, term, frame)
        ),
    }

    distance += last.found.floor * jnp.linalg.norm(whitener)
    slack = distance if S is None else _slack(distance, last.residual_norm, m, d, exact)
    slack = jnp.where(rank == d, slack * frame.unit, jnp.inf)[0]
    errors = ErrorModel(whitener, frame.scale[:, 0], slack)
    fit = Fit(x, residual_norm, rank, errors, (faults,), iterations)
    return problem.solution(fit, m=m, guaranteed=S is None, exact=exact)


def _is_certified(
    last: _Round, distance: Array, whitener: Array, term: Term, frame: Frame
) -> Array:
    """Whether the objective is near its minimum. In a flat valley a small slope does not say so."""
    # A minimum of zero has no share, so a loss at rounding level counts too. But it must pin the
    # coefficients down: beside a few huge rows, all the others are at that level.
    pinned = ((1 + length(last.found.u)) / jnp.linalg.norm(whitener)) ** 2
    floor = jnp.minimum(jnp.finfo(distance.dtype).eps / _CERTIFIED_SHARE, pinned)
    loss = last.residual_norm**2 + floor
    by_term = term.certifies(last.slope, _CERTIFIED_SHARE, loss, frame)
    return jnp.all(by_term | (distance**2 <= _CERTIFIED_SHARE * loss))


def _frame(X: Array, Y: Array, term: Term) -> tuple[Frame, Array]:
    """The scaled coordinates, and in them the feasible point nearest to zero."""
    sizes = norm(X)[:, None]
    scale = binary_scale(jnp.where(sizes > 0, sizes, jnp.max(sizes)))
    ones = jnp.ones((X.shape[1], Y.shape[1]), real_dtype(X.dtype))
    start = term.prox(jnp.zeros_like(ones, X.dtype), ones, Frame(ones[:, :1], ones[:1]))
    frame = Frame(scale, binary_scale(jnp.maximum(norm(Y), norm(dot(X, start))))[None, :])
    return frame, frame.to_u(start)


def _target(
    small: Problem, problem: Problem, frame: Frame, options: Options
) -> Callable[[Array], tuple[Array, Array]]:
    """Maps u to the gradient of half the loss that is minimised, and to its residuals."""
    full = None if options.fresh is None else problem.compressed()

    def evaluate(u: Array) -> tuple[Array, Array]:
        if full is None:
            residuals = small.residuals(u)
            return small.correlations(residuals), residuals
        residuals = rescale(full.residuals(frame.to_x(u)), 1 / frame.unit)
        return rescale(full.correlations(residuals), 1 / frame.scale), residuals

    return evaluate


def _iterate(
    key: Array,
    small: Problem,
    problem: Problem,
    term: Term,
    frame: Frame,
    start: Array,
    options: Options,
) -> tuple[_Round, Array]:
    """Solves a sketched model around the current point, again and again, until it is optimal.

    The gradient is the sketch's or, with fresh sketches, that of A itself. That is the iterative
    Hessian sketch, here with a line search and with damping, so that it converges for any m.
    """
    X, refining = small.A._formed(), options.fresh is not None
    target = _target(small, problem, frame, options)
    first = Hessian.of(X)

    def hessian_of(index: Array) -> Hessian:
        if options.fresh is None:
            return first
        S = draw(
            options.fresh, jax.random.fold_in(key, index), len(X), problem.A, problem.row_scale
        )
        return Hessian.of(rescale(problem.sketched(S)[0], 1 / frame.scale.T))

    def advance(old: _Round, index: Array) -> tuple[_Round, Array]:
        hessian = hessian_of(index).damped(old.damping)
        goal = options.tol * old.residual_norm / 2
        if refining:
            goal = jnp.maximum(goal, _ROUGH * length(old.slope))
        found, count = minimize(
            hessian, old.center, old.gradient, term, frame, goal, options.max_iterations
        )
        gradient, residuals = target(found.u)
        slope, residual_norm = gradient + found.normal, length(residuals)
        done = (length(slope) <= options.tol * residual_norm + found.floor) & (index > 0)
        new = _Round(found, slope, residual_norm, found.u, gradient, old.damping, done)
        if refining:
            new = _line_search(old, new, hessian)
        return select(old.done, old, new), count

    def unfinished(carry: tuple[_Round, Array, Array]) -> Array:
        last, index, _ = carry
        # Another round on the same sketch would fail as the last one did.
        hopeful = jnp.isfinite(length(last.slope)) & (refining | last.found.converged)
        return (index == 0) | ((index < options.max_rounds) & jnp.any(hopeful & ~last.done))

    def body(carry: tuple[_Round, Array, Array]) -> tuple[_Round, Array, Array]:
        last, count = advance(*carry[:2])
        return last, carry[1] + 1, carry[2] + count

    gradient, residuals = target(start)
    zero = jnp.zeros_like(frame.unit)
    found = Minimum(start, start, jnp.ones(start.shape, zero.dtype), zero, zero.astype(jnp.int32))
    # With few rows the model is flat in directions where the true gradient is not zero.
    damping = zero + float(refining and len(X) < 2 * X.shape[1])
    state = _Round(found, gradient, length(residuals), start, gradient, damping, zero > 0)
    last, _, count = jax.lax.while_loop(unfinished, body, (state, jnp.int32(0), jnp.int32(0)))
    return last, count


def _line_search(old: _Round, new: _Round, hessian: Hessian) -> _Round:
    """Moves the center as far towards the model's minimum as surely lowers the true objective."""
    move, change = new.center - old.center, new.gradient - old.gradient
    expected, actual = inner(move, hessian.multiply(move)), inner(move, change)
    step = jnp.where(actual > expected, jnp.maximum(expected, 0) / actual, 1)
    return new._replace(
        center=jnp.where(step == 1, new.center, old.center + rescale(move, step)),
        gradient=new.gradient - rescale(change, 1 - step),
        damping=jnp.where(step < _SHORT_STEP, jnp.maximum(4 * old.damping, 1e-3), old.damping / 4),
    )


def _whiten(X: Array, scale: Array) -> tuple[Array, Array, Factorization | None]:
    """W with W Wᴴ = (XᴴX)⁺, the rank, and for a tall X its factorisation."""
    if len(X) >= X.shape[1]:
        factor = factorize(X, X[:, :0], scale, None)[0]
        return factor.whitener, factor.rank, factor
    _, s, Vh = lapack.svd(X)
    kept = s > rank_cutoff(s.dtype) * s[0]
    return rescale(adjoint(Vh), jnp.where(kept, 1 / s, 0)), jnp.sum(kept, dtype=jnp.int32), None


def _slack(distance: Array, residual_norm: Array, m: int, d: int, exact: bool) -> Array:
    """Estimates ‖A(x - x*)‖, from the distortion that a Gaussian sketch would have at most."""
    distortion = (math.sqrt(d + 1) + math.sqrt(2 * math.log(2 / _DELTA))) / math.sqrt(m)
    if exact:
        return distance * (1 + distortion) ** 2
    if distortion >= 1:
        return jnp.full_like(distance, jnp.inf)
    # A convex term never moves two solutions further apart than their gradients are.
    return distance + residual_norm * distortion / (1 - distortion)
