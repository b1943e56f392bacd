"""The differentiable solution of a small dense problem: a sketch, or a problem that needs none."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import abs2, adjoint, dot, largest, norm, rescale, safe_sqrt
from jaxsketch._core.status import Status
from jaxsketch._operands import densify, scale_rows
from jaxsketch.kernels import lapack
from jaxsketch.kernels.long_sums import normal_residual
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.linalg.factorization import Factorization, column_scale, factorize, gram_pays
from jaxsketch.solvers.compression import lost_rank
from jaxsketch.solvers.error_bounds import ErrorModel, SketchNoise, null_drift
from jaxsketch.solvers.problem import Problem
from jaxsketch.solvers.solution import Solution, first_status

# The backward error allowed for, in epsilons of each column's norm. Calibrated, not proved.
_ROUNDING = 4


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives_of(model: Callable[..., Any], value: Any, constants: Any, inputs: Any) -> Any:
    """`value`, with the derivatives in `inputs` of `model(constants, *inputs)`, which equals it."""
    return value


@with_derivatives_of.defjvp
def _derivatives(model: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    _, constants, inputs = primals
    tangent = jax.jvp(functools.partial(model, constants), inputs, tangents[2])[1]
    return with_derivatives_of(model, *primals), tangent


def _smooth_solution(
    factor: Factorization, X: Array, Y: Array, weights: Array | None, ridge: Array | None
) -> tuple[Array, Array]:
    """The scaled solution and whitener, by a formula that holds for all nearby problems.

    In the frozen whitener's basis the normal equations are close to the identity. So their
    derivatives of every order are exact and well conditioned, even where the SVD has none.
    """
    scale, P = factor.scale[:, None], factor.whitener
    dropped = jnp.arange(len(P)) >= factor.rank
    Q = dot(X, P)
    weighted = adjoint(scale_rows(Q, weights))
    gram = dot(weighted, Q) + jnp.diag(dropped.astype(X.dtype))
    if ridge is not None:
        unscaled = rescale(P, 1 / scale)
        gram = gram + dot(adjoint(rescale(unscaled, ridge)), unscaled)
    identity = jnp.eye(len(P), dtype=X.dtype)
    inverse = lapack.solve_triangular(lapack.cholesky(gram), identity, lower=True)
    P, weighted = dot(P, adjoint(inverse)), dot(inverse, weighted)

    # The null space turns with X, and the solution of minimum norm stays orthogonal to it.
    drift = dot(P, dot(weighted, dot(X, rescale(factor.null, scale))))
    null = factor.null - rescale(drift, 1 / scale)
    overlap = dot(adjoint(null), null) + jnp.diag((~dropped).astype(X.dtype))
    P = P - rescale(
        dot(null, lapack.solve(overlap, dot(adjoint(null), rescale(P, 1 / scale)))), scale
    )
    return dot(P, dot(weighted, Y)), P


def _refined_solution(
    X: Array, Y: Array, scale: Array, ridge: Array | None
) -> tuple[Factorization, Array, Array]:
    """The factorisation, the scaled solution, and a bound on its rounding error ‖X(x - x*)‖."""
    factor, x = factorize(X, Y, scale, ridge)
    P = factor.whitener
    for _ in range(2):
        descent, squares = normal_residual(X, x, Y, None)
        if ridge is not None:
            descent = descent - rescale(x, ((jnp.sqrt(ridge) / scale) ** 2)[:, None])
        step = dot(adjoint(P), descent)
        x = x + dot(P, step)

    def length(matrix: Array, axis: int | None = 0) -> Array:
        return jnp.sqrt(jnp.sum(abs2(matrix), axis=axis))

    # First-order perturbation theory for least squares, with errors relative to each column.
    norms = factor.norms[:, None]
    sensitivity = length(Y) + length(rescale(x, norms))
    sensitivity += length(rescale(P, norms), None) * jnp.sqrt(squares)
    return factor, x, _ROUNDING * jnp.finfo(X.dtype).eps * sensitivity + length(step)


def _leverages(X: Array, P: Array, factor: Factorization) -> Array:
    """The diagonal of X P Pᴴ Xᴴ."""

    def by_basis() -> Array:
        return jnp.sum(abs2(dot(X, P)), axis=1)

    if not gram_pays(*X.shape):
        return by_basis()
    # The error bound needs this same product, so it is free, but it squares the condition number.
    shared = jnp.sum((dot(X, dot(P, adjoint(P))) * X.conj()).real, axis=1)
    return jax.lax.cond(factor.survives_squaring(), lambda: shared, by_basis)


@dataclasses.dataclass(frozen=True)
class DenseFit:
    """The solution of a small problem, with what its error bound and status are made from."""

    x: Array
    residual_norm: Array
    factor: Factorization
    errors: ErrorModel
    adrift: Array | bool = False  # `NullDrift.total`, if there is one.


def fit_dense(
    X: Array,
    Y: Array,
    ridge: Array | None,
    *,
    weights: Array | None = None,
    delta: float | None = None,
) -> DenseFit:
    """Solves a dense problem with X of shape (m, d) and Y of shape (m, r) and the same dtype.

    With `delta`, the problem is taken to be a sketch, and the error model includes its noise.
    """
    roots = None if weights is None else safe_sqrt(weights)
    frozen_roots, frozen_ridge = jax.lax.stop_gradient((roots, ridge))
    scale = column_scale(scale_rows(X, frozen_roots), frozen_ridge)
    unit = column_scale(scale_rows(Y, frozen_roots))
    X, Y = rescale(X, 1 / scale), rescale(Y, 1 / unit)
    frozen = [scale_rows(jax.lax.stop_gradient(matrix), frozen_roots) for matrix in (X, Y)]
    if delta is None:
        # Householder QR keeps small rows accurate if the large ones come first.
        order = jnp.argsort(-largest(frozen[0], axis=1))
        frozen = [matrix[order] for matrix in frozen]
    factor, x, slack = _refined_solution(frozen[0], frozen[1], scale, frozen_ridge)
    x, whitener = with_derivatives_of(
        _smooth_solution, (x, factor.whitener), factor, (X, Y, weights, ridge)
    )

    residuals = scale_rows(Y - dot(X, x), roots)
    residual_norm, noise = norm(residuals) * unit, None
    if delta is not None:
        noise = SketchNoise(X, _leverages(X, whitener, factor), residuals, unit, delta)
        # A fit looks better on its own sketch: generalised cross-validation corrects for that.
        residual_norm /= jnp.maximum(1 - jnp.mean(noise.leverages), 1 / len(X))
    x = rescale(rescale(x, unit), 1 / scale[:, None])
    drift = null_drift(factor, x)
    errors = ErrorModel(whitener, scale, slack * unit, noise, drift)
    return DenseFit(x, residual_norm, factor, errors, drift.total)


def to_solution(
    fit: DenseFit, *, vector: bool, negative: Array, lost: Array, m: int, guaranteed: bool
) -> Solution:
    """Judges a fit and wraps it. `negative` and `lost` are the faults that only the caller sees."""
    bound = fit.errors.bound()
    finite = fit.factor.finite & jnp.all(jnp.isfinite(fit.x)) & ~jnp.any(jnp.isnan(bound))
    status = first_status(
        (negative, Status.NEGATIVE_WEIGHT),
        (~finite, Status.NON_FINITE),
        (fit.factor.is_ill_conditioned() | fit.adrift, Status.ILL_CONDITIONED),
        (lost, Status.RANK_LOST),
    )
    x = jnp.where(finite & ~negative, fit.x, jnp.nan)
    bound = jnp.where(status == Status.OK.value, bound, jnp.inf)
    residual_norm = fit.residual_norm
    if vector:
        x, bound, residual_norm = x[:, 0], bound[:, 0], residual_norm[0]
    exact = fit.errors.noise is None
    return Solution(
        x, bound, residual_norm, fit.factor.rank, status, fit.errors, m, guaranteed, exact
    )


def finish(problem: Problem, fit: DenseFit, *, m: int, guaranteed: bool) -> Solution:
    """`to_solution` for a problem that is at hand, so that a lost rank can be checked against A."""
    return to_solution(
        fit,
        vector=problem.vector,
        negative=problem.has_negative_weight(),
        lost=lost_rank(fit.factor, problem.matrix, problem.weights),
        m=m,
        guaranteed=guaranteed,
    )


@jax.jit
@with_automatic_axes
def solve_directly(problem: Problem) -> Solution:
    """The exact solution, by factorising A itself."""
    A = densify("A", problem.A).astype(problem.dtype)
    fit = fit_dense(A, problem.B, problem.ridge, weights=problem.weights)
    return finish(problem, fit, m=len(A), guaranteed=True)
