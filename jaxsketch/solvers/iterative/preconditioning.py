"""Chooses and builds the factorisation that preconditions a tall matrix."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._core.arithmetic import adjoint, rescale, weigh_rows
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch._core.checks import static_int
from jaxsketch._core.pytree import pytree, static
from jaxsketch._core.status import Faults, Status
from jaxsketch.kernels import backend, seeding
from jaxsketch.kernels.control import while_loop
from jaxsketch.kernels.products import multiply
from jaxsketch.linalg.cholesky_qr import factorize_to_precondition
from jaxsketch.linalg.factorization import Factorization, column_scale, of_full_rank
from jaxsketch.linalg.normal_equations import NormalEquations
from jaxsketch.operators.base import Operator
from jaxsketch.operators.placement import uncompiled
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.family import Family, draw, rules_of
from jaxsketch.sketches.sparse_sign import SparseSign, sparse_sign
from jaxsketch.solvers.iterative.gram_preconditioner import gram_is_cheaper, gram_preconditioner
from jaxsketch.solvers.problem import Problem
from jaxsketch.solvers.rank import lost_rank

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
# Behind AᴴA the sketch is the exception, and from this many entries on it is not compiled.
_UNCOMPILED_ENTRIES = 2**15


@pytree
@dataclasses.dataclass(frozen=True)
class Plan:
    """How to precondition a matrix.

    Attributes:
        key: For the default sketch. When traced, it is the two words that stand for the key.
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


def _is_better_factorized(problem: Problem) -> bool:
    (d, n), targets = sorted(problem.A.shape), math.prod(problem.b.shape[1:])
    # Every iteration multiplies by all right-hand sides, and a direct method does so only once.
    small = n < max(_MIN_ROWS, _MIN_ASPECT * d) or targets > max(16, d // 4)
    return small and problem.A._is_dense


def check_options(A: Operator, m: Any, sketch: Family | None) -> None:
    """Refuses a wrong `m` or `sketch`, whether or not the shapes call for a sketch."""
    if m is not None:
        static_int("m", m)
    if sketch is not None:
        rules_of(sketch, A, min(A.shape[0], max(2 * A.shape[1], 64)))


def make_plan(key: Array, problem: Problem, m: Any, sketch: Family | None) -> Plan:
    """Follows the caller's `m` and `sketch`, and where they are `None`, the shapes.

    A wide problem is planned as its transpose, which a family of the caller's must be given.
    """
    A, (d, n) = problem.A, sorted(problem.A.shape)
    automatic = m is None and sketch is None
    # An offloaded function takes no typed key, and an eager one may never need its words.
    seed = seeding.key_words(key) if backend.is_tracing() else key
    m = max(_default_rows(n, d), 32) if m is None else static_int("m", m)
    if m >= n or (automatic and _is_better_factorized(problem)):
        return Plan(seed, None, n, False, True)
    if m < d:
        raise ValueError(
            f"m must be at least the shorter side of A, got m={m} for a side of {d}. Try m={8 * d}."
        )
    sketch, sketches = sketch or sparse_sign, None
    # Only a Threefry key can be folded from its words, and so only when a sketch is needed.
    if sketch is not sparse_sign or key.dtype.name != "key<fry>":
        A, roots = stop_gradient((A, problem.row_scale) if A.shape[0] == n else (A.T, None))
        # Unlike `split`, `fold_in` depends on no setting of JAX.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(_DRAWS, dtype=np.int32))
        sketches = _draw_each(sketch, keys, m, A, roots)
    gram_first = automatic and gram_is_cheaper(problem)
    return Plan(seed, sketches, m, gram_first, _embeds(sketch, problem, m))


def _draw_each(sketch: Family, keys: Array, m: int, A: Operator, roots: Array | None) -> Sketch:
    if backend.is_tracing():
        return jax.vmap(lambda key: draw(sketch, key, m, A, roots))(keys)
    # One by one, a family that looks at A can read it on the host.
    sketches = [draw(sketch, key, m, A, roots) for key in keys]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *sketches)


def _embeds(sketch: Family, problem: Problem, m: int) -> bool:
    d = min(problem.A.shape)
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

    def faults(self) -> tuple[Faults, ...]:
        """Why it cannot be trusted, if so."""
        own = {
            Status.ILL_CONDITIONED: self.factor.is_out_of_range(),
            Status.RANK_LOST: self.rejected,
        }
        return self.factor.faults(), own


def precondition(plan: Plan, problem: Problem) -> Attempt:
    """Carries out a plan, for a problem without tangents whose b is of moderate size.

    Only the guess depends on b, so `vmap` over right-hand sides factorises once.
    """
    xp, A, (n, d) = namespace(problem.b), problem.matrix, problem.A.shape
    none = xp.zeros((), np.int32)
    if plan.m == n:
        X, Y = (weigh_rows(x, problem.row_scale) for x in (A._formed(), problem.B))
        scale = column_scale(X, problem.ridge)
        return _factorize(problem, rescale(X, 1 / scale), scale, Y, none)

    if plan.gram_first:
        factor, accurate = gram_preconditioner(problem)
        redraw = uncompiled(_redraw, A, _UNCOMPILED_ENTRIES)
    else:
        ones = xp.ones(d, np.finfo(A.dtype).dtype)
        factor, accurate = of_full_rank(xp.zeros((d, d), A.dtype), d, ones, ones), none > 0
        redraw = _redraw
    return while_loop(
        lambda attempt: attempt.rejected & (attempt.draws < _DRAWS),
        lambda attempt: redraw(plan, problem, attempt.draws),
        Attempt(factor, xp.zeros((d, problem.B.shape[1]), problem.dtype), ~accurate, none),
        (plan, problem),
    )


def _redraw(plan: Plan, problem: Problem, draws: Array) -> Attempt:
    """Sketches and factorises A, with the draw that has this number."""
    A, roots, (n, d) = problem.matrix, problem.row_scale, problem.A.shape
    if plan.sketches is None:
        words = plan.key if plan.key.ndim else seeding.key_words(plan.key)
        seeds = seeding.seeds(seeding.fold_in(words, draws), "sparse sign")
        S: Sketch = SparseSign((plan.m, n), seeds, min(8, plan.m))
    else:
        S = jax.tree.map(lambda leaf: leaf[draws], plan.sketches)
    X = A._sketched(S, roots)
    if X.dtype != A.dtype:
        raise TypeError("sketch must be a real family when A is real, got a complex one.")
    if d < _GUESS_FROM_COLUMNS or problem.B.size == 0:
        Y = namespace(X).zeros((plan.m, problem.B.shape[1]), problem.dtype)
    else:
        Y = S._apply_array(problem.B, roots, None)
    scale = column_scale(X, problem.ridge)
    X = rescale(X, 1 / scale)  # In NumPy this frees the unscaled sketch.
    return _factorize(problem, X, scale, Y, draws + 1)


def _factorize(problem: Problem, X: Array, scale: Array, Y: Array, draws: Array) -> Attempt:
    """For an X that is already divided by `scale`."""
    factor = factorize_to_precondition(X, scale, problem.ridge)
    system = NormalEquations(None, None, problem.ridge, factor)
    correlations = adjoint(multiply(adjoint(Y), X.astype(Y.dtype, copy=False)))
    guess = system.step_for(system.whiten(correlations))
    return Attempt(factor, guess, lost_rank(factor, problem.matrix, problem.weights), draws)
