"""Sketched least squares with a convex constraint or penalty: what those solvers share."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import (
    adjoint,
    binary_scale,
    dot,
    nonzero,
    norm,
    rescale,
)
from jaxsketch._core.checks import as_key, probability, static_int
from jaxsketch._core.dtypes import real_dtype, with_precision_of
from jaxsketch._core.status import Status
from jaxsketch.kernels import lapack
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.linalg.cholesky_qr import factorize
from jaxsketch.linalg.derivatives import with_derivatives_of
from jaxsketch.linalg.factorization import Factorization
from jaxsketch.linalg.rounding import epsilon, rank_cutoff
from jaxsketch.operators.dense import Dense
from jaxsketch.operators.placement import program
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.default import family_for
from jaxsketch.sketches.family import Family, draw
from jaxsketch.solvers.convex.proximal import Frame, Term, length, with_implicit_derivatives
from jaxsketch.solvers.convex.rounds import Options, Round, iterate
from jaxsketch.solvers.error_bounds import ErrorModel
from jaxsketch.solvers.problem import Problem
from jaxsketch.solvers.rank import lost_rank
from jaxsketch.solvers.solution import Fit, Solution

# Rounds on one sketch. Each restarts from an accurate gradient, as iterative refinement does.
_ROUNDS = 6
# `ok` needs a certificate that the objective is within this share of its minimum.
_CERTIFIED_SHARE = 1e-3
# The default `tol` where float64 is used and float32 is returned.
_ROUNDED_TOL = 1e-8
# If A's residual is this many times the sketch's, the solution has fitted the sketch instead.
_OVERFITTED = 4
# The probability with which the estimate in `error_bound` may miss.
_DELTA = 0.01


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
    default = _ROUNDED_TOL if problem.rounded else epsilon(problem.dtype) ** 0.75
    tol = default if tol is None else probability("tol", tol)
    max_iterations = static_int("max_iterations", max_iterations, maximum=2**31 - 1)
    max_sketches = static_int("max_sketches", max_sketches, minimum=2, maximum=2**31 - 1)
    if not isinstance(refine, bool):
        raise TypeError(f"refine must be True or False, and static, got {refine!r}.")
    S = draw(sketch, key, m, problem.A, problem.row_scale) if m < problem.A.shape[0] else None
    fresh = sketch if refine and S is not None else None
    options = Options(fresh, tol, max_iterations, _ROUNDS if fresh is None else max_sketches)
    return _solve(key, S, problem, term, options)


@program(4, on_host=False)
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
    last, iterations = iterate(key, *frozen, term, frame, start, options)
    x, residual_norm = _differentiable(last, small, problem, term, frame, options.fresh is not None)

    (m, d), exact = X.shape, S is None or options.fresh is not None
    whitener, rank, factor = _whiten(jax.lax.stop_gradient(X), frame.scale[:, 0])
    distance = length(dot(adjoint(whitener), last.slope))
    if exact:
        lost = jnp.array(False)
    elif factor is not None and m >= 2 * d:
        lost = lost_rank(factor, problem.matrix, problem.weights)
    else:
        explained = _OVERFITTED * last.residual_norm + jnp.finfo(X.dtype).eps ** 0.25
        lost = jnp.any(residual_norm[None, :] / frame.unit > explained)
    converged = jnp.all(last.met)
    certified = _is_certified(last, jax.lax.stop_gradient(X), whitener, rank, term, frame, problem)
    faults = {
        Status.NEGATIVE_WEIGHT: term.strength() < 0,
        Status.NON_FINITE: ~finite,
        Status.NOT_CONVERGED: ~converged,
        # Neither can be judged at a point that is not the minimum.
        Status.RANK_LOST: converged & lost,
        Status.ILL_CONDITIONED: converged & ~lost & ~certified,
    }

    distance += last.found.floor * jnp.linalg.norm(whitener)
    slack = distance if S is None else _slack(distance, last.residual_norm, m, d, exact)
    slack = jnp.where(rank == d, slack * frame.unit, jnp.inf)[0]
    errors = ErrorModel(whitener, frame.scale[:, 0], slack)
    fit = Fit(x, residual_norm, rank, errors, (faults,), iterations)
    return problem.solution(fit, m=m, guaranteed=S is None, exact=exact)


def _differentiable(
    last: Round, small: Problem, problem: Problem, term: Term, frame: Frame, refined: bool
) -> tuple[Array, Array]:
    """The solution and the norm of its residual on A, with their derivatives."""
    problem = problem.compressed()
    clean = _without_ignored_faults(problem)

    def gradient(u: Array) -> Array:
        if not refined:
            return small.correlations(small.residuals(u))
        residuals = rescale(clean.residuals(frame.to_x(u)), 1 / frame.unit)
        return rescale(clean.correlations(residuals), 1 / frame.scale)

    x = frame.to_x(with_implicit_derivatives(last.found, gradient, term, frame))
    if refined:
        known = (last.residual_norm * frame.unit)[0]
    else:
        known = _residual_norm(None, *jax.lax.stop_gradient((problem, x)))
    return x, with_derivatives_of(_residual_norm, known, None, (clean, x))


def _residual_norm(_: None, problem: Problem, x: Array) -> Array:
    return norm(problem.residuals(x))


def _without_ignored_faults(problem: Problem) -> Problem:
    """With no NaN in a row of weight zero. Only derivatives use it, so only they pay for it."""
    if problem.weights is None or not problem.A._is_dense:
        return problem
    ignored = (problem.weights == 0)[:, None]
    A, b = (jnp.where(ignored & ~jnp.isfinite(x), 0, x) for x in (problem.A._formed(), problem.B))
    return dataclasses.replace(problem, A=Dense(A), b=b)


def _is_certified(
    last: Round, X: Array, whitener: Array, rank: Array, term: Term, frame: Frame, problem: Problem
) -> Array:
    """Whether the objective is near its minimum. In a flat valley a small slope does not say so."""
    u, penalty = last.found.u, jax.lax.stop_gradient(term).value(last.found.u, frame)
    # A minimum of zero has no share, so a loss at rounding level counts too. But it must pin the
    # coefficients down: beside a few huge rows, all the others are at that level.
    pinned = ((1 + length(u)) / jnp.linalg.norm(whitener)) ** 2
    floor = jnp.minimum(epsilon(u.dtype) / _CERTIFIED_SHARE, pinned)
    objective = (last.residual_norm**2 + jnp.where(penalty > 0, 0, floor)) / 2 + penalty

    # Curvature bounds the gain from the part of the slope that X sees, and the term that from the
    # rest. Where the term cannot, a minimiser is taken to be no further away than u is long.
    whitened = dot(adjoint(whitener), last.slope)
    seen = dot(adjoint(X), dot(X, dot(whitener, whitened)))
    rest = jnp.where(rank == len(u), 0, last.slope - seen)
    by_rest = term.reach(rest, u, objective, frame)
    by_rest = jnp.where(penalty > 0, by_rest, jnp.minimum(by_rest, length(rest) * (1 + length(u))))
    gap = jnp.minimum(
        length(whitened) ** 2 / 2 + by_rest, term.reach(last.slope, u, objective, frame)
    )
    if problem.rounded:  # Beside a tiny penalty, even the last rounding of x can count.
        moved = u - u.astype(with_precision_of(u.dtype, jnp.float32)).astype(u.dtype)
        gap += jnp.where(penalty > 0, length(dot(X, moved)) ** 2 / 2, 0)
    return jnp.all(gap <= _CERTIFIED_SHARE * objective)


def _frame(X: Array, Y: Array, term: Term) -> tuple[Frame, Array]:
    """The scaled coordinates, and in them the feasible point nearest to zero."""
    sizes = norm(X)[:, None]
    scale = binary_scale(jnp.where(sizes > 0, sizes, jnp.max(sizes)))
    ones = jnp.ones((X.shape[1], Y.shape[1]), real_dtype(X.dtype))
    start = term.prox(jnp.zeros_like(ones, X.dtype), ones, Frame(ones[:, :1], ones[:1]))
    frame = Frame(scale, binary_scale(jnp.maximum(norm(Y), norm(dot(X, start))))[None, :])
    return frame, frame.to_u(start)


def _whiten(X: Array, scale: Array) -> tuple[Array, Array, Factorization | None]:
    """W with W Wᴴ = (XᴴX)⁺, the rank, and for a tall X its factorisation."""
    if len(X) >= X.shape[1]:
        factor = factorize(X, X[:, :0], scale, None)[0]
        return factor.whitener, factor.rank, factor
    _, s, Vh = lapack.svd(X)
    kept = s > rank_cutoff(s.dtype) * s[0]
    return (
        rescale(adjoint(Vh), jnp.where(kept, 1 / nonzero(s), 0)),
        jnp.sum(kept, dtype=jnp.int32),
        None,
    )


def _slack(distance: Array, residual_norm: Array, m: int, d: int, exact: bool) -> Array:
    """Estimates ‖A(x - x*)‖, from the distortion that a Gaussian sketch would have at most."""
    distortion = (math.sqrt(d + 1) + math.sqrt(2 * math.log(2 / _DELTA))) / math.sqrt(m)
    if exact:
        return distance * (1 + distortion) ** 2
    if distortion >= 1:
        return jnp.full_like(distance, jnp.inf)
    # A convex term never moves two solutions further apart than their gradients are.
    return distance + residual_norm * distortion / (1 - distortion)
