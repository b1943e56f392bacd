"""Draws indices from a distribution, in integer arithmetic on pairs of 32-bit words.

A cumulative sum in float32 stops growing after about 2²⁴ terms, and a float32 uniform variate
takes no more values than that. Here both have 62 bits, with 64-bit mode on or off.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._linalg import binary_scale, largest
from jaxsketch.kernels import counter


def uniform_below(words: Array, limit: Array) -> tuple[Array, Array]:
    """The low and high word of ⌊u · limit / 2⁶⁴⌋, or up to 2 less, for 64 random bits u."""
    low, high = words[..., 1] * limit[1], counter.multiply_high(words[..., 1], limit[1])
    for a, b in ((words[..., 1], limit[0]), (words[..., 0], limit[1])):
        term = counter.multiply_high(a, b)
        low = low + term
        high = high + (low < term).astype(jnp.uint32)
    return low, high


def uniform_indices(words: Array, n: int) -> Array:
    """A uniform index below n for each pair of random words."""
    return uniform_below(words, counter.words(n << 32))[1].astype(jnp.int32)


def normalize(weights: Array) -> Array:
    """The weights times the power of two that brings their sum between 1 and 2."""
    weights = weights / binary_scale(largest(weights))
    return weights / binary_scale(jnp.sum(weights))


def cumulate(weights: Array) -> tuple[Array, Array]:
    """The low and high words of the running sums of ⌊2⁶² weights⌋, for normalised weights."""
    # Rounded to float32, so that the same weights draw the same indices with 64-bit mode on or off.
    scaled = weights.astype(jnp.float32) * 2.0**30
    whole = jnp.floor(scaled)
    fraction = ((scaled - whole) * 2.0**32).astype(jnp.uint32)
    low = jnp.cumsum(fraction, dtype=jnp.uint32)
    carries = (low < fraction).astype(jnp.uint32)
    return low, jnp.cumsum(whole.astype(jnp.uint32) + carries, dtype=jnp.uint32)


def weighted_indices(words: Array, sums: tuple[Array, Array]) -> Array:
    """For each pair of random words, the first index whose running sum exceeds a uniform draw."""
    (lows, highs), n = sums, len(sums[0])
    low, high = uniform_below(words, jnp.stack([lows[-1], highs[-1]]))

    def narrow(index: Array, step: Array) -> tuple[Array, None]:
        probe = jnp.minimum(index + (step - 1), n - 1)
        passed = (highs[probe] < high) | (highs[probe] == high) & (lows[probe] <= low)
        return jnp.where(passed, probe + 1, index), None

    steps = 1 << jnp.arange((n - 1).bit_length(), dtype=jnp.int32)
    index, _ = jax.lax.scan(narrow, jnp.zeros_like(low, jnp.int32), steps, reverse=True)
    return jnp.minimum(index, n - 1)
