"""The preconditioner of `lstsq`, for many solves with one matrix."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch._core.checks import as_key
from jaxsketch._core.dtypes import is_rounded, real_dtype, with_precision_of, working_dtype
from jaxsketch._core.frames import warn_if_misaligned
from jaxsketch._core.inputs import as_values
from jaxsketch._core.pytree import pytree
from jaxsketch._core.status import HasStatus, status_of
from jaxsketch.kernels import backend
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.operators.conversion import as_nonempty_matrix
from jaxsketch.operators.placement import cast, delivered, program, uncompiled
from jaxsketch.sketches.family import Family
from jaxsketch.solvers.iterative.preconditioning import (
    Attempt,
    Plan,
    check_options,
    make_plan,
    precondition,
)
from jaxsketch.solvers.lstsq import as_tolerance
from jaxsketch.solvers.problem import Problem, make_problem, require_rows
from jaxsketch.solvers.solution import Solution
from jaxsketch.solvers.tall import solve_tall
from jaxsketch.solvers.wide import solve_transposed


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Preconditioner(HasStatus):
    """What `preconditioner` returns. It is a pytree. It copies host data, and no JAX array."""

    _problem: Problem
    _plan: Plan
    _attempt: Attempt

    @property
    def matrix(self) -> Array:
        """The d × d matrix P for which the weighted `A @ P` has nearly orthonormal columns.

        So `P @ P.conj().T` is close to the pseudoinverse of AᴴWA + ridge I. The columns from `rank`
        on are zero. It has no derivatives.
        """
        return delivered(self._attempt.factor.unscaled_whitener)

    @property
    def rank(self) -> Array:
        """The numerical rank, as in a `Solution`."""
        return delivered(self._attempt.factor.rank)

    @property
    def draws(self) -> Array:
        """The number of sketches that were drawn: 0 if none was needed, over 1 after bad luck."""
        return delivered(self._attempt.draws)

    @property
    def status(self) -> Array:
        """A `Status`, as an integer array."""
        return delivered(status_of(self._problem.faults(), *self._attempt.faults()))

    def solve(self, b: Any, *, atol: float | None = None) -> Solution:
        """`lstsq` for a new right-hand side, without sketching or factorising again.

        Args:
            b: Shape (n,) or (n, r). It is rounded to the precision of A.
            atol: As for `lstsq`.
        """
        b = as_values("b", b)
        require_rows(self._problem.A, b)
        problem = self._with_targets(b)
        return _solve_again(self._plan, self._attempt, problem, as_tolerance(atol, problem))

    def _with_targets(self, b: Array) -> Problem:
        known = self._problem
        dtype = working_dtype(known.dtype, with_precision_of(b.dtype, known.dtype))
        if backend.is_tracing():  # The program will round what was kept in float64.
            dtype = jax.dtypes.canonicalize_dtype(dtype)
        return dataclasses.replace(known, b=cast(b, dtype), rounded=is_rounded(dtype))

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
        A: The n × d matrix, with n ≥ d: dense, sparse or an operator.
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
    warn_if_misaligned(A=A, weights=weights)
    key, A = as_key(key), as_nonempty_matrix("A", A, in_place=True)
    if A.shape[0] < A.shape[1]:
        raise ValueError(
            f"A must have at least as many rows as columns, got shape {A.shape}. "
            "Precondition its transpose, or use js.lstsq."
        )
    check_options(A, m, sketch)
    nothing = np.zeros((A.shape[0], 0), working_dtype(A.dtype))
    problem = make_problem(A, nothing, weights, ridge, in_place=True)
    # Later solves read the problem again, so it cannot stay in the user's memory.
    weights, ridge = jax.tree.map(lambda x: x.copy(), (problem.weights, problem.ridge))
    problem = dataclasses.replace(problem, A=problem.A._detached(), weights=weights, ridge=ridge)
    plan = make_plan(key, problem, m, sketch)
    attempt = _precondition(plan, problem)
    return Preconditioner(problem, dataclasses.replace(plan, sketches=None), attempt)


@program(deliver=False)
@with_automatic_axes
def _precondition(plan: Plan, problem: Problem) -> Attempt:
    return uncompiled(precondition, problem.A)(plan, stop_gradient(problem))


@program()
@with_automatic_axes
def _solve_again(plan: Plan, attempt: Attempt, problem: Problem, atol: Array | None) -> Solution:
    guess = namespace(problem.b).zeros((problem.A.shape[1], problem.B.shape[1]), problem.dtype)
    return solve_tall(plan, problem, atol, attempt._replace(guess=guess))


def solve_adjoint(P: Preconditioner, c: Array) -> Solution:
    """The least-squares solution of Aᴴx = c, for a preconditioner without weights or a ridge."""
    return _solve_adjoint(P._plan, P._attempt, P._with_targets(c))


@program()
def _solve_adjoint(plan: Plan, attempt: Attempt, dual: Problem) -> Solution:
    one = namespace(dual.b).ones((), real_dtype(dual.dtype))
    return solve_transposed(plan, attempt, dual, one, None)
