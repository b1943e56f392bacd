"""The full Walsh-Hadamard transform."""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.interpreters import ad

from jaxsketch._core.arithmetic import dot
from jaxsketch._core.dtypes import working_dtype
from jaxsketch._core.inputs import as_array
from jaxsketch.kernels.primitive import bind, kernel_primitive
from jaxsketch.kernels.sharding import Split, with_automatic_axes

# The longest transform that the native kernel does in one piece, in cache.
_CACHE_BITS = 12
# XLA multiplies by a Hadamard matrix of this size faster than it runs the butterflies.
_MATRIX_BITS = 4
# Rows of fewer entries are too short for those products, and are joined up to this many bits.
_NARROW = 16
_JOINED_BITS = 5


def _split_bits(bits: int, most: int) -> list[int]:
    parts = -(-bits // most)
    return [(bits + i) // parts for i in range(parts)]


def transform_rows(x: Array) -> Array:
    """H x along axis -2 in plain JAX, as products with the small Kronecker factors of H."""
    *outer, n, k = x.shape
    total = n.bit_length() - 1
    # Narrow rows are first joined into longer ones, by transforming the low bits from the right.
    low = min(max(_JOINED_BITS - (k - 1).bit_length(), 0), total) if k < _NARROW else 0
    if low:
        factor = np.kron(scipy.linalg.hadamard(2**low), np.eye(k))
        x = dot(x.reshape(-1, k << low), jnp.asarray(factor, x.dtype))
    count = math.prod(outer)
    for bits in _split_bits(total - low, _MATRIX_BITS):
        H = jnp.asarray(scipy.linalg.hadamard(2**bits), x.dtype)
        # With a copy of H for each matrix of the batch, XLA transposes nothing.
        x = dot(jnp.broadcast_to(H, (count, *H.shape)), x.reshape(count, 2**bits, -1))
        count <<= bits
    return x.reshape(*outer, n, k)


_fwht_p = kernel_primitive(
    "fwht",
    result_shape=lambda x: x,
    portable=transform_rows,
    handler=lambda: ("jaxsketch_fwht", {}),
    split=Split("a.k->a.k"),
)
ad.deflinear2(_fwht_p, lambda cotangent, x, **params: [_fwht_p.bind(cotangent, **params)])


@functools.partial(jax.jit, static_argnums=(1, 2))
def _fwht(x: Array, axis: int, normalize: bool) -> Array:
    return with_automatic_axes(_transform, jax.typeof(x).sharding.spec)(x, axis, normalize)


def _transform(x: Array, axis: int, normalize: bool) -> Array:
    n = x.shape[axis]
    y = x.astype(working_dtype(x.dtype))
    if normalize:
        y = y * n**-0.5
    outer = math.prod(x.shape[:axis])
    for bits in _split_bits(n.bit_length() - 1, _CACHE_BITS) if x.size else ():
        y = bind(_fwht_p, y.reshape(outer, 2**bits, -1))
        outer <<= bits
    return y.reshape(x.shape).astype(x.dtype)


def fwht(x: Any, axis: int = -1, *, normalize: bool = False) -> Array:
    """The fast Walsh-Hadamard transform along one axis, in O(n log n) operations a vector.

    It multiplies by `scipy.linalg.hadamard(n)`, whose entry (i, j) is -1 to the number of bits
    that i and j share.

    An array that is sharded along `axis` is gathered.

    Args:
        x: An array whose length along `axis` is a power of two.
        axis: The axis to transform.
        normalize: Whether to divide by √n, which makes the transform its own inverse.

    Returns:
        An array of the shape and floating type of `x`.

    Examples:
        >>> js.fwht([1, 0, 1, 0]).tolist()
        [2.0, 2.0, 0.0, 0.0]
    """
    x = as_array("x", x)
    if not -x.ndim <= operator.index(axis) < x.ndim:
        raise ValueError(f"axis {axis} is out of range for x of shape {x.shape}.")
    n = x.shape[axis]
    if n == 0 or n & (n - 1):
        raise ValueError(
            f"x must have a power-of-two length along axis {axis}, got {n}. "
            f"Pad it with zeros to {1 << max(n - 1, 0).bit_length()}."
        )
    return _fwht(x, axis % x.ndim, bool(normalize))
