"""The types to compute in."""

import functools
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike


@functools.cache
def working_dtype(*dtypes: Any) -> np.dtype:
    """The type to compute in: the widest of `dtypes`, and at least float32."""
    return np.result_type(np.float32, *(dtype for dtype in dtypes if np.dtype(dtype).itemsize >= 4))


@functools.cache
def real_dtype(dtype: Any) -> np.dtype:
    """The type of the real part."""
    return jnp.finfo(dtype).dtype


def floating_dtype(dtype: np.dtype) -> np.dtype:
    """The type in which host data is read: float64 for integers, in the machine's byte order."""
    return np.dtype(float) if dtype.kind in "biu" else dtype.newbyteorder("=")


def is_complex(dtype: DTypeLike) -> bool:
    """Whether the type is complex."""
    return np.dtype(dtype).kind == "c"


def is_rounded(dtype: Any) -> bool:
    """Whether JAX's current mode rounds arrays of this type to fewer digits."""
    return jax.dtypes.canonicalize_dtype(dtype) != dtype


def mode_that_keeps(dtype: Any) -> AbstractContextManager[Any]:
    """A context with 64-bit mode on, if it is on already or this type would be rounded without."""
    return jax.enable_x64(jax.enable_x64.value or is_rounded(dtype))


def with_precision_of(dtype: DTypeLike, other: Any) -> np.dtype:
    """`dtype` with the digits of `other`. A real type stays real, and a complex one complex."""
    return working_dtype(real_dtype(other), np.complex64 if is_complex(dtype) else np.float32)
