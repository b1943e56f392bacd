"""Products of a tall matrix with small ones. In NumPy they all work in one buffer."""

import numpy as np
import scipy.linalg

from jaxsketch._core.arithmetic import dot, rescale
from jaxsketch._core.arrays import Array, namespace
from jaxsketch.kernels import lapack
from jaxsketch.kernels.buffers import aligned_empty

# A block of about this many entries stays in cache between two steps.
_BLOCK_ENTRIES = 2**19


def _row_blocks(X: np.ndarray) -> list[slice]:
    size = max(_BLOCK_ENTRIES // X.shape[1], 4 * X.shape[1])
    return [slice(first, first + size) for first in range(0, len(X), size)]


def scaled_columns(A: Array, order: Array, scale: Array) -> Array:
    """`A[:, order] * scale`, as a new row-major array."""
    if namespace(A) is not np:
        return rescale(A[:, order], scale)
    X, in_order = aligned_empty(A.shape, A.dtype), (np.diff(order) > 0).all()
    for rows in _row_blocks(X):
        np.multiply(A[rows] if in_order else A[rows].take(order, axis=1), scale, out=X[rows])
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
    # SciPy's BLAS counts in 32 bits.
    size = max(2**30 // X.shape[1], 1)
    for first in range(0, len(X), size):
        apply(1, T.T, X[first : first + size].T, lower=True, overwrite_b=True)
    return X
