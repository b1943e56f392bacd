"""One matrix in each of the ways that NumPy arrays lie in memory."""

import numpy as np


def _inside(A, order, rows, columns):
    """A as a slice of a larger array of NaN, which spoils any result that reads beside it."""
    n, d = A.shape
    whole = np.full((n * abs(rows) + 3, d * abs(columns) + 3), np.nan, A.dtype, order)
    view = whole[1:-2, 1:-2][::rows, ::columns]
    view[...] = A
    return view


def _misaligned(A):
    view = np.empty(A.nbytes + 1, np.uint8)[1:].view(A.dtype).reshape(A.shape)
    view[...] = A
    return view


def layouts(A):
    """Read-only arrays that equal A, by name."""
    arrays = {
        "row-major": A.copy(),
        "column-major": A.copy("F"),
        "slice of rows": _inside(A, "C", 1, 1),
        "slice of columns": _inside(A, "F", 1, 1),
        "rows reversed": _inside(A, "C", -1, 1),
        "columns reversed": _inside(A, "F", 1, -1),
        "every other entry": _inside(A, "C", 2, 2),
        "misaligned": _misaligned(A),
        "other byte order": A.astype(A.dtype.newbyteorder()),
    }
    for array in arrays.values():
        array.flags.writeable = False
    return arrays
