"""Least squares to full precision."""

import dataclasses
from typing import Any

import numpy as np

from jaxsketch._core.arrays import Array
from jaxsketch._core.checks import as_key, static_float
from jaxsketch._core.dtypes import real_dtype
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.operators.dense import Dense
from jaxsketch.operators.placement import program
from jaxsketch.sketches.family import Family
from jaxsketch.solvers.iterative.preconditioning import Plan, check_options, make_plan
from jaxsketch.solvers.kronecker import solve_kronecker
from jaxsketch.solvers.problem import Problem, make_problem
from jaxsketch.solvers.solution import Solution
from jaxsketch.solvers.tall import solve_tall
from jaxsketch.solvers.wide import solve_wide, transposed


def lstsq(
    key: Array,
    A: Any,
    b: Any,
    *,
    atol: float | None = None,
    m: int | None = None,
    sketch: Family | None = None,
    weights: Any = None,
    ridge: Any = 0.0,
) -> Solution:
    """Minimises Σ weights[i] |Ax - b|[i]² + ridge ‖x‖², as accurately as Householder QR.

    A sketch of A preconditions conjugate gradients, and iterative refinement makes the result
    backward stable. That costs O(nd) for the sketch and for each of 10 to 50 iterations, whatever
    the condition number, and O(md²) for a factorisation. Without `atol`, the key changes only the
    rounding errors.

    Unless `m` or `sketch` is given, the method follows from the shapes. A small or nearly square A
    is factorised directly. A narrow dense one is preconditioned by AᴴA if that proves accurate
    enough, and by a sketch if not. In any case a wide one is solved through its transpose, a
    `Kronecker` design in closed form, and a `KhatriRao` one after compressing it without loss.

    If there are many solutions, `x` is the one of minimum norm. A sketch that loses a direction of
    A is drawn again, twice at most. Derivatives in A, b, weights and ridge are implicit: each is
    one more solve with the same preconditioner.

    Args:
        key: A PRNG key.
        A: The n × d matrix: dense, sparse or an operator; real or complex.
        b: The right-hand side, of shape (n,) or (n, r).
        atol: Stop as soon as every entry of `error_bound` is at most this. If rounding errors make
            that impossible, `x` is as accurate as it can be and the status is `NOT_CONVERGED`.
            A wide problem always runs to full precision.
        m: The number of rows in the sketch. Each iteration gains a factor of about √(m/d).
        sketch: A family, a `functools.partial` of one, or your own `f(key, m, A)`. The default is
            `sparse_sign`.
        weights: A non-negative weight for each row.
        ridge: A non-negative penalty.

    Returns:
        A `Solution` with `iterations` and `backward_error`. Check its `ok`: faults that depend on
        values set `status` and do not raise.

    Examples:
        >>> t = jnp.arange(10_000.0)
        >>> A = jnp.stack([jnp.ones_like(t), t], axis=1)
        >>> fit = js.lstsq(jax.random.key(0), A, 3 + 2 * t)
        >>> bool(fit.ok), fit.x.round(2).tolist()
        (True, [3.0, 2.0])
    """
    key, problem = as_key(key), make_problem(A, b, weights, ridge, in_place=True)
    return solve_problem(key, problem, atol=atol, m=m, sketch=sketch)


def solve_problem(
    key: Array,
    problem: Problem,
    *,
    atol: float | None = None,
    m: int | None = None,
    sketch: Family | None = None,
) -> Solution:
    """`lstsq` for a problem that has been checked."""
    tolerance = as_tolerance(atol, problem)
    check_options(problem.A, m, sketch)
    if problem.A._kronecker_factors() and problem.weights is None and problem.ridge is None:
        return solve_kronecker(problem, tolerance)
    if problem.A._sizes:
        problem = _without_products(problem)
    n, d = problem.A.shape
    if n < d and sketch is not None:  # Only a family of the caller's looks at the values.
        plan = make_plan(
            key, transposed(problem, np.ones((), real_dtype(problem.dtype))), m, sketch
        )
    else:
        plan = make_plan(key, problem, m, sketch)
    return _solve(plan, problem, tolerance)


def as_tolerance(atol: Any, problem: Problem) -> Array | None:
    """The checked `atol`, in the problem's precision."""
    return (
        None if atol is None else np.asarray(static_float("atol", atol), real_dtype(problem.dtype))
    )


@program()
@with_automatic_axes
def _solve(plan: Plan, problem: Problem, atol: Array | None) -> Solution:
    n, d = problem.A.shape
    return (solve_tall if n >= d else solve_wide)(plan, problem, atol)


@program(on_host=False, deliver=False)
def _without_products(problem: Problem) -> Problem:
    """A dense problem with the same loss at every x. Only row weights force A to be formed."""
    if problem.weights is not None:
        return dataclasses.replace(problem, A=Dense(problem.A._formed()))
    problem = problem.compressed()
    A, B = problem.A._reduced(problem.B) or (problem.A, problem.B)
    return dataclasses.replace(problem, A=A, b=B.reshape(len(B), *problem.b.shape[1:]))
