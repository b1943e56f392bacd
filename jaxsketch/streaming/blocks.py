"""Checks blocks of rows, and repacks them into pieces of a few shapes, which compile once each."""

import math
import mmap
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from jaxsketch._core.checks import MAX_ROWS, static_int
from jaxsketch._core.dtypes import real_dtype
from jaxsketch._core.inputs import as_array, as_values, is_sparse
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_operand
from jaxsketch.streaming.state import Stream

# The Hadamard kernels work on no fewer rows at a time.
_MIN_ROWS = 1024
# Each piece also costs several passes over the m × d state, so it should have 16m rows. Within
# these sizes it does; beyond them it makes do with 4m, to spare memory.
_PIECE_BYTES = 2**25, 2**27
# XLA uses host memory in place if it has this alignment.
_ALIGNMENT = 64


class Block(NamedTuple):
    """Rows of a problem: NumPy or JAX arrays, and for A also a CSR or BCOO matrix."""

    A: Any
    b: Any
    weights: Any = None

    @property
    def rows(self) -> int:
        return self.A.shape[0]

    def part(self, first: int, stop: int | None = None) -> "Block":
        """A range of the rows."""
        return Block(*(None if x is None else x[first:stop] for x in self))


def checked(state: Stream, A: Any, b: Any, weights: Any = None) -> Block:
    """The arguments as a block that fits the stream. Arrays and memory maps are not read."""
    A, b, SA, Sb = _as_source("A", A), _as_dense("b", b), *state._sums[:2]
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
    return Block(A, b, weights)


def _as_source(name: str, value: Any) -> Any:
    """Arrays keep their type: converting one would read it all, or compile for its shape."""
    if scipy.sparse.issparse(value) and value.ndim == 2:
        return value.tocsr()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biu" and not np.ma.is_masked(value):
        return np.asarray(value)
    if isinstance(value, jax.Array) and (
        value.dtype == bool or jnp.issubdtype(value.dtype, jnp.integer)
    ):
        return value
    if not (is_sparse(value) or isinstance(value, Operator | jax.Array) or _must_stay(value)):
        return as_values(name, value)
    value = (
        as_array(name, value)
        if isinstance(value, Operator)
        else as_operand(name, value)._as_given()
    )
    if isinstance(value, BCOO) and not _must_stay(value):
        indices = np.asarray(value.indices)
        real = np.all(indices < value.shape, axis=1)
        data = np.asarray(value.data).astype(np.result_type(value.dtype, np.float32))
        return scipy.sparse.csr_array((data[real], tuple(indices[real].T)), value.shape)
    return value


def _as_dense(name: str, value: Any) -> Any:
    if is_sparse(value):
        value = value.toarray() if scipy.sparse.issparse(value) else value.todense()
    return _as_source(name, value)


def _must_stay(tree: Any) -> bool:
    """Whether an array in it is traced or spread over devices, so that the host cannot pad it."""
    return any(
        isinstance(x, jax.core.Tracer) or (isinstance(x, jax.Array) and len(x.devices()) > 1)
        for x in jax.tree.leaves(tree)
    )


def padded_length(count: int) -> int:
    """The length to which a piece of `count` rows is padded with zeros."""
    return max(1 << (count - 1).bit_length(), _MIN_ROWS)


def piece_rows(state: Stream) -> int:
    """The rows in a full piece."""
    SA, Sb, _ = state._sums
    row_bytes = max(SA.shape[1], math.prod(Sb.shape[1:])) * SA.dtype.itemsize
    fewest, most = (size // row_bytes for size in _PIECE_BYTES)
    return padded_length(max(min(16 * state.m, most), fewest, 4 * state.m))


def in_place(state: Stream, block: Block) -> Block:
    """The block with A as a JAX array over the same memory, if it can be a piece as it is.

    A must not change while JAX reads it. Its pages are touched, so that a memory map is read from
    disk now, and not by the threads that compute.
    """
    A = block.A
    if not (isinstance(A, np.ndarray) and A.flags.c_contiguous and A.dtype == state._sums.SA.dtype):
        return block
    if A.ctypes.data % _ALIGNMENT or block.rows != padded_length(block.rows):
        return block
    A.reshape(-1).view(np.uint8)[:: mmap.PAGESIZE].max()
    return block._replace(A=jax.device_put(A, may_alias=True))


def buffer(state: Stream, rows: int) -> Block:
    """Uninitialised host memory for a piece."""

    def empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        size = math.prod(shape) * dtype.itemsize
        raw = np.empty(size + _ALIGNMENT, np.uint8)
        return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)

    A, b = (empty((rows, *x.shape[1:]), x.dtype) for x in state._sums[:2])
    return Block(A, b, empty((rows,), real_dtype(A.dtype)))


def pieces(blocks: Iterable[Block], buffers: Iterator[Block]) -> Iterator[tuple[Block, int]]:
    """The same rows in order, as padded pieces, each with the number of its true rows.

    Host memory is always copied, because JAX would read it later, when its owner may have reused
    it. A buffer is taken just before it is filled.
    """
    target, filled, weighted = None, 0, False

    def flush() -> Iterator[tuple[Block, int]]:
        nonlocal target, filled, weighted
        if target is not None:
            piece = target._replace(weights=target.weights if weighted else None)
            piece = piece.part(0, padded_length(filled))
            for x in jax.tree.leaves(piece):
                x[filled:] = 0
            yield piece, filled
        target, filled, weighted = None, 0, False

    for block in blocks:
        if block.rows and (whole := _as_one_piece(block)) is not None:
            yield from flush()
            yield whole, static_int("The number of rows in one block", block.rows, maximum=MAX_ROWS)
            continue
        rest = jax.tree.map(np.asarray, block) if block.rows else block
        while rest.rows:
            target = next(buffers) if target is None else target
            count = min(rest.rows, target.rows - filled)
            for to, source in zip(target.part(filled, filled + count), rest, strict=True):
                to[:] = 1 if source is None else source[:count]
            rest, filled = rest.part(count), filled + count
            weighted |= block.weights is not None
            if filled == target.rows:
                yield from flush()
    yield from flush()


def _as_one_piece(block: Block) -> Block | None:
    """The block as a piece of its own, if it is sparse, needs no padding or cannot be padded."""
    A, length = block.A, padded_length(block.rows)
    if _must_stay(block) or (isinstance(A, jax.Array) and block.rows == length):
        if scipy.sparse.issparse(A):
            block = block._replace(A=as_operand("A", A)._as_given())
        return jax.tree.map(lambda x: _padded(x, len(x)) if isinstance(x, np.ndarray) else x, block)
    if not scipy.sparse.issparse(A):
        return None
    entries, stored = A.tocoo(), padded_length(A.nnz)
    indices = np.zeros((stored, 2), np.int32)
    indices[: A.nnz, 0], indices[: A.nnz, 1] = entries.row, entries.col
    data = jnp.asarray(_padded(entries.data, stored))
    matrix = BCOO((data, jnp.asarray(indices)), shape=(length, A.shape[1]))
    return Block(matrix, *(None if x is None else _padded(x, length) for x in block[1:]))


def _padded(x: Any, length: int) -> np.ndarray:
    """A floating copy: without 64-bit mode JAX would wrap large integers."""
    dtype = np.dtype(float if x.dtype.kind in "biu" else x.dtype).newbyteorder("=")
    copy = np.zeros((length, *x.shape[1:]), dtype)
    copy[: len(x)] = x
    return copy
