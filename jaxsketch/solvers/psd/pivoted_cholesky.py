"""Randomly pivoted Cholesky: each pivot is drawn in proportion to the diagonal that is left.

The accelerated form draws many candidates from one diagonal and thins them by rejection sampling.
That gives the pivots the same law, and lets the columns be eliminated a block at a time.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsketch._core.arithmetic import (
    adjoint,
    binary_scale,
    conj,
    dot,
    largest,
    rescale,
    squared_norms,
)
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch._core.checks import as_key
from jaxsketch._core.status import Status
from jaxsketch.kernels import lapack, seeding
from jaxsketch.kernels.buffers import filled, set_entries, set_rows
from jaxsketch.kernels.control import while_loop
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.linalg.derivatives import Perturbation, with_tangent
from jaxsketch.linalg.rounding import epsilon, rank_cutoff
from jaxsketch.linalg.symmetry import beyond_rounding, is_unsymmetric
from jaxsketch.operators.base import Operator
from jaxsketch.operators.dense import Dense
from jaxsketch.operators.placement import program
from jaxsketch.sketches.probes import uniform
from jaxsketch.solvers.low_rank.arguments import as_rank, as_square_matrix
from jaxsketch.solvers.psd.approximation import Factor, Nystrom, moving_factor, to_nystrom

# The most pivots in a round, and how many candidates are drawn for each.
_BLOCK = 64
_CANDIDATES = 3
# What is left of a diagonal entry is noise below this many of its nuggets.
_NOISE = 4


def pivoted_cholesky(key: Array, A: Any, rank: int) -> Nystrom:
    """Approximates a positive semidefinite A from its diagonal and `rank` of its columns.

    This is accelerated randomly pivoted Cholesky. Each column is drawn in proportion to what the
    earlier ones leave of the diagonal, so a repeated point is never taken twice and an outlier is
    not missed. It stops early if nothing but rounding errors is left.

    It costs O(n rank²), and no product with A. Of an array or a `kernel_operator` it also reads
    small blocks of entries, which lets it take many columns at once. Any other operator should
    define `diagonal` and `columns`; if those would take products, use `nystrom`. Derivatives hold
    the choice of columns fixed.

    Args:
        key: A PRNG key.
        A: The n × n matrix: dense or an operator; real or complex.
        rank: The number of columns, at most n.

    Returns:
        A `Nystrom` with its `trace_error`. Its `ok` speaks only for the entries that were read.

    Examples:
        >>> K = js.kernel_operator(lambda x, y: jnp.exp(-((x - y) ** 2)), jnp.linspace(0, 3, 900))
        >>> N = js.pivoted_cholesky(jax.random.key(0), K, 12)
        >>> bool(N.ok), bool(N.trace_error < 0.01)
        (True, True)
    """
    key, A = as_key(key), as_square_matrix(A)
    return _approximate(seeding.key_words(key), A, as_rank(rank, A))


@program(2)
@with_automatic_axes
def _approximate(words: Array, A: Operator, rank: int) -> Nystrom:
    A, xp = _readable(A), A._xp
    diagonal = A.diagonal()
    factor, pivots = _eliminate(words, stop_gradient(A), stop_gradient(diagonal), rank, 0.0)
    known = (
        pivots[:rank],
        factor.scale,
        _nugget(rescale(stop_gradient(diagonal), 1 / factor.scale), rank),
    )
    F = with_tangent(_factor_rule, factor.F[:, :rank], known, A)
    left = xp.maximum(diagonal.real / factor.scale - squared_norms(F, 1), 0)
    return to_nystrom(factor._replace(F=F), left.sum() * factor.scale)


def pivoted_factor(words: Array, A: Operator, rank: int, enough: Array) -> Factor:
    """A factor that stops at `rank` or at a trace error of `enough`. A must have no tangent."""
    A = _readable(A)
    factor, pivots = _eliminate(words, A, A.diagonal(), rank, enough)
    count = A._xp.maximum((pivots >= 0).sum(), 1)
    return factor._replace(F=filled(factor.F.T[:rank], count).T)


def _readable(A: Operator) -> Operator:
    return Dense(A._formed()) if A._is_dense else A


def _columns_as_rows(A: Operator, indices: Array) -> Array:
    return conj(A.rows(indices)) if A._is_dense else A.columns(indices).T


class _Scaled(NamedTuple):
    """A / scale, with the largest entry of its diagonal and the `_nugget` of each."""

    A: Operator
    scale: Array
    size: Array
    nugget: Array


class _State(NamedTuple):
    """A partial factorisation of A / scale.

    Attributes:
        rows: Fᵀ, with room for one more block. It is zero from row `count` on.
        pivots: The pivot of each row, or -1.
        left: The diagonal of the error, with zeros in place of noise.
        count: The number of pivots.
        rounds: The number of blocks of candidates so far.
        faults: Whether A has proved to be not finite, not Hermitian, and indefinite.
    """

    rows: Array
    pivots: Array
    left: Array
    count: Array
    rounds: Array
    faults: Array


def _eliminate(
    words: Array, A: Operator, diagonal: Array, rank: int, enough: Array | float
) -> tuple[Factor, Array]:
    seed = seeding.seeds(words, "pivoted cholesky")[0]
    block = min(_BLOCK, rank) if A._has_cheap_entries else 1
    scale = binary_scale(largest(diagonal))
    diagonal = rescale(diagonal, 1 / scale)
    matrix = _Scaled(A, scale, largest(diagonal), _nugget(diagonal, rank))

    def advance(state: _State) -> _State:
        return _round(matrix, state, seeding.fold_in(seed, state.rounds), rank, block)

    def unfinished(state: _State) -> Array:
        wanted = (state.count < rank) & (state.left.sum() > enough / scale)
        return wanted & ~state.faults.any() & (state.rounds < rank + len(diagonal))

    end = while_loop(unfinished, advance, _start(diagonal, rank + block), (A, seed, enough))
    codes = Status.NON_FINITE, Status.NOT_SYMMETRIC, Status.INDEFINITE
    return Factor(end.rows.T, scale, dict(zip(codes, end.faults, strict=True))), end.pivots


def _nugget(diagonal: Array, rank: int) -> Array:
    """What is added to a pivot, so that small ones do not magnify rounding errors.

    It must exceed the norm of those errors among the pivots, which is about eps √rank / 2.
    """
    return max(rank_cutoff(diagonal.dtype), 1.5 * rank**0.5 * epsilon(diagonal.dtype)) * abs(
        diagonal
    )


def _with_nugget(columns: Array, pivots: Array, nugget: Array) -> Array:
    """For the columns at some pivots, stored as rows."""
    xp = namespace(columns)
    on_diagonal = xp.arange(len(nugget), dtype=np.int32)[None] == pivots[:, None]
    return xp.where(on_diagonal, columns + nugget[pivots, None].astype(columns.dtype), columns)


def _round(matrix: _Scaled, state: _State, seed: Array, rank: int, block: int) -> _State:
    """Draws candidates, thins them, and eliminates those that remain."""
    (A, scale, size, nugget), xp, F = matrix, matrix.A._xp, filled(state.rows, state.count)
    candidates, bars = _propose(seed, state.left, block)
    if block == 1:
        core = state.left[candidates][:, None].astype(A.dtype)
    else:
        known = dot(F[:, candidates].T, conj(F[:, candidates]))
        core = rescale(A._submatrix(candidates), 1 / scale) - known
    bars = xp.maximum(bars, _NOISE / 2 * nugget[candidates]) + nugget[candidates]
    core = core + xp.diag(nugget[candidates].astype(A.dtype))
    order, taken, whitener = _thin(core, bars, xp.minimum(rank - state.count, block), block)

    pivots = candidates[order]
    columns = _with_nugget(rescale(_columns_as_rows(A, pivots), 1 / scale), pivots, nugget)
    columns = columns - dot(adjoint(F[:, pivots]), F)
    rows = dot(conj(whitener), columns)
    left = state.left - squared_norms(rows)

    finite = xp.isfinite(left).all() & xp.isfinite(core).all()
    # The new columns vanish at the earlier pivots only if A is Hermitian.
    earlier = xp.where(state.pivots[None] >= 0, columns[:, state.pivots], 0)
    unsymmetric = is_unsymmetric(core, size) | beyond_rounding(largest(earlier, None), size)
    faults = xp.stack([~finite, unsymmetric, beyond_rounding(-left.min(), size)])
    # A round that shows a fault is dropped, which leaves a valid preconditioner.
    taken = taken & ~faults.any()
    # The first candidate is either a pivot now, or had nothing but noise left.
    left = xp.where(left > _NOISE * nugget, left, 0)
    return _State(
        set_rows(state.rows, state.count, xp.where(taken[:, None], rows, 0)),
        set_rows(state.pivots, state.count, xp.where(taken, pivots, -1)),
        set_entries(left, candidates[:1], xp.zeros_like(left[:1])),
        state.count + taken.sum(dtype=np.int32),
        state.rounds + 1,
        faults,
    )


def _start(diagonal: Array, room: int) -> _State:
    xp, size = namespace(diagonal), largest(diagonal)
    faults = [
        ~(size < np.inf),
        beyond_rounding(largest(diagonal.imag), size),
        beyond_rounding(-diagonal.real.min(), size),
    ]
    rows, pivots = xp.zeros((room, len(diagonal)), diagonal.dtype), xp.full(room, -1, np.int32)
    none = xp.zeros((), np.int32)
    return _State(rows, pivots, xp.maximum(diagonal.real, 0), none, none, xp.stack(faults))


def _propose(seed: Array, left: Array, block: int) -> tuple[Array, Array]:
    """Candidates drawn in proportion to `left`, and how much each must keep to be accepted."""
    xp, sums = namespace(left), left.cumsum()
    places, shares = uniform(seed, (2, 1 if block == 1 else _CANDIDATES * block), left.dtype)
    candidates = xp.minimum(xp.searchsorted(sums, places * sums[-1]), len(left) - 1)
    return candidates.astype(np.int32), shares * left[candidates]


def _thin(core: Array, bars: Array, most: Array, block: int) -> tuple[Array, Array, Array]:
    """Cholesky of the core that passes over each pivot below its bar, and takes `most` at most.

    Returns:
        `block` positions, with the accepted ones first; which those are; and the inverse of their
        Cholesky factor, padded with zeros.
    """
    xp = namespace(core)

    def consider(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, order, count, j = carry
        column = core[:, j] - dot(conj(rows[:, j]), rows)
        accepted = column[j].real > bars[j]
        root = xp.sqrt(xp.where(accepted, column[j].real, 1))
        row = xp.where(accepted, rescale(column, 1 / root), 0)
        rows, order = set_rows(rows, count, row[None]), set_rows(order, count, j[None])
        return rows, order, count + accepted.astype(np.int32), j + 1

    none = xp.zeros((), np.int32)
    start = xp.zeros((block, len(core)), core.dtype), xp.zeros(block, np.int32), none, none
    rows, order, count, _ = while_loop(
        lambda carry: (carry[2] < most) & (carry[3] < len(core)), consider, start, (core, bars)
    )
    taken = xp.arange(block, dtype=np.int32) < count
    return order, taken, _padded_inverse(rows[:, order].T, taken)


def _padded_inverse(L: Array, kept: Array) -> Array:
    """The inverse of the leading block of a lower triangle, with zeros around it."""
    xp = namespace(L)
    identity = xp.eye(len(L), dtype=L.dtype)
    inverse = lapack.solve_triangular(xp.where(kept[:, None], L, identity), identity, lower=True)
    return xp.where(kept[:, None], inverse, 0)


def _factor_rule(F: Array, constants: Any, change: Perturbation) -> Array:
    pivots, scale, nugget = constants
    W = adjoint(_padded_inverse(stop_gradient(F)[pivots], pivots >= 0))

    def factor(A: Operator) -> Array:
        Y = _with_nugget(rescale(A.columns(pivots), 1 / scale).T, pivots, nugget).T
        return moving_factor(W, Y, Y[pivots])

    return change.of(factor)
