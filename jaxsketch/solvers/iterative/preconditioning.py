"""Chooses and builds the factorisation that preconditions a tall matrix."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import adjoint, dot, rescale
from jaxsketch._core.checks import static_int
from jaxsketch._core.pytree import pytree, static
from jaxsketch._operands import Operand, densify, is_sparse, scale_rows
from jaxsketch.linalg.factorization import (
    Factorization,
    column_scale,
    factorize_gram,
    factorize_to_precondition,
)
from jaxsketch.sketches.base import Sketch, apply_operand
from jaxsketch.sketches.family import Family, draw, rules_of
from jaxsketch.sketches.sparse_sign import sparse_sign
from jaxsketch.solvers.iterative.conjugate_gradients import NormalEquations, iterate
from jaxsketch.solvers.iterative.gram_preconditioner import gram_is_cheaper, gram_preconditioner
from jaxsketch.solvers.problem import Problem

# A sketch that loses a direction of A is replaced, up to this many draws in all.
_DRAWS = 3
# Rows of the default sketch for each column. Each iteration gains a factor √(m/d).
_FEWEST_ROWS, _MOST_ROWS = 4, 64
# The default sketch is at most this fraction of a dense A, if it can be.
_MEMORY_SHARE = 1 / 16
# Dense matrices with fewer rows than this, in all or for each column, are factorised directly.
_MIN_ROWS, _MIN_ASPECT = 512, 16
# With fewer columns, conjugate gradients finish in less time than it takes to sketch b for a guess.
_GUESS_FROM_COLUMNS = 5


@pytree
@dataclasses.dataclass(frozen=True)
class Plan:
    """How to precondition a matrix.

    Attributes:
        key: For the default sketch.
        sketches: A batch of sketches from the caller's family, or `None` for the default.
        m: The rows of a sketch, or n to factorise A itself.
        gram_first: Whether to sketch only if AᴴA turns out to be too ill-conditioned.
        guaranteed: Whether the sketch is known not to stretch a norm more than the bounds allow.
    """

    key: Array
    sketches: Sketch | None
    m: int = static()
    gram_first: bool = static()
    guaranteed: bool = static()


def _default_rows(n: int, d: int) -> int:
    return min(max(int(n * _MEMORY_SHARE), _FEWEST_ROWS * d), _MOST_ROWS * d + 256)


def _too_small_to_sketch(problem: Problem) -> bool:
    n, d = problem.A.shape
    if is_sparse(problem.A):
        return False
    targets = math.prod(problem.b.shape[1:])
    # Every iteration multiplies by all right-hand sides, and a direct method does so only once.
    return n < max(_MIN_ROWS, _MIN_ASPECT * d) or targets > max(16, d // 4)


def check_options(A: Operand, m: Any, sketch: Family | None) -> None:
    """Refuses a wrong `m` or `sketch`, whether or not the shapes call for a sketch."""
    if m is not None:
        static_int("m", m)
    if sketch is not None:
        rules_of(sketch, A, min(A.shape[0], max(2 * A.shape[1], 64)))


def make_plan(key: Array, problem: Problem, m: Any, sketch: Family | None) -> Plan:
    """Follows the caller's `m` and `sketch`, and where they are `None`, the shapes."""
    A, (n, d) = problem.A, problem.A.shape
    check_options(A, m, sketch)
    automatic = m is None and sketch is None
    m = max(_default_rows(n, d), 32) if m is None else static_int("m", m)
    if m >= n or (automatic and _too_small_to_sketch(problem)):
        return Plan(key, None, n, False, True)
    if m < d:
        raise ValueError(
            f"m must be at least the shorter side of A, got m={m} for a side of {d}. Try m={8 * d}."
        )
    if sketch is None:
        return Plan(key, None, m, automatic and gram_is_cheaper(problem), m >= _FEWEST_ROWS * d)
    A, roots = jax.lax.stop_gradient((A, problem.row_scale))
    # Unlike `split`, `fold_in` depends on no setting of JAX.
    draws = jnp.arange(_DRAWS, dtype=jnp.int32)
    sketches = jax.vmap(lambda i: draw(sketch, jax.random.fold_in(key, i), m, A, roots))(draws)
    return Plan(key, sketches, m, False, _embeds(sketch, problem, m))


def _embeds(sketch: Family, problem: Problem, m: int) -> bool:
    d = problem.A.shape[1]
    if sketch is sparse_sign:
        return m >= _FEWEST_ROWS * d
    try:
        return rules_of(sketch, problem.A, m).embedding_rows(d, 0.99, 0.01) <= m
    except ValueError:
        return False


class Attempt(NamedTuple):
    """A candidate preconditioner.

    Attributes:
        factor: The factorisation.
        guess: A first solution for the right-hand sides, in scaled coordinates.
        rejected: Whether the factorisation misses a direction of A.
        draws: The number of sketches drawn so far.
    """

    factor: Factorization
    guess: Array
    rejected: Array
    draws: Array


def precondition(plan: Plan, problem: Problem) -> Attempt:
    """Carries out a plan, for a problem without tangents whose b is of moderate size.

    Only the guess depends on b, so `vmap` over right-hand sides factorises once.
    """
    if plan.m == problem.A.shape[0]:
        X, Y = (scale_rows(x, problem.row_scale) for x in (densify("A", problem.matrix), problem.B))
        return _factorize(problem, X, Y, jnp.int32(0))

    def redraw(draws: Array) -> Attempt:
        if plan.sketches is None:
            S = sparse_sign(jax.random.fold_in(plan.key, draws), plan.m, problem.A.shape[0])
        else:
            S = jax.tree.map(lambda leaf: leaf[draws], plan.sketches)
        X = apply_operand(S, problem.matrix, problem.row_scale)
        if X.dtype != problem.matrix.dtype:
            raise TypeError("sketch must be a real family when A is real, got a complex one.")
        if problem.A.shape[1] < _GUESS_FROM_COLUMNS:
            Y = jnp.zeros((plan.m, problem.B.shape[1]), problem.dtype)
        else:
            Y = apply_operand(S, problem.B, problem.row_scale)
        return _factorize(problem, X, Y, draws + 1)

    start = _blank_attempt(problem)
    if plan.gram_first:
        factor, accurate = gram_preconditioner(problem)
        start = start._replace(factor=factor, rejected=~accurate)
    return iterate(
        lambda attempt: attempt.rejected & (attempt.draws < _DRAWS),
        lambda attempt: redraw(attempt.draws),
        start,
        (plan, problem),
    )


def _blank_attempt(problem: Problem) -> Attempt:
    d, dtype = problem.A.shape[1], problem.matrix.dtype
    shapes = jax.eval_shape(
        lambda X: factorize_gram(X, jnp.diag(X).real, None), jax.ShapeDtypeStruct((d, d), dtype)
    )
    factor = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    guess = jnp.zeros((d, problem.B.shape[1]), problem.dtype)
    return Attempt(factor, guess, jnp.array(True), jnp.int32(0))


def _factorize(problem: Problem, X: Array, Y: Array, draws: Array) -> Attempt:
    scale = column_scale(X, problem.ridge)
    X = rescale(X, 1 / scale)
    factor = factorize_to_precondition(X, scale, problem.ridge)
    system = NormalEquations(X, None, problem.ridge, factor)
    guess = system.color(system.whiten(adjoint(dot(adjoint(Y), X.astype(Y.dtype)))))
    lost = factor.finite & factor.lost_rank_of(problem.matrix, problem.weights)
    return Attempt(factor, guess, lost, draws)
