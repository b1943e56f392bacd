"""The sketch of Alon, Matias and Szegedy, whose rows are 4-wise independent hash functions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.kernels import counter, seeding
from jaxsketch.kernels.signs import SignKernel
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.columnwise import ColumnwiseSketch
from jaxsketch.sketches.family import family_arguments
from jaxsketch.sketches.rules import FourWiseRules, RowRules

# The field GF(2⁶⁴) is that of the irreducible polynomial x⁶⁴ + x⁴ + x³ + x + 1.
_REDUCTION = 0b11011


def _field_product(a: Array, b: Array) -> Array:
    """Products in GF(2⁶⁴) of pairs of words, by Horner's rule on the bits of `b`."""

    def doubled(low: Array, high: Array) -> tuple[Array, Array]:
        return low << 1, high << 1 | low >> 31

    def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, *rest = carry
        overflow, bit = high >> 31, rest[1] >> 31
        low, high = doubled(low, high)
        return low ^ overflow * _REDUCTION ^ bit * a[:, 0], high ^ bit * a[:, 1], *doubled(*rest)

    zero = jnp.zeros_like(a[:, 0])
    return jnp.stack(jax.lax.fori_loop(0, 64, step, (zero, zero, *b.T))[:2], axis=1)


class _AMSKernel(SignKernel):
    def negative(self, columns: Array, *state: Array) -> Array:
        a, b, c = counter.random_words(state[0][:, None], counter.counters(self.m)[None]).mT
        cubes = _field_product(_field_product(columns, columns), columns)
        bits = c[0][None] & 1
        for word in (0, 1):
            bits = bits ^ a[word][None] & columns[:, word, None]
            bits = bits ^ b[word][None] & cubes[:, word, None]
        return jax.lax.population_count(bits) & 1


class AMS(ColumnwiseSketch):
    """What `ams` returns."""

    def _kernel(self) -> SignKernel:
        return _AMSKernel(self.shape[0])

    def _rules(self) -> RowRules:
        return FourWiseRules("ams")


def ams(key: Array, m: int, data: Any, /) -> Sketch:
    """The AMS sketch: entries ±1/√m, 4-wise independent within a row, and independent rows.

    The sign of entry (i, j) is the parity of ⟨aᵢ, j⟩ + ⟨bᵢ, j³⟩ + cᵢ, with j cubed in GF(2⁶⁴) and
    129 random bits a row. Any four of the vectors (j, j³, 1) are linearly independent, so the
    independence is exact for every n. It costs O(mnk) for k columns, and is never held whole.

    Args:
        key: A PRNG key.
        m: The number of rows.
        data: The matrix to be sketched, or its row count n.

    Examples:
        >>> jnp.abs(js.ams(jax.random.key(0), 4, 3).todense()[0]).tolist()
        [0.5, 0.5, 0.5]
    """
    key, shape = family_arguments(key, m, data)
    return AMS(shape, seeding.seeds(key, "ams linear", "ams cubic", "ams constant"))
