"""Small dense helpers that stay accurate on every back end and over the whole exponent range."""

import jax
import jax.numpy as jnp
from jax import Array


def dot(a: Array, b: Array) -> Array:
    """`a @ b` in full precision: by default GPUs and TPUs multiply in less than float32."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def adjoint(a: Array) -> Array:
    """The conjugate transpose of a matrix."""
    return a.conj().T


def abs2(x: Array) -> Array:
    """The squared modulus, differentiable at zero."""
    return (x * x.conj()).real


def rescale(x: Array, real: Array) -> Array:
    """`x * real` for a real factor, with NumPy's broadcasting, also under strict promotion."""
    return x * jnp.broadcast_to(real, jnp.broadcast_shapes(x.shape, real.shape)).astype(x.dtype)


def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative zero instead of infinity at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def binary_scale(magnitude: Array) -> Array:
    """A power of two near `magnitude`, or 1 for zero. Dividing by it rounds nothing.

    Both it and its reciprocal are normal numbers, because XLA flushes subnormal ones to zero.
    """
    magnitude = jax.lax.stop_gradient(magnitude)
    info = jnp.finfo(magnitude.dtype)
    bits = jax.lax.bitcast_convert_type(magnitude, jnp.dtype(f"uint{info.bits}"))
    power = jax.lax.bitcast_convert_type(bits >> info.nmant << info.nmant, magnitude.dtype)
    return jnp.where(magnitude == 0, 1, jnp.clip(power, info.tiny, 1 / info.tiny))


def largest(x: Array, axis: int | None = 0) -> Array:
    """The largest modulus along an axis; zero if it is empty."""
    return jnp.max(jnp.abs(x), axis=axis, initial=0)


def norm(x: Array, axis: int | None = 0) -> Array:
    """The 2-norm along an axis, without overflow or underflow from squaring."""
    scale = binary_scale(largest(x, axis))
    inverse = 1 / (scale if axis is None else jnp.expand_dims(scale, axis))
    return scale * safe_sqrt(jnp.sum(abs2(rescale(x, inverse)), axis=axis))
