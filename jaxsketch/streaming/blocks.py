"""Checks blocks of rows, and cuts, gathers or pads them into the pieces that are sketched."""

import itertools
import math
import mmap
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from jaxsketch._core import frames
from jaxsketch._core.checks import MAX_ROWS, static_int
from jaxsketch._core.dtypes import with_precision_of, working_dtype
from jaxsketch._core.inputs import as_floating, as_host_numbers, as_numbers, is_sparse, is_traced
from jaxsketch.kernels import backend
from jaxsketch.operators.base import Operator
from jaxsketch.operators.placement import is_at_hand
from jaxsketch.operators.sparse import Sparse, as_sparse
from jaxsketch.sketches.base import Sketch
from jaxsketch.streaming.state import Names, Stream

# The Hadamard kernels work on no fewer rows at a time.
_MIN_ROWS = 1024
# Each piece also costs several passes over the m × d state, so it should have 16m rows. Within
# these sizes it does; beyond them it makes do with 4m, to spare memory.
_PIECE_BYTES = 2**25, 2**27
# Rows that are read in place take no memory. Their pieces need only end often enough for a report.
_IN_PLACE_BYTES = 2**30


class Block(NamedTuple):
    """Rows of a problem, each array in its own type. A may also be sparse, or `frames.Columns`."""

    A: Any
    b: Any
    weights: Any = None

    @property
    def rows(self) -> int:
        return self.A.shape[0]

    def part(self, first: int, stop: int | None = None) -> "Block":
        """A range of the rows."""
        rows = slice(first, stop)
        A = self.A.part(rows) if isinstance(self.A, frames.Columns) else self.A[rows]
        return Block(A, *(None if x is None else x[rows] for x in self[1:]))


def checked(
    state: Stream, names: Names, A: Any, b: Any, weights: Any = None
) -> tuple[Block, Names]:
    """The arguments as a block that fits the stream, and the column names known from then on.

    Arrays, memory maps and the numeric columns of a frame are not read.
    """
    frames.warn_if_misaligned(A=A, b=b, weights=weights)
    (A, columns), (b, targets) = map(_in_known_order, "Ab", (A, b), names)
    A, b, SA, Sb = _as_matrix(A), _as_dense("b", b), *state._sums[:2]
    if A.ndim != 2 or A.shape[1] != SA.shape[1]:
        remedy = " Pass A[None] for one row." if A.shape == SA.shape[1:] else ""
        raise ValueError(f"A must have shape (rows, {SA.shape[1]}), got {A.shape}.{remedy}")
    if b.shape != (expected := (A.shape[0], *Sb.shape[1:])):
        remedy = (
            " The argument targets of init sets its columns." if b.shape[1:] != Sb.shape[1:] else ""
        )
        raise ValueError(f"b must have shape {expected}, got {b.shape}.{remedy}")
    for name, x in (("A", A), ("b", b)):
        if x.dtype.kind == "c" and SA.dtype.kind != "c":
            raise TypeError(
                f"{name} is complex, but the stream is in {SA.dtype}. Pass dtype=complex to init."
            )
    if weights is not None:
        weights = _as_dense("weights", weights)
        if weights.shape != expected[:1] or weights.dtype.kind == "c":
            raise ValueError(
                f"weights must be real and of shape {expected[:1]}, "
                f"got {weights.dtype} of shape {weights.shape}."
            )
    return Block(A, b, weights), Names(columns, targets)


def _in_known_order(name: str, value: Any, known: Any) -> tuple[Any, Any]:
    value = frames.in_order_of(name, value, known, "the stream's earlier rows")
    return value, known or frames.column_names(value)


def _as_numbers(name: str, value: Any) -> Any:
    """Unlike an array in memory, a memory map may be longer than the index type allows."""
    return (as_host_numbers if isinstance(value, np.ndarray) else as_numbers)(name, value)


def _as_dense(name: str, value: Any) -> Any:
    array = _as_numbers(name, value)
    return np.asarray(array) if isinstance(array, frames.Columns) else array


def _as_matrix(value: Any) -> Any:
    """A sparse matrix becomes CSR, whose rows can be cut, unless it must stay in JAX."""
    if not (is_sparse(value) and value.ndim == 2):
        return _as_numbers("A", value)
    if scipy.sparse.issparse(value):
        return value.tocsr()
    A = as_sparse("A", value)
    if must_stay(A):
        return A
    values, indices = np.asarray(A.values, working_dtype(A.dtype)), np.asarray(A.indices)
    inside = indices[:, 0] < A.shape[0]
    return scipy.sparse.csr_array((values[inside], tuple(indices[inside].T)), A.shape)


def must_stay(tree: Any) -> bool:
    """Whether an array in it is traced or spread over devices, so that the host cannot read it."""
    return is_traced(tree) or any(
        isinstance(x, jax.Array) and len(x.devices()) > 1 for x in jax.tree.leaves(tree)
    )


def is_wide(dtype: np.dtype) -> bool:
    """Whether float32 may not hold values of this type."""
    return dtype.kind in "biu" or working_dtype(dtype).char in "dD"


def padded_length(count: int) -> int:
    """The length to which a piece of `count` rows is padded with zeros."""
    return max(1 << (count - 1).bit_length(), _MIN_ROWS)


def reads_in_place(S: Sketch | None) -> bool:
    """Whether the native kernels apply a stream's sketch to dense rows where they lie."""
    return bool(backend.instruction_set()) and (S is None or S._reads_in_place())


def piece_rows(state: Stream, A: Any = None) -> int:
    """The rows in a full piece, which is longer for an A in memory that need not be copied."""
    SA, Sb, _ = state._sums
    b_bytes = math.prod(Sb.shape[1:]) * SA.dtype.itemsize
    row_bytes = max(SA.shape[1] * SA.dtype.itemsize, b_bytes)
    fewest, most = (size // row_bytes for size in _PIECE_BYTES)
    rows = max(min(16 * state.m, most), fewest, 4 * state.m)
    in_memory = isinstance(A, np.ndarray | jax.Array) and not _is_mapped(A)
    if in_memory and A.shape[0] > rows and reads_in_place(state._sketch) and is_at_hand((state, A)):
        # b may still be converted.
        limits = _IN_PLACE_BYTES // row_bytes, _PIECE_BYTES[0] // b_bytes
        rows = max(rows, min(128 * state.m, *limits))
    return padded_length(rows)


def _is_mapped(A: Any) -> bool:
    while isinstance(A, np.ndarray):
        A = A.base
    return isinstance(A, mmap.mmap)


def _is_whole(block: Block) -> bool:
    """Whether the block is best left as one piece: the host cannot cut it, or need not pad it."""
    is_round = isinstance(block.A, jax.Array) and block.rows == padded_length(block.rows)
    return is_round or must_stay(block)


def on_host(block: Block) -> Block:
    """The block with NumPy arrays for its JAX ones."""
    return Block(*(np.asarray(x) if isinstance(x, jax.Array) else x for x in block))


def cut(block: Block, size: int) -> Iterator[Block]:
    """The same rows in pieces of at most `size`, which share a dense block's memory."""
    if block.rows and _is_whole(block):
        static_int("The number of rows in one block", block.rows, maximum=MAX_ROWS)
        yield block
    elif block.rows:
        block = on_host(block)
        yield from (block.part(first, first + size) for first in range(0, block.rows, size))


def gather(state: Stream, blocks: Iterable[Block], size: int) -> Iterator[Block]:
    """The same rows in pieces of `size`, copied so that their owner may reuse its memory.

    Two buffers take turns, so a piece stays as it is until the one after the next is asked for.
    """
    buffers: dict[tuple[int, bool], Block] = {}
    turns, target, filled, weighted, wide = itertools.cycle((0, 1)), None, 0, False, False

    def flush() -> Iterator[Block]:
        nonlocal target, filled, weighted
        if target is not None:
            yield target._replace(weights=target.weights if weighted else None).part(0, filled)
        target, filled, weighted = None, 0, False

    for block in blocks:
        if scipy.sparse.issparse(block.A) or _is_whole(block):
            yield from flush()
            for piece in cut(block, size):
                yield Block(*(x if isinstance(x, _IMMUTABLE) else x.copy() for x in piece))
            continue
        if wide != is_wide(block.A.dtype):
            yield from flush()
        rest, wide = on_host(block), is_wide(block.A.dtype)
        while rest.rows:
            if target is None:
                key = next(turns), wide
                target = buffers[key] = buffers.get(key) or _buffer(state, size, wide)
            count = min(rest.rows, size - filled)
            for to, source in zip(target.part(filled, filled + count), rest, strict=True):
                to[:] = 1 if source is None else source[:count]
            rest, filled = rest.part(count), filled + count
            weighted |= block.weights is not None
            if filled == size:
                yield from flush()
    yield from flush()


_IMMUTABLE = jax.Array, Operator, type(None)


def _buffer(state: Stream, rows: int, wide: bool) -> Block:
    SA, Sb, _ = state._sums
    widest = with_precision_of(SA.dtype, np.float64)
    A = np.empty((rows, SA.shape[1]), widest if wide else SA.dtype)
    return Block(A, np.empty((rows, *Sb.shape[1:]), widest), np.empty(rows))


def touched(piece: Block) -> Block:
    """The piece, with a memory map's pages read now, and not by the threads that compute."""
    A = piece.A
    if _is_mapped(A) and A.flags.c_contiguous:
        A.reshape(-1).view(np.uint8)[:: mmap.PAGESIZE].max()
    elif _is_mapped(A) and A.strides[0] == A.itemsize:
        A[:: mmap.PAGESIZE // A.itemsize].copy()
    return piece


def padded(piece: Block) -> Block:
    """The piece with zero rows up to one of a few lengths, so that those share a compilation."""
    if _is_whole(piece) and not scipy.sparse.issparse(piece.A):
        return piece
    length = piece.rows if must_stay(piece) else padded_length(piece.rows)
    A, b, weights = piece
    if scipy.sparse.issparse(A):
        A = as_sparse("A", A)
        stored = padded_length(len(A.values))
        A = Sparse((length, A.shape[1]), _padded(A.values, stored), _padded(A.indices, stored))
    else:
        A = _padded(as_floating(A), length)
    return Block(A, _padded(b, length), None if weights is None else _padded(weights, length))


def _padded(x: Any, length: int) -> Any:
    if len(x) == length:
        return x
    return np.pad(np.asarray(x), [(0, length - len(x))] + [(0, 0)] * (x.ndim - 1))
