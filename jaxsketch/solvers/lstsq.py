"""Least squares to full precision, and its preconditioner."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import rescale
from jaxsketch._core.checks import as_key, static_float
from jaxsketch._core.dtypes import real_dtype, working_dtype
from jaxsketch._core.pytree import pytree
from jaxsketch._core.status import Status
from jaxsketch._operands import Product, as_array, as_nonempty_matrix
from jaxsketch._products import Kronecker
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.sketches.family import Family
from jaxsketch.solvers.iterative.preconditioning import (
    Attempt,
    Plan,
    check_options,
    make_plan,
    precondition,
)
from jaxsketch.solvers.problem import Problem, make_problem
from jaxsketch.solvers.product_lstsq import solve_kronecker, without_products
from jaxsketch.solvers.solution import Solution, first_status
from jaxsketch.solvers.tall import out_of_range, solve_preconditioned, solve_tall
from jaxsketch.solvers.wide import solve_transposed, solve_wide, transposed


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
    is factorised directly. A narrow one is preconditioned by AᴴA if that proves accurate enough,
    and by a sketch if not. In any case a wide one is solved through a transposed copy, a
    `Kronecker` design in closed form, and a `KhatriRao` one after compressing it without loss.

    If there are many solutions, `x` is the one of minimum norm. A sketch that loses a direction of
    A is drawn again, twice at most. Derivatives in A, b, weights and ridge are implicit: each is
    one more solve with the same preconditioner.

    Args:
        key: A PRNG key.
        A: The n × d matrix: dense, sparse or a lazy product; real or complex.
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
    key, problem = as_key(key), make_problem(A, b, weights, ridge, products=True)
    tolerance = _as_tolerance(atol, problem.dtype)
    if isinstance(problem.A, Kronecker) and problem.weights is None and problem.ridge is None:
        check_options(problem.A, m, sketch)
        return solve_kronecker(problem, tolerance)
    if isinstance(problem.A, Product):
        problem = without_products(problem)
    n, d = problem.A.shape
    if n >= d:
        return _solve(make_plan(key, problem, m, sketch), problem, tolerance)
    # Only a family of the caller's looks at values.
    dual, _ = jax.eval_shape(transposed, problem) if sketch is None else transposed(problem)
    return _solve(make_plan(key, dual, m, sketch), problem, tolerance)


def _as_tolerance(atol: Any, dtype: DTypeLike) -> Array | None:
    return None if atol is None else jnp.asarray(static_float("atol", atol), real_dtype(dtype))


@jax.jit
@with_automatic_axes
def _solve(plan: Plan, problem: Problem, atol: Array | None) -> Solution:
    n, d = problem.A.shape
    return (solve_tall if n >= d else solve_wide)(plan, problem, atol)


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Preconditioner:
    """What `preconditioner` returns. It is a pytree, and refers to A without copying it."""

    _problem: Problem
    _plan: Plan
    _attempt: Attempt

    @property
    def matrix(self) -> Array:
        """The d × d matrix P for which the weighted `A @ P` has nearly orthonormal columns.

        So `P @ P.conj().T` is close to the pseudoinverse of AᴴWA + ridge I. The columns from `rank`
        on are zero. It has no derivatives.
        """
        factor = self._attempt.factor
        return rescale(factor.whitener, 1 / factor.scale[:, None])

    @property
    def rank(self) -> Array:
        """The numerical rank, as in a `Solution`."""
        return self._attempt.factor.rank

    @property
    def draws(self) -> Array:
        """The number of sketches that were drawn: 0 if none was needed, over 1 after bad luck."""
        return self._attempt.draws

    @property
    def status(self) -> Array:
        """A `Status`, as an integer array."""
        factor = self._attempt.factor
        return first_status(
            (self._problem.has_negative_weight(), Status.NEGATIVE_WEIGHT),
            (~factor.finite, Status.NON_FINITE),
            (factor.is_ill_conditioned() | out_of_range(factor), Status.ILL_CONDITIONED),
            (self._attempt.rejected, Status.RANK_LOST),
        )

    @property
    def ok(self) -> Array:
        """Whether `status` is `Status.OK`."""
        return self.status == Status.OK.value

    def solve(self, b: Any, *, atol: float | None = None) -> Solution:
        """`lstsq` for a new right-hand side, without sketching or factorising again.

        Args:
            b: Shape (n,) or (n, r). It is rounded to the precision of A.
            atol: As for `lstsq`.
        """
        known, b = self._problem, as_array("b", b)
        dtype = working_dtype(known.dtype, jnp.complex64 if jnp.iscomplexobj(b) else known.dtype)
        problem = dataclasses.replace(known, b=make_problem(known.A, b.astype(dtype)).b)
        return _solve_again(self._plan, self._attempt, problem, _as_tolerance(atol, dtype))

    def __repr__(self) -> str:
        return f"Preconditioner(shape={self._problem.A.shape}, m={self._plan.m})"


def preconditioner(
    key: Array,
    A: Any,
    *,
    m: int | None = None,
    sketch: Family | None = None,
    weights: Any = None,
    ridge: Any = 0.0,
) -> Preconditioner:
    """The preconditioner that `lstsq` builds, for many solves or for an iteration of your own.

    Args:
        key: A PRNG key.
        A: The n × d matrix, with n ≥ d.
        m: As for `lstsq`.
        sketch: As for `lstsq`.
        weights: A non-negative weight for each row.
        ridge: A non-negative penalty.

    Examples:
        >>> A = jax.random.normal(jax.random.key(0), (5000, 2)) * jnp.array([1.0, 1e4])
        >>> P = js.preconditioner(jax.random.key(1), A, m=200)
        >>> bool(jnp.linalg.cond(A @ P.matrix) < 1.5)
        True
        >>> P.solve(A @ jnp.array([1.0, 0.0])).x.round(3).tolist()[0]
        1.0
    """
    key, A = as_key(key), as_nonempty_matrix("A", A)
    A = A.todense() if isinstance(A, Product) else A
    if A.shape[0] < A.shape[1]:
        raise ValueError(
            f"A must have at least as many rows as columns, got shape {A.shape}. "
            "Precondition its transpose, or use js.lstsq."
        )
    problem = make_problem(A, jnp.zeros((A.shape[0], 0), A.dtype), weights, ridge)
    plan = make_plan(key, problem, m, sketch)
    attempt = _precondition(plan, problem)
    return Preconditioner(problem, dataclasses.replace(plan, sketches=None), attempt)


@jax.jit
@with_automatic_axes
def _precondition(plan: Plan, problem: Problem) -> Attempt:
    return precondition(plan, jax.lax.stop_gradient(problem))


@jax.jit
@with_automatic_axes
def _solve_again(plan: Plan, attempt: Attempt, problem: Problem, atol: Array | None) -> Solution:
    guess = jnp.zeros((problem.A.shape[1], problem.B.shape[1]), problem.dtype)
    return solve_preconditioned(plan, attempt._replace(guess=guess), problem, atol)


@jax.jit
def solve_adjoint(P: Preconditioner, c: Array) -> Solution:
    """The least-squares solution of Aᴴx = c, for a preconditioner without weights or a ridge."""
    dual = dataclasses.replace(P._problem, b=c.astype(working_dtype(c.dtype, P._problem.dtype)))
    one = jnp.ones((), real_dtype(dual.dtype))
    return solve_transposed(P._plan, P._attempt, dual, one, None)
