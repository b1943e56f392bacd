"""The differentiable solution of a small dense problem: a sketch, or a problem that needs none."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxsketch._core.arithmetic import (
    adjoint,
    conj,
    dot,
    largest,
    norm,
    rescale,
    scale_rows,
    squared_norms,
    weigh_rows,
    weight_roots,
)
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch._core.status import Status
from jaxsketch.kernels import lapack
from jaxsketch.kernels.control import cond, map_rows
from jaxsketch.kernels.products import multiply
from jaxsketch.linalg.cholesky_qr import factorize, gram_pays, orthonormalizer
from jaxsketch.linalg.derivatives import with_derivatives_of
from jaxsketch.linalg.factorization import Factorization, column_scale
from jaxsketch.linalg.normal_equations import Iterate, NormalEquations
from jaxsketch.linalg.refinement import Request, Tally, refine
from jaxsketch.linalg.rounding import survives_squaring
from jaxsketch.operators.dense import Dense
from jaxsketch.operators.placement import uncompiled
from jaxsketch.sketches.rules import RowRules
from jaxsketch.solvers.error_bounds import ErrorModel, SketchNoise, null_drift
from jaxsketch.solvers.problem import Problem
from jaxsketch.solvers.rank import rank_faults
from jaxsketch.solvers.solution import Fit

# A sketch of this many entries stands for a large A, so it is not compiled either.
_UNCOMPILED_ENTRIES = 2**16


def fit_dense(
    X: Array,
    Y: Array,
    ridge: Array | None,
    *,
    weights: Array | None = None,
    delta: float | None = None,
    rules: RowRules | None = None,
) -> tuple[Fit, Factorization]:
    """Solves a dense problem with X of shape (m, d) and Y of shape (m, r) and the same dtype.

    With `delta` and `rules` the problem is a sketch, and the error model includes its noise.
    """
    xp, roots = namespace(X), weight_roots(weights)
    if weights is not None:
        X, Y = (weigh_rows(x, (weights != 0) | xp.isfinite(x).all(axis=1)) for x in (X, Y))
    fewest = () if delta is None else (_UNCOMPILED_ENTRIES,)
    solve = uncompiled(_solve_frozen, Dense(X), *fewest)
    frozen: tuple[Array, Array, Array | None, Array | None] = stop_gradient((X, Y, roots, ridge))
    factor, x, unit, slack = solve(*frozen, delta is None)
    X, Y = rescale(X, 1 / factor.scale), rescale(Y, 1 / unit)
    x, whitener = with_derivatives_of(
        _smooth_solution, (x, factor.whitener), factor, (X, Y, weights, ridge)
    )

    residuals = scale_rows(Y - multiply(X, x), roots)
    residual_norm, noise = norm(residuals) * unit, None
    if delta is not None and rules is not None:
        noise = SketchNoise(X, _leverages(X, whitener, factor), residuals, unit, delta, rules)
        # A fit looks better on its own sketch: generalised cross-validation corrects for that.
        residual_norm = residual_norm / xp.maximum(1 - noise.leverages.mean(), 1 / len(X))
    x = scale_rows(rescale(x, unit), 1 / factor.scale)
    drift = null_drift(factor, x)
    errors = ErrorModel(whitener, factor.scale, slack * unit, noise, drift)
    faults = factor.faults(), {Status.ILL_CONDITIONED: drift.total}
    return Fit(x, residual_norm, factor.rank, errors, faults), factor


def fit_directly(problem: Problem) -> tuple[Fit, Factorization]:
    """The exact solution, by factorising A itself."""
    A = problem.matrix._formed().astype(problem.dtype, copy=False)
    fit, factor = fit_dense(A, problem.B, problem.ridge, weights=problem.weights)
    formed = dataclasses.replace(problem, A=Dense(A))
    faults = *fit.faults, rank_faults(factor, formed, fit.x)
    return dataclasses.replace(fit, faults=faults), factor


def _solve_frozen(
    X: Array, Y: Array, roots: Array | None, ridge: Array | None, sort: bool
) -> tuple[Factorization, Array, Array, Array]:
    """The factorisation, the scaled x, the unit of Y, and a bound on ‖X(x - x*)‖."""
    xp, X, Y = namespace(X), scale_rows(X, roots), scale_rows(Y, roots)
    scale, unit = column_scale(X, ridge), column_scale(Y)
    X, Y = rescale(X, 1 / scale), rescale(Y, 1 / unit)
    if sort:  # Householder QR keeps small rows accurate if the large ones come first.
        order = xp.argsort(-largest(X, axis=1), stable=True)
        X, Y = X[order], Y[order]
    factor, x = factorize(X, Y, scale, ridge)

    # X is scaled already, so only the ridge is left to scale.
    damping = None if ridge is None else (xp.sqrt(ridge) / scale) ** 2
    unscaled = dataclasses.replace(factor, scale=xp.ones_like(scale))
    system, target = NormalEquations(Dense(X), None, damping, unscaled), squared_norms(Y) ** 0.5

    def measure(last: Iterate, tally: Tally) -> tuple[Iterate, Request]:
        point = system.evaluate(last.x, Y, target)
        error, before = (squared_norms(p.whitened) ** 0.5 for p in (point, last))
        go_on = (tally.cycles == 0) | (
            (error > system.rounding_slack(point)) & (error < before / 2)
        )
        return point, Request(point.whitened, ~go_on)

    def apply(point: Iterate, step: Array) -> Iterate:
        return point._replace(x=point.x + step)

    start = Iterate(x, xp.zeros_like(x), target, target, target)
    point, _ = refine(system, measure, apply, start, Y)
    slack = system.rounding_slack(point) + squared_norms(point.whitened) ** 0.5
    return factor, point.x + system.step_for(point.whitened), unit, slack


def _smooth_solution(
    factor: Factorization, X: Array, Y: Array, weights: Array | None, ridge: Array | None
) -> tuple[Array, Array]:
    """The scaled solution and whitener, by a formula that holds for all nearby problems.

    In the frozen whitener's basis the normal equations are close to the identity. So their
    derivatives of every order are exact and well conditioned, even where the SVD has none.
    """
    scale, P = factor.scale, factor.whitener
    Q = dot(X, P)
    weighted = adjoint(scale_rows(Q, weights))
    gram = dot(weighted, Q)
    if ridge is not None:
        unscaled = scale_rows(P, 1 / scale)
        gram = gram + dot(adjoint(rescale(unscaled, ridge)), unscaled)
    polish = orthonormalizer(gram, factor.kept)
    P, weighted = dot(P, polish), dot(adjoint(polish), weighted)

    # The null space turns with X, and the solution of minimum norm stays orthogonal to it.
    drift = dot(P, dot(weighted, dot(X, scale_rows(factor.null, scale))))
    null = factor.null - scale_rows(drift, 1 / scale)
    overlap = dot(adjoint(null), null) + jnp.diag(factor.kept.astype(X.dtype))
    P = P - rescale(
        dot(null, lapack.solve(overlap, dot(adjoint(null), scale_rows(P, 1 / scale)))), scale
    )
    return dot(P, dot(weighted, Y)), P


def _leverages(X: Array, P: Array, factor: Factorization) -> Array:
    """The diagonal of X P Pᴴ Xᴴ."""

    def by_basis() -> Array:
        return map_rows(lambda rows: squared_norms(multiply(rows, P), 1), X)

    if namespace(X) is np or not gram_pays(X):
        return by_basis()
    # XLA shares this product with the error bound, but it squares the condition number.
    shared = (dot(X, dot(P, adjoint(P))) * conj(X)).real.sum(axis=1)
    # Nothing refines the leverages, so a tenth of the usual error is all they can bear.
    return cond(survives_squaring(4 * factor.condition), lambda: shared, by_basis)
