"""One-pass least squares with a bound on every coefficient."""

import dataclasses
from typing import Any

from jaxsketch._core.arrays import Array
from jaxsketch._core.checks import as_key, probability, require_memory, static_float, static_int
from jaxsketch.kernels import seeding
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.operators.base import Operator
from jaxsketch.operators.placement import program
from jaxsketch.sketches.base import Sketch, as_sketch
from jaxsketch.sketches.default import family_for
from jaxsketch.sketches.family import Family, draw, rules_of
from jaxsketch.sketches.srht import from_words, mixed_srht
from jaxsketch.solvers.direct import fit_dense, fit_directly
from jaxsketch.solvers.lstsq import solve_problem
from jaxsketch.solvers.problem import Problem, make_problem
from jaxsketch.solvers.rank import rank_faults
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
    sketch: Family | None = None,
    weights: Any = None,
    ridge: Any = 0.0,
) -> Solution:
    """Minimises Σ weights[i] |Ax - b|[i]² + ridge ‖x‖² approximately, in one pass over A.

    With probability 1 - delta, every coefficient is within (eps/√d) ‖Ax* - b‖ ‖A†‖ of the exact
    solution x*. With the same probability each is within its own `error_bound`, which is computed
    from the sketch and is often much smaller. That error is about √(n/m) times the statistical
    standard error of x* itself: to resolve x* to within its own noise, use `lstsq`.

    It costs O(nd log m + md²) with the default family. If the sketch would have n rows or more,
    the exact solution is returned. If the sketch is rank deficient, A is read again to
    confirm that it is too. Derivatives in A, b, weights and ridge hold the sketch fixed.

    A `Kronecker` or `KhatriRao` design is sketched from its factors, and so is a product b with
    factors of the same heights. Then nothing has n rows, and n may exceed 2³¹. With weights, the
    columns are formed a few at a time.

    Args:
        key: A PRNG key.
        A: The n × d matrix: dense, sparse or an operator; real or complex.
        b: The right-hand side, of shape (n,) or (n, r): an array or a lazy product.
        eps: The accuracy, from which `linf_rows` chooses m. It is 0.5 if m is not given either.
        m: The number of rows in the sketch, instead of `eps`.
        delta: The probability with which any of the d·r bounds may fail.
        sketch: A family, a `functools.partial` of one, or your own `f(key, m, A)`. By default
            `mixed_srht`, or `tensor_srht` for a lazy product.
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
    problem = make_problem(A, b, weights, ridge, in_place=True)
    sketch = family_for(problem.A, sketch)
    m = choose_rows(sketch, problem.A, eps, m, delta, targets=_targets(problem))
    n, d = problem.A.shape
    if m < n:
        if sketch is mixed_srht:  # The same draw, which need not pass through JAX arrays.
            S: Sketch = from_words(seeding.key_words(key), (m, n), True)
        else:
            S = draw(sketch, key, m, problem.A, problem.row_scale)
        return _solve_sketched(S, problem, delta)
    if n >= d:
        return _solve_directly(problem)
    # A direct solve would take a d × d SVD, and lose small rows beside large ones.
    fit = solve_problem(key, problem)
    return dataclasses.replace(fit, m=n, iterations=None, backward_error=None)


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
    problem = make_problem(A, b, weights, ridge, in_place=True)
    n, d = problem.A.shape
    if S.shape[1] != n:
        raise ValueError(f"S must have {n} columns, one for each row of A, got shape {S.shape}.")
    _require_tall(S.shape[0], d)
    return _solve_sketched(S, problem, delta)


def choose_rows(
    sketch: Family, A: Operator, eps: float | None, m: int | None, delta: float, *, targets: int
) -> int:
    """The checked row count from `eps` or `m`. From n up, it means that A needs no sketch."""
    n, d = A.shape
    if m is None:
        eps = static_float("eps", DEFAULT_EPS if eps is None else eps)
        m = rules_of(sketch, A, min(n, max(2 * d, 64))).linf_rows(d, eps, delta, targets)
    elif eps is not None:
        raise ValueError(f"Pass eps or m, not both: got eps={eps} and m={m}.")
    m = static_int("m", m)
    if m < n:
        _require_tall(m, d)
        remedy = "Ask for a smaller m or a larger eps, or use js.lstsq."
        require_memory(f"A sketch of {m:,} rows", m * d * A.dtype.itemsize, remedy)
    return m


def _targets(problem: Problem) -> int:
    return max(problem.b.shape[1], 1) if problem.b.ndim == 2 else 1


def _require_tall(m: int, d: int) -> None:
    if m < d:
        raise ValueError(
            f"The sketch needs at least as many rows as A has columns, got m={m} and d={d}. "
            f"Try m={8 * d}."
        )


@program(2)
@with_automatic_axes
def _solve_sketched(S: Sketch, problem: Problem, delta: float) -> Solution:
    X, Y = problem.sketched(S)
    (m, d), rules = X.shape, S._rules()
    fit, factor = fit_dense(X, Y, problem.ridge, delta=delta, rules=rules)
    guaranteed = rules.backs_bound(m, d, delta / _targets(problem))
    faults = rank_faults(factor, problem, fit.x)
    return problem.solution(fit, faults, m=m, guaranteed=guaranteed, exact=False)


@program()
@with_automatic_axes
def _solve_directly(problem: Problem) -> Solution:
    return problem.solution(fit_directly(problem.formed())[0], m=problem.A.shape[0])
