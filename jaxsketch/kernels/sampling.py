"""Draws indices from a distribution, in integer arithmetic on pairs of 32-bit words.

A cumulative sum in float32 stops growing after about 2²⁴ terms, and a float32 uniform variate
takes no more values than that. Here both have 62 bits, with 64-bit mode on or off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import binary_scale, largest
from jaxsketch.kernels import counter
from jaxsketch.kernels.sharding import vary_alike

# Tuning only: an entry of the guide costs a full search, and shortens those of this many draws.
_DRAWS_PER_GUIDE = 16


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


def _cumulate(weights: Array) -> tuple[Array, Array]:
    """The low and high words of the running sums of ⌊2⁶² weights⌋, for normalised weights."""
    # Rounded to float32, so that the same weights draw the same indices with 64-bit mode on or off.
    scaled = weights.astype(jnp.float32) * 2.0**30
    whole = jnp.floor(scaled)
    fraction = ((scaled - whole) * 2.0**32).astype(jnp.uint32)
    low = jnp.cumsum(fraction, dtype=jnp.uint32)
    carries = (low < fraction).astype(jnp.uint32)
    return low, jnp.cumsum(whole.astype(jnp.uint32) + carries, dtype=jnp.uint32)


class Table(NamedTuple):
    """Running sums, and for each range of equal leading bits the first index that it can draw."""

    lows: Array
    highs: Array
    guide: Array


def tabulate(weights: Array, draws: int) -> Table:
    """The table for normalised weights, with as long a guide as so many draws repay."""
    (lows, highs), n = _cumulate(weights), len(weights)
    bits = min(n, draws // _DRAWS_PER_GUIDE, 2**24).bit_length()
    # The sums stay below about 2⁶³, so the last range is nearly empty.
    edges = jnp.arange(2**bits + 1, dtype=jnp.uint32) << (31 - bits)
    firsts = _search(lows, highs, 0 * edges, edges, jnp.zeros_like(edges, jnp.int32), n - 1)
    return Table(lows, highs, jnp.append(firsts, jnp.int32(n - 1)))


def weighted_indices(words: Array, table: Table) -> Array:
    """For each pair of random words, the first index whose running sum exceeds a uniform draw."""
    lows, highs, guide = table
    low, high = uniform_below(words, jnp.stack([lows[-1], highs[-1]]))
    ranges = len(guide) - 2
    first = guide[jnp.minimum(high >> (32 - ranges.bit_length()), ranges)]
    return _search(lows, highs, low, high, first, jnp.max(jnp.diff(guide)))


def _search(
    lows: Array, highs: Array, low: Array, high: Array, first: Array, span: Array | int
) -> Array:
    """Bisects for the first sum above each number, which is at most `span` places after `first`."""
    last = len(lows) - 1

    def narrow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index, step = carry
        probe = index + jnp.minimum(step - 1, last - index)
        passed = (highs[probe] < high) | (highs[probe] == high) & (lows[probe] <= low)
        return jnp.where(passed, jnp.minimum(probe + 1, last), index), step >> 1

    step = jnp.int32(1) << (31 - jax.lax.clz(jnp.maximum(jnp.int32(span), 1)))
    return jax.lax.while_loop(
        lambda carry: carry[1] > 0, narrow, (vary_alike(first, low, highs), step)
    )[0]
