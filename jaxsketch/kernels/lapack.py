"""The dense factorisations, with batches taken one matrix at a time on the CPU.

jaxlib spreads a batch over XLA's threads and blocks the calling thread, itself one of them, until
it is done. As many independent calls as there are threads then wait for each other for ever. Under
`vmap` both branches of a `cond` run, so on two cores that takes only one solver.

JAX's derivatives of these functions call LAPACK again, so each has its own rule here. NumPy
arrays go straight to NumPy or SciPy.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg

from jaxsketch._core.arithmetic import adjoint, dot, nan_unless, rescale
from jaxsketch._core.arrays import Array, namespace

# OpenBLAS solves for fewer entries on one thread.
_THREADED_ENTRIES = 1024
# Tuning only: the rows of a triangular system that are solved at a time.
_SOLVED_ROWS = 32


def _unbatched(function: Callable[..., Any], *matrices: Array, **options: Any) -> Any:
    """Calls `function`, with `vmap` as a loop. The result has no derivatives."""

    def bound(*matrices: Array) -> Any:
        return function(*matrices, **options)

    on_cpu = jax.default_backend() == "cpu"
    return (jax.custom_batching.sequential_vmap(bound) if on_cpu else bound)(*matrices)


def _guarded(function: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """`function(*matrices, **options)`, whose JVP is `rule(*matrices, *tangents, **options)`."""

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def single(options: dict[str, Any], *matrices: Array) -> Any:
        return _unbatched(function, *matrices, **options)

    single.defjvp(lambda options, matrices, tangents: rule(*matrices, *tangents, **options))

    def call(*matrices: Array, **options: Any) -> Any:
        if namespace(*matrices) is np:
            return function(*matrices, **options)
        if matrices[0].ndim > 2:
            return jax.vmap(functools.partial(call, **options))(*matrices)
        return single(options, *matrices)

    return call


def _solve_rule(A: Array, B: Array, dA: Array, dB: Array) -> tuple[Array, Array]:
    X = solve(A, B)
    return X, jax.lax.custom_linear_solve(
        functools.partial(dot, A),
        dB - dot(dA, X),
        lambda _, Y: _unbatched(jnp.linalg.solve, A, Y),
        lambda _, Y: _unbatched(jnp.linalg.solve, A.T, Y),
    )


def _triangular_rule(
    T: Array, B: Array, dT: Array, dB: Array, *, lower: bool = False
) -> tuple[Array, Array]:
    X, part = solve_triangular(T, B, lower=lower), jnp.tril if lower else jnp.triu
    return X, _divide(part(T), dB - dot(part(dT), X), lower=lower)


def _divide(T: Array, Y: Array, *, lower: bool) -> Array:
    """T⁻¹ Y for a triangular T, in a form that JAX can transpose."""
    return jax.lax.custom_linear_solve(
        functools.partial(dot, T),
        Y,
        lambda _, Y: _unbatched(jax.scipy.linalg.solve_triangular, T, Y, lower=lower),
        lambda _, Y: _unbatched(jax.scipy.linalg.solve_triangular, T.T, Y, lower=not lower),
    )


def _lower_half(X: Array) -> Array:
    """The lower triangle H with H + Hᴴ = X + Xᴴ."""
    both = X + adjoint(X)
    return (jnp.tril(both) + jnp.tril(both, -1)) / 2


def _cholesky_rule(G: Array, dG: Array, **options: Any) -> tuple[Array, Array]:
    L = cholesky(G, **options)
    whitened = _divide(L, adjoint(_divide(L, dG, lower=True)), lower=True)
    return L, dot(L, _lower_half(whitened)) / 2


def _qr_rule(X: Array, dX: Array, *, mode: str = "reduced") -> tuple[Any, Any]:
    Q, R = qr(X)
    k = len(R)
    moved = _divide(R[:, :k].T, dX[:, :k].T, lower=True).T
    growth = adjoint(_lower_half(dot(adjoint(Q), moved)))
    dQ = moved - dot(Q, growth)
    dR = dot(growth, R[:, :k])
    if X.shape[1] > k:
        dR = jnp.hstack([dR, dot(adjoint(dQ), X[:, k:]) + dot(adjoint(Q), dX[:, k:])])
    return (R, dR) if mode == "r" else ((Q, R), (dQ, dR))


def _inverse_gaps(values: Array) -> Array:
    """1 / (values[j] - values[i]) at (i, j), and zero on the diagonal."""
    identity = jnp.eye(len(values), dtype=values.dtype)
    return 1 / (values[None, :] - values[:, None] + identity) - identity


def _eigh_rule(G: Array, dG: Array) -> tuple[Any, Any]:
    values, V = eigh(G)
    rotated = dot(adjoint(V), dot((dG + adjoint(dG)) / 2, V))
    return (values, V), (jnp.diag(rotated).real, dot(V, rescale(rotated, _inverse_gaps(values))))


def _svd_rule(X: Array, dX: Array, *, compute_uv: bool = True, **_: Any) -> tuple[Any, Any]:
    U, s, Vh = svd(X)
    left, right = dot(dX, adjoint(Vh)), dot(adjoint(U), dX)
    core = dot(adjoint(U), left)
    if not compute_uv:
        return s, jnp.diag(core).real
    gaps, inverse = _inverse_gaps(s**2), jnp.where(s > 0, 1 / jnp.where(s > 0, s, 1), 0)
    by_columns, by_rows = rescale(core, s), rescale(core, s[:, None])
    # For a complex matrix, the phase of each pair of singular vectors is put on the left one.
    phase = jnp.diag(rescale(jnp.diag(core - adjoint(core)), inverse / 2))
    dU = dot(U, rescale(by_columns + adjoint(by_columns), gaps) + phase)
    dVh = -dot(rescale(by_rows + adjoint(by_rows), gaps), Vh)
    if len(X) > len(s):
        dU += rescale(left - dot(U, core), inverse)
    if X.shape[1] > len(s):
        dVh += rescale(right - dot(core, Vh), inverse[:, None])
    return (U, s, Vh), (dU, jnp.diag(core).real, dVh)


def _method(name: str) -> Callable[..., Any]:
    """The function of this name for a matrix's own library, with a plain tuple for a named one."""

    def call(X: Array, *others: Array, **options: Any) -> Any:
        result = getattr(namespace(X, *others).linalg, name)(X, *others, **options)
        return tuple(result) if isinstance(result, tuple) else result

    return call


def _nan_unless_finite(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, or NaN for a matrix that is not finite, on which LAPACK may iterate for ever."""

    def call(X: Array, **options: Any) -> Any:
        xp = namespace(X)
        finite = xp.isfinite(X).all()
        result = function(xp.where(finite, X, 0), **options)
        return jax.tree.map(functools.partial(nan_unless, finite), result)

    return call


def _thin_svd(X: Array, *, compute_uv: bool = True, **_: Any) -> Any:
    return _method("svd")(X, full_matrices=False, compute_uv=compute_uv)


def _cholesky(G: Array, **options: Any) -> Array:
    try:
        return _method("cholesky")(G, **options)
    except np.linalg.LinAlgError:  # JAX gives NaN instead.
        return np.full_like(G, np.nan)


def _solve_triangular(T: Array, B: Array, *, lower: bool = False) -> Array:
    if namespace(T, B) is jnp:
        return jax.scipy.linalg.solve_triangular(T, B, lower=lower)
    if B.size >= _THREADED_ENTRIES and T.diagonal().all() and np.isfinite(T).all():
        if lower:
            return _back_substitute(T[::-1, ::-1].copy(), B[::-1])[::-1].copy()
        return _back_substitute(T, B)
    # Unlike scipy.linalg.solve_triangular, BLAS divides by a zero pivot as JAX does.
    return scipy.linalg.get_blas_funcs("trsm", (T, B))(1, T, B, lower=lower) if B.size else B


def _back_substitute(T: np.ndarray, B: np.ndarray) -> np.ndarray:
    """T⁻¹ B for a regular upper triangle, in NumPy's BLAS.

    SciPy has a BLAS of its own. The threads of each spin after a call, and a call to the other
    then takes up to ten times as long.
    """
    X = B.astype(np.result_type(T, B), order="C")
    for first in reversed(range(0, len(T), _SOLVED_ROWS)):
        rows, known = slice(first, first + _SOLVED_ROWS), slice(first + _SOLVED_ROWS, None)
        X[rows] = np.linalg.solve(np.triu(T[rows, rows]), X[rows] - T[rows, known] @ X[known])
    return X


cholesky = _guarded(_cholesky, _cholesky_rule)
eigh = _guarded(_nan_unless_finite(_method("eigh")), _eigh_rule)
qr = _guarded(_method("qr"), _qr_rule)
solve = _guarded(_method("solve"), _solve_rule)
solve_triangular = _guarded(_solve_triangular, _triangular_rule)
svd = _guarded(_nan_unless_finite(_thin_svd), _svd_rule)
