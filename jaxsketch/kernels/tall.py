"""Products of a tall matrix with small ones. In NumPy they all work in one buffer."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.linalg

from jaxsketch._core.arithmetic import dot, rescale
from jaxsketch._core.arrays import Array, namespace
from jaxsketch.kernels import lapack
from jaxsketch.kernels.offload import new_first_result

# Blocks of about this many entries keep temporaries small, and sizes within the 32 bits of BLAS.
_BLOCK_ENTRIES = 2**21
_MOST_THREADS = 8


def _row_blocks(X: np.ndarray) -> list[slice]:
    size = max(_BLOCK_ENTRIES // X.shape[1], 4 * X.shape[1])
    return [slice(first, first + size) for first in range(0, len(X), size)]


def scaled_columns(A: Array, order: Array, scale: Array) -> Array:
    """`A[:, order] * scale`, as a new row-major array that is to become the first result."""
    if namespace(A) is not np:
        return rescale(A[:, order], scale)
    X, in_order = new_first_result(A.shape, A.dtype), (np.diff(order) > 0).all()

    def fill(rows: slice) -> None:
        with np.errstate(all="ignore"):
            np.multiply(A[rows] if in_order else A[rows].take(order, axis=1), scale, out=X[rows])

    # Most of the time goes into the first touch of each page, which threads can share.
    blocks = _row_blocks(X)
    if len(blocks) == 1:
        fill(blocks[0])
        return X
    with ThreadPoolExecutor(min(len(blocks), os.cpu_count() or 1, _MOST_THREADS)) as pool:
        list(pool.map(fill, blocks))
    return X


def divided(X: Array, T: Array) -> Array:
    """X T⁻¹ for an upper triangle. A NumPy X must be row-major, and is overwritten."""
    if namespace(X) is not np:
        return lapack.solve_triangular(T.T, X.T, lower=True).T
    return X if np.array_equal(T, np.eye(len(T))) else _in_place("trsm", X, T)


def multiplied(X: Array, M: Array) -> Array:
    """X M for a square M. A NumPy X must be row-major, and is overwritten."""
    if namespace(X) is not np:
        return dot(X, M)
    if not np.tril(M, -1).any():
        return _in_place("trmm", X, M)
    for rows in _row_blocks(X):
        X[rows] = X[rows] @ M
    return X


def _in_place(routine: str, X: np.ndarray, T: np.ndarray) -> np.ndarray:
    apply = scipy.linalg.get_blas_funcs(routine, (X,))
    for rows in _row_blocks(X):
        apply(1, T.T, X[rows].T, lower=True, overwrite_b=True)
    return X
