"""Feeds a whole source of rows to a stream, with read-ahead, checkpoints and a progress bar."""

import concurrent.futures
import dataclasses
import itertools
import math
import numbers
import os
import time
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxsketch._core.checks import describe, static_float, static_int
from jaxsketch._core.frames import is_column, is_frame
from jaxsketch._core.inputs import is_sparse, is_traced
from jaxsketch._core.progress import Progress
from jaxsketch.kernels import counter
from jaxsketch.kernels.backend import kernel_info, use_kernels
from jaxsketch.streaming import blocks, storage
from jaxsketch.streaming.blocks import Block
from jaxsketch.streaming.state import Stream, require_stream
from jaxsketch.streaming.updating import add_piece, require_room


def consume(
    state: Stream,
    source: Any,
    *,
    start: int | None = None,
    checkpoint: storage.FilePath | None = None,
    checkpoint_seconds: float = 60.0,
    block_rows: int | None = None,
    progress: bool = True,
    total: int | None = None,
) -> Stream:
    """The stream with all the rows of a source added. Reading overlaps with sketching.

    Whole arrays are read where they lie. The blocks of an iterable are gathered into two buffers:
    one is filled while the other is sketched. So small and uneven blocks cost only a copy, and the
    source may reuse its own memory. This function does input and output, and cannot be traced.

    Args:
        state: The stream so far.
        source: A tuple `(A, b)` or `(A, b, weights)` of arrays, such as NumPy memory maps, or an
            iterable of such tuples with consecutive blocks of any sizes.
        start: The number of the source's first row; by default `state.next_row`.
        checkpoint: A file to which the stream is saved from time to time, and at the end. If it
            exists, the call resumes from it: repeat the same call after a crash, and the rows that
            it holds are skipped. Give each source its own file.
        checkpoint_seconds: The time between checkpoints.
        block_rows: The rows sketched at a time, rounded up to a power of two of at least 1024. By
            default 32 to 256 MiB, or 4m rows if that is more; up to 2 GiB of an array in memory.
        progress: Whether to show a bar on standard error once the call has taken two seconds.
        total: The number of rows in an iterable, if you know it, for the progress bar.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> blocks = ((A, A @ [1, -2]) for A in (rng.normal(size=(n, 2)) for n in (300, 7, 500)))
        >>> state = js.streaming.init(jax.random.key(0), 2**40, 2, m=50)
        >>> state = js.streaming.consume(state, blocks, progress=False)
        >>> state.rows, js.streaming.solve(state).x.round(3).tolist()
        (807, [1.0, -2.0])
    """
    require_stream(state)
    if is_traced(state):
        raise TypeError("consume cannot be traced. Under jax.jit, use js.streaming.update.")
    start = state.next_row if start is None else static_int("start", start, minimum=0)
    arrays = _is_block(source)
    size = blocks.piece_rows(state, source[0] if arrays else None)
    if block_rows is not None:
        size = blocks.padded_length(static_int("block_rows", block_rows))
    total = None if total is None else static_int("total", total, minimum=0)
    if arrays:
        total = _common_length(source)
        require_room(state, start, total)
        source = _slices(source, total, size)
    reader = _Reader(state)
    checked, done, saver = reader.checked(source), 0, None
    if checkpoint is not None:
        first = list(itertools.islice(checked, 1))
        saver = _Checkpoint(checkpoint, checkpoint_seconds, state, start, first)
        state, done = saver.resume(state)
        checked = _skip(itertools.chain(first, checked), done, checkpoint)
    if arrays:
        pieces: Iterator[Block] = (
            blocks.touched(piece) for block in checked for piece in blocks.cut(block, size)
        )
    else:
        pieces = blocks.gather(state, checked, size)
    try:
        with Progress("rows", total, done=done, enabled=progress) as bar:
            for added, count in _add_in_background(state, pieces, start + done):
                state = dataclasses.replace(added, _names=reader.names)
                bar.advance(count)
                if saver and saver.is_due():
                    saver.save(state)
        return state
    finally:
        if saver:
            saver.save(state)


def _add_in_background(
    state: Stream, pieces: Iterable[Block], start: int
) -> Iterator[tuple[Stream, int]]:
    """The state after each piece, and its rows. The next piece is read while one is sketched.

    A native kernel runs on the thread that calls it, hence a thread for that. The
    source stays on the caller's thread, to which a database cursor, say, may be tied.
    """
    # What `with` blocks have set applies to one thread only.
    x64, device = jax.enable_x64.value, jax.default_device.value
    kernels = kernel_info().instruction_set or "portable"

    def add(state: Stream, piece: Block, start: int) -> tuple[Stream, int]:
        with jax.enable_x64(x64), jax.default_device(device), use_kernels(kernels):
            state, _ = add_piece(state, piece, counter.words(start))
            return jax.block_until_ready(state), piece.rows

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        pending = None
        for piece in pieces:
            require_room(state, start, piece.rows)
            # Waiting here frees the previous piece's buffer, before the next piece needs it.
            finished = pending and pending.result()
            state = finished[0] if finished else state
            pending, start = pool.submit(add, state, piece, start), start + piece.rows
            if finished:
                yield finished
        if pending:
            yield pending.result()


def _is_block(value: Any) -> bool:
    """Whether `value` is one block and not a list of blocks: its first item is a matrix."""
    if not isinstance(value, tuple | list) or len(value) not in (2, 3):
        return False
    match value[0]:
        case [[numbers.Number(), *_], *_]:
            return True
    return hasattr(value[0], "shape")


def _common_length(arrays: Any) -> int:
    shapes = [np.shape(x) for x in arrays if x is not None]
    if len({shape[:1] for shape in shapes}) > 1 or not shapes[0]:
        raise ValueError(f"The arrays in source must have equally many rows, got shapes {shapes}.")
    return shapes[0][0]


def _slices(arrays: Any, n: int, size: int) -> Iterable[Any]:
    """Lazy slices, so that a file-backed array which is not NumPy's is never converted whole."""
    if any(is_sparse(x) or isinstance(x, jax.Array) for x in arrays):
        return [arrays]
    if all(isinstance(x, np.ndarray | None) or is_frame(x) or is_column(x) for x in arrays):
        return [arrays]
    return (Block(*arrays).part(first, first + size) for first in range(0, n, size))


class _Reader:
    """Checks the blocks of a source, and learns their column names as it goes."""

    def __init__(self, state: Stream) -> None:
        self._state, self.names = state, state._names

    def checked(self, source: Any) -> Iterator[Block]:
        expected = "source must be a tuple (A, b) or (A, b, weights), or an iterable of such tuples"
        if hasattr(source, "shape") or not isinstance(source, Iterable):
            raise TypeError(f"{expected}, got {describe(source)}.")
        for item in source:
            if not isinstance(item, tuple | list) or len(item) not in (2, 3):
                raise TypeError(f"{expected}, but it yielded {describe(item)}.")
            block, self.names = blocks.checked(self._state, self.names, *item)
            if block.rows:
                yield block


def _skip(source: Iterable[Block], count: int, path: storage.FilePath) -> Iterator[Block]:
    for block in source:
        if count < block.rows:
            yield block.part(count) if count else block
        count = max(count - block.rows, 0)
    if count:
        raise ValueError(
            f"{path} holds {count:,} more rows than this source. Delete it to restart."
        )


class _Checkpoint:
    """The file of one call to `consume`, which it recognises by its start and its first row."""

    def __init__(
        self, path: storage.FilePath, seconds: float, state: Stream, start: int, first: list[Block]
    ) -> None:
        self._path, self._saved_at = path, -math.inf
        self._seconds = static_float("checkpoint_seconds", seconds)
        checksum = 0
        for x in (x for block in first for x in block.part(0, 1) if x is not None):
            row = x.toarray() if scipy.sparse.issparse(x) else np.asarray(x)
            checksum = zlib.crc32(row.astype("<c16").tobytes(), checksum)
        self._source = {"start": start, "earlier_rows": state.rows, "first_row_crc32": checksum}

    def resume(self, state: Stream) -> tuple[Stream, int]:
        """The saved state, if there is one, and how many rows of the source it holds."""
        if not os.path.exists(self._path):
            # A path that cannot be written should fail now, and not after hours.
            self.save(state)
            return state, 0
        header, arrays = storage.read(self._path)
        saved = storage.restore(state, self._path, header, arrays)
        if header.get("source") != self._source:
            raise ValueError(
                f"{self._path} is not a checkpoint of this call: its source, its start or the rows "
                "before it differ. Give each source its own file, or delete this one to restart."
            )
        self._saved_at = time.monotonic()
        return saved, saved.rows - state.rows

    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= self._seconds

    def save(self, state: Stream) -> None:
        storage.write(self._path, state, self._source)
        self._saved_at = time.monotonic()
