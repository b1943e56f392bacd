"""Small dense helpers that stay accurate on every back end and over the whole exponent range."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._core.arrays import Array, namespace, stop_gradient

_SUMS_OF_SQUARES = {0: "ij,ij->j", 1: "ij,ij->i", None: "ij,ij->"}


def dot(a: Array, b: Array) -> Array:
    """`a @ b` in full precision: by default GPUs and TPUs multiply in less than float32."""
    if namespace(a, b) is np:
        return a @ b
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def conj(x: Array) -> Array:
    """The complex conjugate. A real array is not copied."""
    return x.conj() if x.dtype.kind == "c" else x


def adjoint(a: Array) -> Array:
    """The conjugate transpose of a matrix."""
    return conj(a).T


def abs2(x: Array) -> Array:
    """The squared modulus, differentiable at zero."""
    return (x * x.conj()).real if x.dtype.kind == "c" else x * x


def squared_norms(X: Array, axis: int | None = 0) -> Array:
    """The squared 2-norms along an axis, for entries that are known to be moderate."""
    if not isinstance(X, np.ndarray):
        return abs2(X).sum(axis=axis)
    if X.dtype == np.float64 and X.ndim == 2:  # Several times faster, and without a copy.
        return np.einsum(_SUMS_OF_SQUARES[axis], X, X)
    # NumPy adds the rows of a matrix one by one, which stalls in float32.
    return abs2(X).sum(axis=axis, dtype=np.float64).astype(X.real.dtype)


def rescale(x: Array, real: Array) -> Array:
    """`x * real` for a real factor, with NumPy's broadcasting, also under strict promotion."""
    real = real.astype(x.dtype) if real.dtype != x.dtype else real
    return x * (real[(None,) * (x.ndim - real.ndim)] if 0 < real.ndim < x.ndim else real)


def scale_rows(X: Array, scale: Array | None) -> Array:
    """`diag(scale) @ X`, where `None` stands for ones."""
    if scale is None:
        return X
    return X * (scale if scale.dtype == X.dtype else scale.astype(X.dtype))[:, None]


def weigh_rows(X: Array, weights: Array | None) -> Array:
    """`scale_rows`, where a row of weight zero is left out even if it is not finite."""
    if weights is None:
        return X
    xp = namespace(X, weights)
    return scale_rows(xp.where(~weights.astype(bool)[:, None] & ~xp.isfinite(X), 0, X), weights)


def nan_unless(valid: Array, x: Array) -> Array:
    """`x`, or NaN where it is not valid. If all is valid, no step makes a NaN for JAX to report."""
    xp = namespace(valid, x)
    return xp.where(valid, x, 0 / xp.asarray(valid).astype(x.dtype))


def nonzero(x: Array, otherwise: Any = 1) -> Array:
    """`x` with its zeros replaced, so that dividing by it makes no NaN."""
    return namespace(x).where(x == 0, otherwise, x)


def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative zero instead of infinity at zero."""
    if namespace(x) is np:
        return np.sqrt(x)
    return jnp.where(x == 0, 0, jnp.sqrt(nonzero(x)))


def weight_roots(weights: Array | None) -> Array | None:
    """The square roots of row weights, and zero for a negative one. `None` stands for ones."""
    if weights is None:
        return None
    return safe_sqrt(namespace(weights).where(weights < 0, 0, weights))


def binary_scale(magnitude: Array) -> Array:
    """A power of two near `magnitude`, or 1 for zero. Dividing by it rounds nothing.

    Both it and its reciprocal are normal numbers, because XLA flushes subnormal ones to zero.
    """
    xp, magnitude, info = namespace(magnitude), stop_gradient(magnitude), np.finfo(magnitude.dtype)
    bits = magnitude.view(f"uint{info.bits}")
    power = (bits >> info.nmant << info.nmant).view(magnitude.dtype)
    return xp.where(magnitude == 0, 1, xp.minimum(xp.maximum(power, info.tiny), 1 / info.tiny))


def largest(x: Array, axis: int | None = 0) -> Array:
    """The largest modulus along an axis; zero if it is empty."""
    if isinstance(x, np.ndarray) and x.size > 2**12 and x.dtype.kind == "f":  # Spares a copy.
        return np.maximum(x.max(axis=axis), -x.min(axis=axis))
    return abs(x).max(axis=axis, initial=0)


def norm(x: Array, axis: int | None = 0) -> Array:
    """The 2-norm along an axis, without overflow or underflow from squaring."""
    if isinstance(x, np.ndarray) and x.size:  # NumPy can look first, and seldom needs to scale.
        plain = np.sqrt(squared_norms(x, axis))
        if plain.min() > np.finfo(plain.dtype).tiny ** 0.25 and plain.max() < np.inf:
            return plain
    scale = binary_scale(largest(x, axis))
    inverse = 1 / (scale if axis is None else namespace(x).expand_dims(scale, axis))
    return scale * safe_sqrt(squared_norms(rescale(x, inverse), axis))
