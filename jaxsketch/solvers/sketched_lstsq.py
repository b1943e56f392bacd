"""One-pass least squares with a bound on every coefficient."""

import functools
from typing import Any

import jax
from jax import Array

from jaxsketch._checks import as_key, probability, static_float, static_int
from jaxsketch._operands import working_dtype
from jaxsketch.sketches.base import Sketch, apply_operand, as_sketch
from jaxsketch.sketches.family import Family, draw, rules_of
from jaxsketch.sketches.srht import mixed_srht
from jaxsketch.solvers.dense import finish, fit_dense, solve_directly
from jaxsketch.solvers.problem import Problem, make_problem
from jaxsketch.solvers.solution import Solution

DEFAULT_EPS = 0.5


def sketched_lstsq(
    key: Array,
    A: Any,
    b: Any,
    *,
    eps: float | None = None,
    m: int | None = None,
    delta: float = 0.01,
    sketch: Family = mixed_srht,
    weights: Any = None,
    ridge: Any = 0.0,
) -> Solution:
    """Minimises Σ weights[i] |Ax - b|[i]² + ridge ‖x‖² approximately, in one pass over A.

    With probability 1 - delta, every coefficient is within (eps/√d) ‖Ax* - b‖ ‖A†‖ of the exact
    solution x*. With the same probability each is within its own `error_bound`, which is computed
    from the sketch and is usually much smaller. That error is about √(n/m) times the statistical
    standard error of x* itself: to resolve x* to within its own noise, use `lstsq`.

    It costs O(nd log m + md²) with the default family. If the sketch would have n rows or more,
    the exact solution is returned. If the sketch is rank deficient, A is read a second time to
    confirm that it is too. Derivatives in A, b, weights and ridge hold the sketch fixed.

    Args:
        key: A PRNG key.
        A: The n × d matrix: dense or sparse, real or complex.
        b: The right-hand side, of shape (n,) or (n, r).
        eps: The accuracy, from which `linf_rows` chooses m. It is 0.5 if m is not given either.
        m: The number of rows in the sketch, instead of `eps`.
        delta: The probability with which any of the d·r bounds may fail.
        sketch: A family, a `functools.partial` of one, or your own `f(key, m, A)`.
        weights: A non-negative weight for each row.
        ridge: A non-negative penalty.

    Returns:
        A `Solution`. Check its `ok`: faults that depend on values set `status` and do not raise.

    Examples:
        >>> A = jax.random.normal(jax.random.key(0), (20_000, 3))
        >>> b = A @ jnp.array([1.0, 2.0, 3.0]) + jnp.sin(jnp.arange(20_000.0))
        >>> fit = js.sketched_lstsq(jax.random.key(1), A, b, eps=0.25)
        >>> exact = jnp.linalg.lstsq(A, b)[0]
        >>> bool(fit.ok), bool(jnp.all(jnp.abs(fit.x - exact) <= fit.error_bound))
        (True, True)
    """
    key, delta = as_key(key), probability("delta", delta)
    problem = make_problem(A, b, weights, ridge)
    n, d = problem.A.shape
    if m is None:
        eps = static_float("eps", DEFAULT_EPS if eps is None else eps)
        rules = rules_of(sketch, problem.A, min(n, max(2 * d, 64)))
        m = rules.linf_rows(d, eps, delta, _targets(problem))
    elif eps is not None:
        raise ValueError(f"Pass eps or m, not both: got eps={eps} and m={m}.")
    m = static_int("m", m)
    if m >= n:
        return solve_directly(problem)
    _require_tall(m, d)
    return _solve_sketched(draw(sketch, key, m, problem.A, problem.row_scale), problem, delta)


def sketch_and_solve(
    S: Any, A: Any, b: Any, *, delta: float = 0.01, weights: Any = None, ridge: Any = 0.0
) -> Solution:
    """`sketched_lstsq` with a sketch that is already drawn.

    The bound holds only if S was drawn without looking at b, so do not choose among sketches by
    their results.

    Args:
        S: An m × n sketch, or a plain matrix.
        A: The n × d matrix.
        b: The right-hand side, of shape (n,) or (n, r).
        delta: The probability with which any of the d·r bounds may fail.
        weights: A non-negative weight for each row.
        ridge: A non-negative penalty.

    Examples:
        >>> A = jax.random.normal(jax.random.key(0), (5000, 2))
        >>> S = js.mixed_srht(jax.random.key(1), 100, A)
        >>> js.sketch_and_solve(S, A, A @ jnp.array([1.0, -2.0])).x.round(3).tolist()
        [1.0, -2.0]
    """
    S, delta = as_sketch("S", S), probability("delta", delta)
    problem = make_problem(A, b, weights, ridge)
    n, d = problem.A.shape
    if S.shape[1] != n:
        raise ValueError(f"S must have {n} columns, one for each row of A, got shape {S.shape}.")
    _require_tall(S.shape[0], d)
    return _solve_sketched(S, problem, delta)


def _targets(problem: Problem) -> int:
    return max(problem.b.shape[1], 1) if problem.b.ndim == 2 else 1


def _require_tall(m: int, d: int) -> None:
    if m < d:
        raise ValueError(
            f"The sketch needs at least as many rows as A has columns, got m={m} and d={d}. "
            f"Try m={8 * d}."
        )


@functools.partial(jax.jit, static_argnums=2)
def _solve_sketched(S: Sketch, problem: Problem, delta: float) -> Solution:
    X = apply_operand(S, problem.matrix, problem.row_scale)
    Y = apply_operand(S, problem.B, problem.row_scale)
    dtype = working_dtype(X.dtype, Y.dtype)
    fit = fit_dense(X.astype(dtype), Y.astype(dtype), problem.ridge, delta=delta)
    m, d = X.shape
    guaranteed = S._rules().backs_bound(m, d, delta / _targets(problem))
    return finish(problem, fit, m=m, guaranteed=guaranteed)
