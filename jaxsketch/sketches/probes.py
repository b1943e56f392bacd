"""Small random matrices that are held whole, to multiply an operator with."""

import math

import numpy as np
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import conj
from jaxsketch._core.arrays import Array
from jaxsketch._core.dtypes import is_complex, real_dtype
from jaxsketch.kernels import seeding
from jaxsketch.operators.base import Operator
from jaxsketch.sketches.base import Sketch


def uniform(seed: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Independent numbers strictly between 0 and 1, the same in every precision."""
    count = math.prod(shape)
    bits = seeding.first_words(seed, -(-count // 2)).reshape(-1)[:count]
    return ((bits >> 8 | 1).astype(real_dtype(np.dtype(dtype))) * 2.0**-24).reshape(shape)


def probes(seed: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Independent real entries of mean zero and variance one."""
    return ((uniform(seed, shape, dtype) - 0.5) * 12**0.5).astype(dtype)


def adjoint_of(S: Sketch, A: Operator) -> Array:
    """Sᴴ as an array with the type of A's entries, and in A's array library."""
    return require_real(conj(S._apply_transposed(A._xp.eye(S.shape[0], dtype=A.dtype))), A)


def require_real(sketched: Array, A: Operator) -> Array:
    """`sketched`, unless a complex sketch of a real A has made it complex."""
    if is_complex(sketched.dtype) and not is_complex(A.dtype):
        raise TypeError("sketch must be real for a real A. Use a real family, or make A complex.")
    return sketched
