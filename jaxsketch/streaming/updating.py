"""Adds a block of rows to a stream."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._core.arrays import Array
from jaxsketch._core.checks import static_int
from jaxsketch._core.dtypes import with_precision_of
from jaxsketch._core.inputs import fits_float32, is_traced
from jaxsketch.kernels import counter
from jaxsketch.operators.placement import is_at_hand
from jaxsketch.streaming import blocks, ledger, rank_check, shares
from jaxsketch.streaming.blocks import Block
from jaxsketch.streaming.state import Stream, is_narrow, require_stream
from jaxsketch.streaming.sums import Rounding, Sums, add, totals


def update(state: Stream, A: Any, b: Any, *, start: Any = None, weights: Any = None) -> Stream:
    """The stream with a block of rows added. Blocks may have any sizes and come in any order.

    With a Hadamard or sparse-column family, a dense block is read where it lies, and a new size
    compiles nothing. Other blocks are padded to a power of two, so that they share compilations.
    Besides sketching the block, a call costs O(md): `consume` gathers small blocks for you.

    Args:
        state: The stream so far.
        A: Rows of the matrix, of shape (rows, d): dense or sparse. The columns of a data frame are
            matched by name to those of the first frame that the stream saw.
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
    block, names = blocks.checked(state, state._names, A, b, weights)
    start = _first_row(state, start, block.rows)
    for index, piece in enumerate(blocks.cut(block, blocks.piece_rows(state, block.A))):
        if index and not is_traced(state):
            # Or the copies of a long memory map could pile up ahead of the computation.
            jax.block_until_ready(state._sums)
        state, start = add_piece(state, piece, start)
    return dataclasses.replace(state, _names=names)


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


def add_piece(state: Stream, piece: Block, start: Array) -> tuple[Stream, Array]:
    """Adds a piece. Also returns the number of the row after it."""
    at_hand = is_at_hand((state, piece, start))
    SA, Sb, full_rank, rounding = (_sketch_now if at_hand else _sketch_later)(state, piece, start)
    if state._sketch is None or (at_hand and full_rank):
        witnesses = np.zeros(state._sums.witnesses.shape, SA.dtype)
    else:
        witnesses = shares.witnessed(state, piece, start, SA, full_rank)
    sums, remainders = add(state._sums, state._remainders, Sums(SA, Sb, witnesses))

    limit = counter.words(state.max_rows)
    rows, stop = ledger.record(state._ledger, start, np.uint32(piece.rows), limit)
    negative = shares.has_negative_weight(piece)
    negative = state._negative if negative is False else state._negative | negative
    flags = {"_full_rank": full_rank, "_negative": negative, "_rounding": rounding}
    changed = dataclasses.replace(state, _sums=sums, _remainders=remainders, _ledger=rows, **flags)
    return changed, stop


def _sketch_later(state: Stream, piece: Block, start: Array) -> tuple[Array, ...]:
    """`_sketch_now` where no value can be read, and so always in the stream's own type."""
    dtype, full_rank = state._sums.SA.dtype, state._full_rank
    SA, Sb = shares.sketched(state, piece, start, dtype)
    if state._sketch is not None:
        full_rank = rank_check.has_full_rank(full_rank, state._sums.SA, SA)
    return SA, Sb, full_rank, jnp.full_like(state._rounding, Rounding.SKETCH * is_narrow(dtype))


def _sketch_now(state: Stream, piece: Block, start: Array) -> tuple[Array, ...]:
    """The piece's shares of SA and Sb, and the stream's `_full_rank` and `_rounding` with them."""
    own = state._sums.SA.dtype
    for needed in _precisions(state, piece):
        dtype = own if needed == Rounding.SKETCH else with_precision_of(own, np.float64)
        SA, Sb = shares.sketched(state, piece, start, dtype)
        rounding = max(int(state._rounding), needed)
        split = is_narrow(own) and rounding == Rounding.NOTHING
        full_rank = bool(state._full_rank) or _shows_full_rank(state, SA, split)
        if full_rank:
            break
    if (full_rank, rounding) == (bool(state._full_rank), int(state._rounding)):
        return SA, Sb, state._full_rank, state._rounding
    return SA, Sb, *jax.device_put((np.bool_(full_rank), np.int8(rounding)))


def _precisions(state: Stream, piece: Block) -> list[Rounding]:
    """How to sketch a piece, and how to do it again if the rank is then in doubt.

    Only a float64 sketch tells dependent float32 columns from ones that barely differ.
    """
    if not is_narrow(state._sums.SA.dtype) or blocks.is_wide(piece.A.dtype):
        return [Rounding.NOTHING]
    if not all(fits_float32(np.asarray(x)) for x in piece[1:] if x is not None):
        return [Rounding.DATA]
    if state._sketch is None or state._full_rank or int(state._rounding) == Rounding.SKETCH:
        return [Rounding.SKETCH]
    in_doubt = int(state._rounding) == Rounding.DATA
    return [Rounding.DATA] if in_doubt else [Rounding.SKETCH, Rounding.DATA]


def _shows_full_rank(state: Stream, share: Array, split: bool) -> bool:
    """Whether the sketch, with a share added, has full column rank beyond doubt."""
    if state._sketch is None:
        return False
    rows = rank_check.telling_rows(share.shape[1])
    top = totals(*(np.asarray(x.SA)[rows] for x in (state._sums, state._remainders)))
    dtype = top.dtype if split else state._sums.SA.dtype
    with np.errstate(all="ignore"):
        top = (top + np.asarray(share)[rows]).astype(dtype)
        return bool(rank_check.shows_full_rank(top, split=split))
