"""The one door through which arrays enter: whatever users pass becomes a floating array."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from jaxsketch._core.arrays import Array
from jaxsketch._core.checks import MAX_ROWS, describe, require_memory


def is_sparse(value: Any) -> bool:
    """Whether `value` is a JAX or SciPy sparse matrix."""
    return isinstance(value, BCOO | BCSR) or scipy.sparse.issparse(value)


def is_traced(tree: Any) -> bool:
    """Whether any array in it is traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_array(name: str, value: Any) -> Array:
    """`value` as a dense JAX array with a floating dtype. Integers take the default float type."""
    return to_device(as_values(name, value))


def as_values(name: str, value: Any) -> Array:
    """Like `as_array`, but host data stays a NumPy array, which is neither copied nor rounded."""
    if hasattr(value, "_formed"):  # An operator.
        return value._formed(name, "Only A can stay unformed: pass fewer columns at a time.")
    require_indexable(name, value)
    if is_sparse(value):
        require_dense_room(name, value, "Only A can stay sparse: pass fewer columns at a time.")
        value = value.toarray() if scipy.sparse.issparse(value) else value.todense()
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if not isinstance(value, jax.Array):
        return as_host_array(name, value)
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"{name} must be a numeric array, got a PRNG key. The key is the first argument."
        )
    return value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(float)


def as_argument(name: str, value: Any) -> Array:
    """`value` for a function of the user's: like `as_array`, but integers that fit stay so."""
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biu":
        narrow = value.astype(jax.dtypes.canonicalize_dtype(value.dtype))
        if np.array_equal(narrow, value) and not np.ma.is_masked(value):
            return to_device(narrow)
    return as_array(name, value)


def to_device(array: Array) -> Array:
    """A JAX array, which later changes to a NumPy array cannot reach."""
    if isinstance(array, jax.Array):
        return array
    # JAX may read host memory after it returns, so it gets a copy that nobody else holds.
    with np.errstate(over="ignore"):
        return jax.device_put(
            np.array(array, jax.dtypes.canonicalize_dtype(array.dtype), order="C")
        )


def require_indexable(name: str, value: Any) -> None:
    """Refuses an array with an axis that is too long for 32-bit indices."""
    shape = getattr(value, "shape", ())
    if any(isinstance(size, int) and size > MAX_ROWS for size in shape):
        raise ValueError(
            f"{name} has shape {shape}; the limit on an axis is {MAX_ROWS:,}. Feed more rows "
            "than that to js.streaming, in blocks."
        )


def require_dense_room(name: str, value: Any, remedy: str) -> None:
    """Refuses to make dense what would not fit in memory. The error ends in `remedy`."""
    size = math.prod(value.shape) * value.dtype.itemsize
    require_memory(f"A dense copy of {name}, of shape {value.shape},", size, remedy)


def as_host_array(name: str, value: Any) -> np.ndarray:
    """`value` as a floating NumPy array. A float array or a memory map is not copied."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Drop their rows, or fill them.")
    try:
        array = np.asarray(value)
        if array.dtype.kind in "USMm" or (array.dtype == object and array.ndim == 0):
            raise TypeError
        if array.dtype == object:  # A data frame with columns of several types.
            array = array.astype(complex)
            # None becomes NaN in both parts, and is no reason to stay complex.
            array = array if array.imag[~np.isnan(array.real)].any() else array.real
        if array.dtype.kind in "biu":
            array = array.astype(float)
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        jax.typeof(np.zeros((), array.dtype))  # Raises for a type that JAX lacks.
        return array
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular numeric array, got {describe(value)}. {_flaw(value)}"
        ) from error


def _flaw(value: Any) -> str:
    """Why `value` is not a numeric array, as far as that is known."""
    for column, dtype in zip(
        getattr(value, "columns", ()), getattr(value, "dtypes", ()), strict=False
    ):
        if dtype.kind not in "biufc":
            return f"Its column {column!r} has dtype {dtype}: encode it as numbers, or drop it."
    return "It needs rows of equal length, and a real or complex number in every place."


def as_row_values(name: str, value: Any, n: int, *, in_place: bool = False) -> Array:
    """`value` as a real vector with one entry for each of n rows."""
    vector = (as_values if in_place else as_array)(name, value)
    if jnp.iscomplexobj(vector):
        raise TypeError(f"{name} must be real, got dtype {vector.dtype}.")
    if vector.shape != (n,):
        raise ValueError(f"{name} must have shape ({n},), one entry a row, got {vector.shape}.")
    return vector


def as_real_scalar(name: str, value: Any) -> Array:
    """`value`, which may be traced, as a real scalar array. A number stays on the host."""
    if value is None or isinstance(value, str) or callable(value):
        raise TypeError(f"{name} must be a real scalar, got {describe(value)}.")
    scalar = as_values(name, value)
    if scalar.ndim != 0 or jnp.iscomplexobj(scalar):
        remedy = " Use jax.vmap for several values." if scalar.ndim else ""
        raise ValueError(f"{name} must be a real scalar, got {describe(value)}.{remedy}")
    return scalar
