"""The types to compute in."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike


def working_dtype(*dtypes: DTypeLike) -> np.dtype:
    """The type to compute in: the widest of `dtypes`, and at least float32."""
    # JAX refuses to promote 8-bit floats.
    wide = [dtype for dtype in dtypes if jnp.dtype(dtype).itemsize >= 4]
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(jnp.float32, *wide)


def real_dtype(dtype: DTypeLike) -> np.dtype:
    """The type of the real part."""
    return jnp.finfo(dtype).dtype
