"""Counter-based random bits, and 64-bit counters held as two 32-bit words, low word first.

Every entry of a sketch is a function of a seed and its position. So any part can be made alone,
and what a key draws depends on no JAX setting: not 64-bit mode, sharding, or how `jax.random`
turns bits into samples.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p
from jax.typing import DTypeLike

from jaxsketch._core.arrays import Array, namespace


def words(number: int) -> Array:
    """A Python integer below 2⁶⁴ as a counter of shape (2,), in NumPy."""
    return np.array([number & 0xFFFFFFFF, number >> 32], np.uint32)


def from_integer(number: Array) -> Array:
    """An integer scalar of any type as a counter. A negative one lands past every valid column."""
    high = number >> 32 if number.dtype.itemsize == 8 else -(number < 0).astype(number.dtype)
    return jnp.stack([number, high]).astype(jnp.uint32)


def counters(count: int) -> Array:
    """The counters 0, 1, ..., count - 1, of shape (count, 2)."""
    return add(words(0), jnp.arange(count, dtype=jnp.uint32))


def add(counter: Array, step: Array) -> Array:
    """One counter plus non-negative 32-bit steps, of shape (*step.shape, 2)."""
    low = counter[0] + step.astype(jnp.uint32)
    return jnp.stack([low, counter[1] + (low < counter[0]).astype(jnp.uint32)], axis=-1)


def shift_right(counter: Array, bits: int) -> Array:
    """Counters divided by 2**bits, for 0 < bits < 32."""
    low, high = counter[..., 0], counter[..., 1]
    return jnp.stack([low >> bits | high << (32 - bits), high >> bits], axis=-1)


def divide(counter: Array, divisor: int) -> Array:
    """One counter over a divisor below 2³¹, rounded down. The quotient must fit in 32 bits."""

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # Long division: the quotient's bits enter `low` as the dividend's leave it.
        remainder = carry[0] << 1 | carry[1] >> 31
        fits = (remainder >= divisor).astype(jnp.uint32)
        return remainder - fits * divisor, carry[1] << 1 | fits

    return jax.lax.fori_loop(0, 32, step, (counter[1], counter[0]))[1]


def random_words(seed: Array, counter: Array) -> Array:
    """64 random bits for each seed and counter, by Threefry-2x32. All have shape (..., 2)."""
    seed, counter = jnp.broadcast_arrays(seed, counter)
    # Gives all four operands the same sharding and varying axes, which the primitive requires.
    zero = (seed[..., 0] ^ counter[..., 0]) & 0
    parts = (seed[..., 0], seed[..., 1], counter[..., 0], counter[..., 1])
    return jnp.stack(threefry2x32_p.bind(*(part | zero for part in parts)), axis=-1)


def mix(numbers: Array, key: Array | int = 0) -> Array:
    """A quick, weak hash of 32-bit words. It decides the shuffle that a key draws."""
    mixed = numbers * np.uint32(0x9E3779B1)
    return (mixed ^ mixed >> 15 ^ key) * np.uint32(0x85EBCA6B)


def threefry(seed: Array, counter: Array) -> Array:
    """`random_words` as plain arithmetic, on NumPy or JAX arrays."""
    xp = namespace(seed, counter)
    seed, counter = xp.broadcast_arrays(seed, counter)
    keys = seed[..., 0], seed[..., 1], seed[..., 0] ^ seed[..., 1] ^ 0x1BD11BDA
    a, b = counter[..., 0] + keys[0], counter[..., 1] + keys[1]
    for group in range(1, 6):
        for bits in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = a + b
            b = (b << bits | b >> (32 - bits)) ^ a
        a, b = a + keys[group % 3], b + keys[(group + 1) % 3] + group
    return xp.stack([a, b], axis=-1)


# For many words that are each used once. On a CPU it is twice as fast as the loop in
# `random_words`, but XLA repeats it for every use of a word.
fused_words = jax.jit(threefry)


def multiply_high(a: Array, b: Array) -> Array:
    """The high word of the product of two 32-bit words, without 64-bit arithmetic."""
    a0, a1, b0, b1 = a & 0xFFFF, a >> 16, b & 0xFFFF, b >> 16
    middle = a1 * b0 + (a0 * b0 >> 16)
    return a1 * b1 + (middle >> 16) + ((middle & 0xFFFF) + a0 * b1 >> 16)


def sign_of(bits: Array, dtype: DTypeLike) -> Array:
    """+1 where the lowest bit is clear and -1 where it is set."""
    return 1 - 2 * (bits & 1).astype(dtype)


def unpack_bits(bits: Array) -> Array:
    """The 64 bits in each pair of words: shape (..., count, 2) becomes (..., 64 * count)."""
    shifts = jax.lax.broadcasted_iota(jnp.uint32, (*bits.shape[:-1], 32), bits.ndim - 1)
    # Word by word: XLA would otherwise pair the words anew for each bit, at twice the cost.
    halves = [(bits[..., word, None] >> shifts & 1).astype(jnp.uint8) for word in (0, 1)]
    return jnp.concatenate(halves, axis=-1).reshape(*bits.shape[:-2], -1)


def unpack_signs(bits: Array, dtype: DTypeLike) -> Array:
    """`unpack_bits` as signs."""
    return sign_of(unpack_bits(bits), dtype)


def signs_at(packed: Array, positions: Array, dtype: DTypeLike) -> Array:
    """The signs of `unpack_signs` at unsigned 32-bit positions."""
    return sign_of(packed.ravel()[positions >> 5] >> (positions & 31), dtype)
