"""The one door through which arrays enter: whatever users pass becomes a floating array."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from jaxsketch._core import frames
from jaxsketch._core.arithmetic import largest
from jaxsketch._core.arrays import Array
from jaxsketch._core.checks import MAX_ROWS, describe, require_memory
from jaxsketch._core.dtypes import floating_dtype
from jaxsketch._core.warning import warn

_ALIGNMENT = 64
# In float32, entries that are this much smaller than the largest of their column may vanish.
SMALLEST_FLOAT32_COLUMN = float(np.finfo(np.float32).tiny / np.finfo(np.float32).eps)


def is_sparse(value: Any) -> bool:
    """Whether `value` is a JAX or SciPy sparse matrix."""
    return isinstance(value, BCOO | BCSR) or scipy.sparse.issparse(value)


def is_traced(tree: Any) -> bool:
    """Whether any array in it is traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_array(name: str, value: Any) -> Array:
    """`value` as a dense JAX array with a floating dtype. Integers take the default float type."""
    return to_device(as_values(name, value), name)


def as_values(name: str, value: Any) -> Array:
    """Like `as_array`, but host data stays a NumPy array, which is neither copied nor rounded."""
    return as_floating(as_numbers(name, value))


def as_floating(array: Any) -> Array:
    """What `as_numbers` returned, as an array of a floating type."""
    if not isinstance(array, jax.Array):
        array = np.asarray(array)
        return array.astype(floating_dtype(array.dtype), copy=False)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def as_numbers(name: str, value: Any) -> Any:
    """`value` in its own type and place: a JAX array, a NumPy array or `frames.Columns`."""
    if hasattr(value, "_formed"):  # An operator.
        return value._formed(name, "Only A can stay unformed: pass fewer columns at a time.")
    require_indexable(name, value)
    if is_sparse(value):
        require_dense_room(name, value, "Only A can stay sparse: pass fewer columns at a time.")
        value = value.toarray() if scipy.sparse.issparse(value) else value.todense()
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if not isinstance(value, jax.Array):
        return as_host_numbers(name, value)
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"{name} must be a numeric array, got a PRNG key. The key is the first argument."
        )
    # Without 64-bit mode, only the host has a floating type that holds every 32-bit integer.
    return np.asarray(value) if value.dtype.kind in "iu" and _is_on_host(value) else value


def _is_on_host(array: jax.Array) -> bool:
    if isinstance(array, jax.core.Tracer) or array.committed:
        return False
    return all(device.platform == "cpu" for device in array.devices())


def as_argument(name: str, value: Any) -> Array:
    """`value` for a function of the user's: like `as_array`, but integers that fit stay so."""
    return value if isinstance(value, jax.Array) else to_device(as_numbers(name, value), name)


def to_device(array: Any, name: str = "An array") -> Array:
    """A JAX array, which later changes to a NumPy array cannot reach.

    Without 64-bit mode, integers that would wrap become floats, and it warns of what rounding
    to float32 loses altogether.
    """
    if isinstance(array, jax.Array):
        return array
    array = np.asarray(array)
    dtype = jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("="))
    if dtype.kind in "iu" and dtype.itemsize < array.itemsize and array.size:
        fits = np.iinfo(dtype).min <= array.min() and array.max() <= np.iinfo(dtype).max
        dtype = dtype if fits else np.dtype(np.float32)
    # JAX may read host memory after it returns, so it gets a copy that nobody else holds.
    errors: list[str] = []
    with np.errstate(over="call", under="call", call=lambda error, _: errors.append(error)):
        copy = (aligned_empty if array.size > 2**16 else np.empty)(array.shape, dtype)
        np.copyto(copy, array, casting="unsafe")
    if errors and ("overflow" in errors or (array.ndim and vanishes_in_float32(array).any())):
        warn(
            f"{name} has values too {'large' if 'overflow' in errors else 'small'} for float32, "
            "to which it must be rounded here. Rescale it, or call "
            "jax.config.update('jax_enable_x64', True) first."
        )
    return jax.device_put(copy)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An uninitialised array that `jax.device_put` takes without a copy on the CPU."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def vanishes_in_float32(array: Array) -> Array:
    """Which columns are not zero, but so small that float32 loses their digits."""
    sizes = largest(array)
    return (sizes > 0) & (sizes < SMALLEST_FLOAT32_COLUMN)


def fits_float32(array: Array) -> bool:
    """Whether rounding a concrete array to float32 keeps the leading digits of every column."""
    if array.dtype.char not in "dD":
        return True
    array = np.atleast_1d(array)
    return not (vanishes_in_float32(array).any() or largest(array, None) > np.finfo(np.float32).max)


def is_flushed(value: Any) -> Array:
    """`vanishes_in_float32` for host data in float64, and false for anything else."""
    if isinstance(value, np.ndarray | frames.Columns) and value.dtype.char in "dD":
        return vanishes_in_float32(np.atleast_1d(value))
    return np.False_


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


def as_host_numbers(name: str, value: Any) -> Any:
    """`value` as a numeric NumPy array or `frames.Columns`. Stored numbers are not read."""
    if _has_masked_entries(value):
        raise ValueError(f"{name} has masked entries. Drop their rows, or fill them.")
    try:
        if frames.is_frame(value):
            array = frames.frame_values(name, value)
        elif frames.is_column(value):
            array = frames.column_values(name, value)
        else:
            array = np.asarray(value)
        if array.dtype.kind in "USMm" or (array.dtype == object and array.ndim == 0):
            raise TypeError
        if array.dtype == object:
            array = frames.from_objects(name, np.asarray(array))
        if array.dtype.kind not in "biu":  # This raises for a type that JAX lacks.
            jax.typeof(np.zeros((), array.dtype.newbyteorder("=")))
        return array
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular numeric array, got {describe(value)}. {_flaw(value)}"
        ) from error


def _has_masked_entries(value: Any) -> bool:
    """NumPy drops the masks of arrays that it finds inside lists."""
    if not isinstance(value, list | tuple):
        return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))
    nested = any(issubclass(t, list | tuple | np.ma.MaskedArray) for t in set(map(type, value)))
    return nested and any(map(_has_masked_entries, value))


def _flaw(value: Any) -> str:
    """Why `value` is not a numeric array, as far as that is known."""
    for label, column in value.items() if frames.is_frame(value) else ():
        try:
            frames.column_values("", column, quiet=True)
        except (TypeError, ValueError):
            return f"Its column {label!r} has dtype {column.dtype}: encode it, or drop it."
    if frames.is_column(value) or isinstance(value, np.ndarray):
        return f"It has dtype {value.dtype}, and needs a real or complex number in every place."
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
