"""Dense matrices that are generated and multiplied one block of columns at a time."""

import abc
import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch._linalg import dot, times
from jaxsketch.kernels import counter
from jaxsketch.kernels.columns import ColumnKernel

# Tuning only: a block stays in cache, but has enough columns for an efficient matrix product.
_BLOCK_ENTRIES = 2**17
_MIN_BLOCK_COLUMNS = 128


@dataclasses.dataclass(frozen=True)
class DenseKernel(ColumnKernel):
    """A matrix given by a formula for its entries."""

    m: int

    @abc.abstractmethod
    def entries(self, columns: Array, dtype: DTypeLike, *state: Array) -> Array:
        """√m S[:, columns]ᵀ, of shape (count, m), for 64-bit column numbers of shape (count, 2)."""

    def _block_size(self, n: int) -> int:
        return min(max(_BLOCK_ENTRIES // self.m, _MIN_BLOCK_COLUMNS), n)

    def _block(self, start: Array, rows: Array, dtype: DTypeLike, *state: Array) -> Array:
        entries = self.entries(counter.add(start, rows), jnp.finfo(dtype).dtype, *state)
        return (entries * self.m**-0.5).astype(dtype)

    def forward(self, x: Array, scale: Array | None, start: Array, *state: Array) -> Array:
        n, size = x.shape[0], self._block_size(x.shape[0])

        def add_block(index: Array, total: Array) -> Array:
            # The last block steps back to fit, and skips the rows that it has already seen.
            first = jnp.minimum(index * size, n - size)
            rows = first + jnp.arange(size, dtype=first.dtype)
            block = jax.lax.dynamic_slice_in_dim(x, first, size)
            if scale is not None:
                block = times(block, jax.lax.dynamic_slice_in_dim(scale, first, size)[:, None])
            block = jnp.where((rows >= index * size)[:, None], block, 0)
            return total + dot(self._block(start, rows, x.dtype, *state).T, block)

        total = jnp.zeros((self.m, x.shape[1]), x.dtype)
        return jax.lax.fori_loop(0, -(-n // size), add_block, total)

    def transposed(self, y: Array, n: int, start: Array, *state: Array) -> Array:
        size = self._block_size(n)

        def fill_block(index: Array, x: Array) -> Array:
            first = jnp.minimum(index * size, n - size)
            rows = first + jnp.arange(size, dtype=first.dtype)
            block = dot(self._block(start, rows, y.dtype, *state), y)
            return jax.lax.dynamic_update_slice_in_dim(x, block, first, 0)

        return jax.lax.fori_loop(0, -(-n // size), fill_block, jnp.zeros((n, y.shape[1]), y.dtype))


def column_bits(seed: Array, columns: Array, count: int) -> Array:
    """`count` pairs of random words for each column, of shape (columns, count, 2)."""
    column_seeds = counter.random_words(seed, columns)
    return counter.random_words(column_seeds[:, None], counter.counters(count)[None])
