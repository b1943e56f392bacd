"""Calls a native handler on NumPy arrays, without XLA: nothing is traced or compiled.

The other side is native/direct.cc. The call releases the GIL, and returns after its last read.
"""

import array
import ctypes
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsketch._core.inputs import aligned_empty
from jaxsketch.kernels import backend

# XLA's numbers for the types that kernels use.
TYPE_CODES = {
    np.dtype(name): code
    for name, code in {
        **{"bool": 1, "int8": 2, "int16": 3, "int32": 4, "int64": 5},
        **{"uint8": 6, "uint16": 7, "uint32": 8, "uint64": 9},
        **{"float16": 10, "float32": 11, "float64": 12, "complex64": 15, "complex128": 18},
    }.items()
}
_PRECISIONS = {"e": 16, "f": 32, "F": 32, "d": 64, "D": 64}
_RESOURCE_EXHAUSTED = 8
# Which operands a handler reads with any strides, as a `StridedBuffer` of native/matrix.h.
_STRIDED = {
    "jaxsketch_gaussian": (0,),
    "jaxsketch_gram": (0,),
    "jaxsketch_hadamard": (0,),
    "jaxsketch_normal_residual": (1,),
    "jaxsketch_product": (0, 1),
    "jaxsketch_row_major": (0,),
    "jaxsketch_sparse_sign": (0,),
}
# NumPy copies a smaller matrix faster than a call takes to start.
_SMALL_COPY_BYTES = 2**17


def on_host(arrays: Iterable[Any]) -> bool:
    """Whether all are NumPy arrays."""
    for x in arrays:  # noqa: SIM110 (twice as fast as `all`)
        if not isinstance(x, np.ndarray):
            return False
    return True


def call(
    target: str, attributes: Mapping[str, int], operands: Sequence[np.ndarray], result: np.ndarray
) -> np.ndarray:
    """Fills the row-major `result` by the handler that the library exports as `target`."""
    entry, handler, names, head = _prepare(target, tuple(attributes.items()))
    arrays = [x if reads_in_place(target, i, x) else row_major(x) for i, x in enumerate(operands)]
    arrays.append(result)
    words, precision = [*head, len(arrays)], _PRECISIONS.get(result.dtype.char)
    for x in arrays:
        # A handler takes one precision for all, and would read past the end of a narrower array.
        if _PRECISIONS.get(x.dtype.char, precision) != precision:
            raise TypeError(f"{target} needs operands of one precision, got {_types(operands)}.")
        words += (TYPE_CODES[x.dtype], x.ctypes.data, x.ndim, *x.shape, *x.strides)
    if code := entry(handler, names, array.array("q", words).tobytes()):
        message = backend.function("jaxsketch_last_error", ctypes.c_char_p)().decode()
        raise (MemoryError if code == _RESOURCE_EXHAUSTED else RuntimeError)(message)
    return result


def new_result(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """An uninitialised array. A large one is aligned, so that JAX can take it without a copy."""
    result: np.ndarray = np.empty(shape, dtype)
    return result if result.nbytes <= _SMALL_COPY_BYTES else aligned_empty(shape, result.dtype)


def reads_in_place(target: str, position: int, x: np.ndarray) -> bool:
    """Whether a handler can take `x` as it lies, for the operand at a position."""
    flags = x.flags
    suits = flags.c_contiguous or position in _STRIDED.get(target, ())
    return suits and flags.aligned and x.dtype.isnative


def row_major(x: np.ndarray) -> np.ndarray:
    """A row-major, aligned copy in the machine's byte order, fast also from column-major order."""
    result = new_result(x.shape, x.dtype.type)
    suits_kernel = x.ndim == 2 and x.dtype.char in "fdFD" and x.flags.aligned and x.dtype.isnative
    if suits_kernel and x.nbytes > _SMALL_COPY_BYTES and backend.instruction_set():
        return call("jaxsketch_row_major", {"isa": 0, "batch_rank": 0}, [x], result)
    result[...] = x
    return result


def _types(operands: Sequence[np.ndarray]) -> str:
    return ", ".join(str(x.dtype) for x in operands)


@functools.lru_cache(maxsize=1024)
def _prepare(target: str, attributes: tuple[tuple[str, int], ...]) -> tuple[Any, ...]:
    entry = backend.function(
        "jaxsketch_call", ctypes.c_int, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_char_p
    )
    handler = ctypes.cast(backend.function(target), ctypes.c_void_p)
    names, values = zip(*sorted(attributes), strict=True)
    return entry, handler, " ".join(names).encode(), (len(values), *map(int, values))
