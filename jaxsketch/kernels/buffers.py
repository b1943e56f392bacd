"""Arrays that a loop fills a block of rows at a time, in JAX or in NumPy."""

import jax
import numpy as np

from jaxsketch._core.arrays import Array, namespace


def get_rows(buffer: Array, first: Array, count: int) -> Array:
    """`buffer[first:first + count]`, which must lie inside it."""
    if namespace(buffer) is np:
        return buffer[first : first + count]
    return jax.lax.dynamic_slice_in_dim(buffer, first, count)


def set_rows(buffer: Array, first: Array | int, rows: Array) -> Array:
    """`buffer` with `rows` from row `first` on. A NumPy buffer is overwritten."""
    if namespace(buffer) is not np:
        return jax.lax.dynamic_update_slice_in_dim(buffer, rows, first, 0)
    buffer[first : first + len(rows)] = rows
    return buffer


def set_entries(vector: Array, indices: Array, values: Array) -> Array:
    """`vector` with `values` at `indices`. A NumPy vector is overwritten."""
    if namespace(vector) is not np:
        return vector.at[indices].set(values)
    vector[indices] = values
    return vector


def filled(buffer: Array, count: Array) -> Array:
    """A buffer that is zero from row `count` on. NumPy drops those rows, and JAX cannot."""
    return buffer[:count] if namespace(buffer) is np else buffer
