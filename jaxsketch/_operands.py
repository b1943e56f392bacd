"""Turns whatever users pass as a matrix into a floating JAX array or a BCOO matrix."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO, BCSR
from jax.typing import DTypeLike

from jaxsketch._checks import MAX_ROWS, describe, require_memory
from jaxsketch._linalg import dot

Operand: TypeAlias = Array | BCOO


def is_sparse(value: Any) -> bool:
    """Whether `value` is a JAX or SciPy sparse matrix."""
    return isinstance(value, BCOO | BCSR) or scipy.sparse.issparse(value)


def as_operand(name: str, value: Any) -> Operand:
    """`value` with a floating dtype: a two-dimensional BCOO if it is sparse, else an array."""
    if not is_sparse(value) or value.ndim != 2:
        return as_array(name, value)
    if max(value.shape) > MAX_ROWS:
        raise ValueError(f"{name} has shape {value.shape}; the limit on an axis is {MAX_ROWS:,}.")
    if scipy.sparse.issparse(value):
        entries = value.tocoo()
        indices = np.stack([entries.row, entries.col], axis=1).astype(np.int32, copy=False)
        return BCOO((as_array(name, entries.data), jnp.asarray(indices)), shape=value.shape)
    if isinstance(value, BCSR):
        value = value.to_bcoo()
    if value.n_batch or value.n_dense:
        value = value.update_layout(n_batch=0, n_dense=0)
    return BCOO((as_array(name, value.data), value.indices), shape=value.shape)


def as_array(name: str, value: Any) -> Array:
    """`value` as a dense array with a floating dtype. Integers take the default float type."""
    if is_sparse(value):
        value = value.toarray() if scipy.sparse.issparse(value) else value.todense()
    if not isinstance(value, jax.Array):
        value = _from_host(name, value)
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"{name} must be a numeric array, got a PRNG key. The key is the first argument."
        )
    return value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(float)


def _from_host(name: str, value: Any) -> Array:
    if isinstance(value, list | tuple) and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)
    ):
        return jnp.asarray(value)
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Drop their rows, or fill them.")
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind in "USMm":
            raise TypeError
        if array.dtype == object:  # A data frame with columns of several types.
            array = array.astype(complex)
            array = array if array.imag.any() else array.real
        # Convert on the host: without 64-bit mode JAX would wrap large integers.
        if array.dtype.kind in "biu":
            array = array.astype(jnp.result_type(float))
        return jnp.asarray(array.astype(array.dtype.newbyteorder("="), copy=False))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular numeric array, got {describe(value)}."
        ) from error


def as_matrix(name: str, value: Any) -> Operand:
    """Like `as_operand`, and two-dimensional."""
    operand = as_operand(name, value)
    if operand.ndim != 2:
        remedy = f"Pass {name}[:, None] for one column." if operand.ndim < 2 else "Use jax.vmap."
        raise ValueError(f"{name} must be a matrix, got shape {operand.shape}. {remedy}")
    return operand


def as_row_values(name: str, value: Any, n: int) -> Array:
    """`value` as a real vector with one entry for each of n rows."""
    vector = as_array(name, value)
    if jnp.iscomplexobj(vector):
        raise TypeError(f"{name} must be real, got dtype {vector.dtype}.")
    if vector.shape != (n,):
        raise ValueError(f"{name} must have shape ({n},), one entry a row, got {vector.shape}.")
    return vector


def working_dtype(*dtypes: DTypeLike) -> np.dtype:
    """The type to compute in: the widest of `dtypes`, and at least float32."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(jnp.float32, *dtypes)


def real_dtype(dtype: DTypeLike) -> np.dtype:
    """The type of the real part."""
    return jnp.finfo(dtype).dtype


def densify(name: str, operand: Operand) -> Array:
    """The operand as an array, if that fits in memory."""
    if isinstance(operand, jax.Array):
        return operand
    size = operand.shape[0] * operand.shape[1] * operand.dtype.itemsize
    require_memory(f"A dense copy of {name}", size, "Ask for a smaller sketch.")
    return operand.todense()


def multiply(operand: Operand, x: Array) -> Array:
    """`operand @ x` in full precision."""
    return dot(operand, x) if isinstance(operand, jax.Array) else operand @ x


def scale_rows(operand: Operand, scale: Array | None) -> Operand:
    """`diag(scale) @ operand`, for a two-dimensional operand."""
    if scale is None:
        return operand
    scale = scale.astype(operand.dtype)
    if isinstance(operand, BCOO):
        data = operand.data * scale.at[operand.indices[:, 0]].get(mode="fill", fill_value=0)
        return BCOO((data, operand.indices), shape=operand.shape)
    return operand * scale[:, None]


def absolute_row_sums(operand: Operand, weights: Array) -> Array:
    """`abs(operand) @ weights`, without a copy of a dense operand."""
    if isinstance(operand, BCOO):
        return BCOO((jnp.abs(operand.data), operand.indices), shape=operand.shape) @ weights
    return jnp.sum(jnp.abs(operand) * weights[None, :], axis=1)
