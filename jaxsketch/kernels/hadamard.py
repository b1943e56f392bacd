"""The pruned, blocked Hadamard sketch: the portable twin of native/hadamard.cc.

The matrix is S[i, j] = sign[p] (-1)^popcount(rows[i] & p) / √m, where p is the position of column
j: j itself or, when shuffled, its image under a random permutation of its stretch of 1024 columns.
Nothing in that depends on n, so a sketch of more columns extends a sketch of fewer.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import rescale
from jaxsketch.kernels import counter
from jaxsketch.kernels.blocks import weigh
from jaxsketch.kernels.columns import ColumnKernel
from jaxsketch.kernels.fwht import transform_rows
from jaxsketch.kernels.primitive import Handler

# Part of what a key draws.
SHUFFLE_BITS = 10
# Tuning only: a block has about m rows, and enough entries to outweigh the loop around it.
_MAX_BLOCK_BITS = 14
_MIN_BLOCK_ENTRIES = 2**16
_GROUP_ROWS = 2**16


def _shuffled_rows(keys: Array) -> Array:
    """For each stretch's key, the row that moves to each position: a Feistel network."""
    position = jnp.arange(2**SHUFFLE_BITS, dtype=jnp.uint32)[None, :]
    left, right = position >> 5, position & 31
    for index in range(5):
        mixed = counter.mix(right + keys[:, :1] + 32 * index, keys[:, 1:])
        left, right = right, left ^ mixed >> 27
    return left << 5 | right


@dataclasses.dataclass(frozen=True)
class HadamardKernel(ColumnKernel):
    """Its state is `seeds` (2, 2), of the signs and the shuffle, and the 64-bit `rows` (m, 2)."""

    m: int
    shuffle: bool

    def handler(self) -> Handler:
        return "jaxsketch_hadamard", {"shuffle": self.shuffle}

    def forward(self, x: Array, scale: Array | None, start: Array, *state: Array) -> Array:
        def add_block(
            total: Array, sources: Array, signs: Array, picks: Array, flips: Array
        ) -> Array:
            if scale is not None:
                signs = signs * scale.at[sources].get(mode="fill", fill_value=0)
            block = weigh(x.at[sources].get(mode="fill", fill_value=0), signs[:, None])
            return total + rescale(transform_rows(block)[picks], flips[:, None])

        total = jnp.zeros((self.m, x.shape[1]), x.dtype)
        return self._over_blocks(add_block, total, x.shape, start, *state)

    def transposed(self, y: Array, n: int, start: Array, *state: Array) -> Array:
        def fill_block(x: Array, sources: Array, signs: Array, picks: Array, flips: Array) -> Array:
            block = jnp.zeros((sources.size, y.shape[1]), y.dtype)
            block = transform_rows(block.at[picks].add(rescale(y, flips[:, None])))
            return x.at[sources].set(rescale(block, signs[:, None]), mode="drop")

        x = jnp.zeros((n, y.shape[1]), y.dtype)
        return self._over_blocks(fill_block, x, x.shape, start, *state)

    def _over_blocks(
        self,
        step: Callable[..., Array],
        carry: Array,
        shape: tuple[int, ...],
        start: Array,
        seeds: Array,
        rows: Array,
    ) -> Array:
        """Folds `step` over the aligned blocks of positions that the operand's n rows touch."""
        n, k = shape
        wanted = min(max(self.m, _MIN_BLOCK_ENTRIES // k), n)
        size = 2 ** min(max((wanted - 1).bit_length(), SHUFFLE_BITS), _MAX_BLOCK_BITS)
        real = jnp.finfo(carry.dtype).dtype
        skipped = start[0] & (size - 1)
        origin = jnp.stack([start[0] - skipped, start[1]])
        picks = (rows[:, 0] & (size - 1)).astype(jnp.int32)

        count = (skipped + (n + size - 1)) // size
        # The layout of a group of blocks is made outside the loop over them. Inside it, XLA would
        # compute a row's source and sign again for each of its entries.
        group = min(max(_GROUP_ROWS // max(size, self.m), 1), -(-n // size))

        def over_group(index: Array, carry: Array) -> Array:
            first = index * group
            position = counter.add(origin, first * size)
            local, signs = self._lay_out(seeds, position, group * size, real)
            # Rows before `start` wrap around, and so fall outside the operand like those after it.
            sources = jnp.minimum(first * size + local - skipped, n).astype(jnp.int32)
            low, high = counter.add(position, jnp.arange(group, dtype=jnp.uint32) * size).T
            shared = (rows[None, :, 0] & low[:, None]) ^ (rows[None, :, 1] & high[:, None])
            flips = counter.sign_of(jax.lax.population_count(shared), real) * self.m**-0.5
            sources, signs = sources.reshape(group, size), signs.reshape(group, size)

            def block(i: Array, carry: Array) -> Array:
                return step(carry, sources[i], signs[i], picks, flips[i])

            return jax.lax.fori_loop(jnp.uint32(0), jnp.minimum(count - first, group), block, carry)

        return jax.lax.fori_loop(jnp.uint32(0), (count + (group - 1)) // group, over_group, carry)

    def _lay_out(
        self, seeds: Array, position: Array, size: int, dtype: DTypeLike
    ) -> tuple[Array, Array]:
        """The row, counted from `position`, and the sign, at each of `size` positions."""

        def random_bits(seed: Array, bits: int) -> Array:
            steps = jnp.arange(size >> bits, dtype=jnp.uint32)
            return counter.random_words(
                seed, counter.add(counter.shift_right(position, bits), steps)
            )

        signs = counter.unpack_signs(random_bits(seeds[0], 6), dtype)
        local = jnp.arange(size, dtype=jnp.uint32)
        if self.shuffle:
            within = _shuffled_rows(random_bits(seeds[1], SHUFFLE_BITS)).ravel()
            local = local >> SHUFFLE_BITS << SHUFFLE_BITS | within
        return local, signs
