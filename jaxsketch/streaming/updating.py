"""Adds a block of rows to a stream."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core.arithmetic import safe_sqrt
from jaxsketch._core.checks import as_key, static_int
from jaxsketch._core.dtypes import real_dtype
from jaxsketch.kernels import counter
from jaxsketch.kernels.sharding import vary_alike, with_automatic_axes
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_operand
from jaxsketch.operators.dense import Dense
from jaxsketch.sketches.base import Sketch, sketch_or_keep
from jaxsketch.streaming import blocks, ledger, rank_check
from jaxsketch.streaming.blocks import Block
from jaxsketch.streaming.state import Stream, Sums, accumulate, is_traced, require_stream

# The new sums take over the memory of the piece's share: fresh pages cost more than the addition.
_accumulate_in_place = jax.jit(accumulate, donate_argnums=2)


def update(state: Stream, A: Any, b: Any, *, start: Any = None, weights: Any = None) -> Stream:
    """The stream with a block of rows added. Blocks may have any sizes and come in any order.

    A block is copied into pieces whose lengths are powers of two, so uneven blocks share a few
    compilations. A JAX array that has such a length, or is traced or sharded, is read in place.
    Besides sketching the block, a call costs O(md): `consume` gathers small blocks for you.

    Args:
        state: The stream so far.
        A: Rows of the matrix, of shape (rows, d): dense or sparse.
        b: The same rows of the right-hand side, of shape (rows,) or (rows, targets).
        start: The number of the block's first row; by default `state.next_row`. No number may be
            used twice, or `solve` reports `Status.INVALID_STREAM`, but gaps are fine. It may be
            traced: an integer, or for 64 bits a uint32 array `[low, high]`.
        weights: A non-negative weight for each row.

    Examples:
        >>> state = js.streaming.init(jax.random.key(0), 2**40, 2, m=50)
        >>> state = js.streaming.update(state, np.ones((10, 2)), np.ones(10), start=2**35)
        >>> state.rows, state.next_row - 2**35
        (10, 10)
    """
    require_stream(state)
    block = blocks.checked(state, A, b, weights)
    start = _first_row(state, start, block.rows)
    size = min(blocks.piece_rows(state), blocks.padded_length(block.rows))
    buffers = (blocks.buffer(state, size) for _ in itertools.count())
    for index, (piece, count) in enumerate(blocks.pieces([block], buffers)):
        if index and not is_traced(state):
            # Or the copies of a long memory map could pile up ahead of the computation.
            jax.block_until_ready(state._sums)
        state, start = add_piece(state, piece, count, start)
    return state


def require_room(state: Stream, start: int, rows: int) -> None:
    """Raises if rows from `start` on would pass the stream's limit."""
    if start + rows > state.max_rows:
        raise ValueError(
            f"Rows {start:,} to {start + rows:,} pass the stream's max_rows={state.max_rows:,}. "
            "Give init a larger limit: that costs nothing."
        )


def _first_row(state: Stream, start: Any, rows: int) -> Array:
    start = state._ledger.end if start is None else start
    is_pair = getattr(start, "shape", ()) == (2,) and start.dtype == np.uint32
    if not isinstance(start, jax.core.Tracer):
        start = ledger.as_int(start) if is_pair else static_int("start", start, minimum=0)
        require_room(state, start, rows)
        return counter.words(start)
    if is_pair:
        return start
    if start.ndim != 0 or not jnp.issubdtype(start.dtype, jnp.integer):
        raise TypeError(
            f"start must be an integer or a uint32 pair, got {start.dtype} of shape {start.shape}."
        )
    return counter.from_integer(start)


def add_piece(state: Stream, piece: Block, count: int, start: Array) -> tuple[Stream, Array]:
    """Adds a piece with `count` true rows. Also returns the number of the row after them."""
    # Separate programs, so that a new shape of piece or a new family compiles only what it changes.
    S, full_rank = state._sketch, state._full_rank
    SA, Sb, negative = _sketch(S, state._sums, state._negative, piece, start)
    if S is None:
        witnesses = jnp.zeros_like(state._sums.witnesses)
    else:
        witnesses = _witnesses(state._key, full_rank, piece, start, SA)
    add = accumulate if is_traced((state, SA, Sb)) else _accumulate_in_place
    sums, remainders = add(state._sums, state._remainders, Sums(SA, Sb, witnesses))
    if S is not None:
        full_rank = rank_check.has_full_rank(full_rank, sums.SA)
    rows, stop = ledger.record(
        state._ledger, start, np.uint32(count), counter.words(state.max_rows)
    )
    changes = {"_sums": sums, "_remainders": remainders, "_full_rank": full_rank}
    return dataclasses.replace(state, _ledger=rows, _negative=negative, **changes), stop


def _row_scale(piece: Block, dtype: np.dtype) -> Array | None:
    return None if piece.weights is None else safe_sqrt(piece.weights.astype(real_dtype(dtype)))


@jax.jit
@with_automatic_axes
def _sketch(
    S: Sketch | None, like: Sums, negative: Array, piece: Block, start: Array
) -> tuple[Array, Array, Array]:
    """The piece's share of SA and Sb, and whether a weight has been negative by now."""
    dtype = like.SA.dtype
    scale = _row_scale(piece, dtype)

    def share(x: Operator) -> Array:
        if S is not None:
            return x._sketched(S, scale, start)
        rows = start[0] + jnp.arange(piece.rows, dtype=jnp.uint32)
        kept = jnp.zeros((len(like.SA), x.shape[1]), dtype)
        return kept.at[rows].add(sketch_or_keep(None, x, scale), mode="drop")

    if piece.weights is not None:
        negative |= jnp.any(piece.weights < 0)
    B = piece.b[:, None] if piece.b.ndim == 1 else piece.b
    return (
        share(as_operand("A", piece.A.astype(dtype))),
        share(Dense(B.astype(dtype))).reshape(like.Sb.shape),
        negative,
    )


@jax.jit
@with_automatic_axes
def _witnesses(key: Array, full_rank: Array, piece: Block, start: Array, SA: Array) -> Array:
    piece, SA = jax.lax.stop_gradient((piece, SA))

    def compute() -> Array:
        A, scale = as_operand("A", piece.A.astype(SA.dtype)), _row_scale(piece, SA.dtype)
        return rank_check.witnesses(as_key(key), A, scale, start, SA)

    zeros = jnp.zeros((rank_check.WITNESS_ROWS, SA.shape[1]), SA.dtype)
    return jax.lax.cond(full_rank, lambda: vary_alike(zeros, SA, key), compute)
