"""Checks on what is known when tracing. Each error names the argument, its value and the remedy."""

import math
import operator
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Rows of one array are indexed in 32 bits, with room for a block of padding.
MAX_ROWS = 2**31 - 2**20


def describe(value: Any) -> str:
    """A short description of a value, for error messages."""
    if isinstance(value, jax.Array | np.ndarray):
        return f"an array of shape {value.shape} and dtype {value.dtype}"
    text = repr(value)
    if len(text) <= 40 and "\n" not in text:
        return text
    shape = f" and shape {value.shape}" if hasattr(value, "shape") else ""
    return f"a value of type {type(value).__name__}{shape}"


def _require_concrete(name: str, value: Any) -> None:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} must be static, but it is traced. Close over it, or list it in "
            "jax.jit's static_argnames."
        )
    if jax.export.is_symbolic_dim(value):
        raise TypeError(
            f"{name} must be static, got the symbolic size {value}. Export with fixed shapes."
        )


def static_int(name: str, value: Any, *, minimum: int = 1, maximum: int | None = None) -> int:
    """`value` as a Python int within its limits."""
    _require_concrete(name, value)
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        remedy = f" Pass int({name})." if isinstance(value, float | np.floating) else ""
        raise TypeError(f"{name} must be an integer, got {describe(value)}.{remedy}") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}.")
    if maximum is not None and number > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, got {number:,}.")
    return number


def static_float(name: str, value: Any, *, above: float = 0.0, below: float = math.inf) -> float:
    """`value` as a Python float strictly between its limits."""
    _require_concrete(name, value)
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number, got {describe(value)}.")
    number = float(value)
    if not above < number < below:
        limits = f"above {above:g}" + (f" and below {below:g}" if below < math.inf else "")
        raise ValueError(f"{name} must be a finite number {limits}, got {number}.")
    return number


def probability(name: str, value: Any) -> float:
    """`value` as a Python float strictly between 0 and 1."""
    return static_float(name, value, below=1.0)


def require_function(name: str, value: Any, remedy: str) -> None:
    """Raises unless `value` can be called."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {describe(value)}. {remedy}")


def as_key(key: Any) -> jax.Array:
    """One typed PRNG key, from a typed key or a legacy `PRNGKey` array."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == np.uint32 and key.ndim > 0 and key.shape[-1] in (2, 4):
        key = jax.random.wrap_key_data(key, impl="threefry2x32" if key.shape[-1] == 2 else "rbg")
    elif not (isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)):
        remedy = (
            f"Pass jax.random.key({key})."
            if isinstance(key, int | np.integer)
            else "The key is the first argument; make one with jax.random.key(0)."
        )
        raise TypeError(f"key must be a JAX PRNG key, got {describe(key)}. {remedy}")
    if key.ndim != 0:
        raise ValueError(
            f"key must be a single key, got a batch of shape {key.shape}. "
            "Use jax.vmap to map over keys."
        )
    if key.dtype.itemsize == 4:  # Philox-2x32 has one word, and seeds are made from pairs.
        words = jnp.pad(jax.random.key_data(key), (1, 0))
        return jax.random.wrap_key_data(words, impl="threefry2x32")
    return key


def require_memory(what: str, size: int, remedy: str) -> None:
    """Refuses an allocation of `size` bytes that exceeds the memory of the default device."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if limit is not None and size > limit:
        raise ValueError(
            f"{what} needs {size / 2**30:,.1f} GiB, and the limit is this device's "
            f"{limit / 2**30:,.1f} GiB of memory. {remedy}"
        )
