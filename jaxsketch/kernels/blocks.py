"""The loop over blocks of columns that the portable kernels share."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import rescale
from jaxsketch.kernels import counter
from jaxsketch.kernels.columns import ColumnKernel


def shift_rows(x: Array, offset: Array, n: int) -> Array:
    """Rows `offset` to `offset + n` of x, with zeros where it has none. The offset wraps at 2³².

    A dynamic slice would move a range that overhangs, as the padded last shard of an operand does.
    """
    if len(x) == n:  # Both are the whole.
        return x
    rows = jnp.minimum(offset + jnp.arange(n, dtype=jnp.uint32), len(x))
    return x.at[rows].get(mode="fill", fill_value=0)


def weigh(x: Array, factors: Array) -> Array:
    """`rescale`, where a factor of zero leaves its entries out even if they are not finite."""
    return jnp.where(factors == 0, 0, rescale(x, factors))


class BlockKernel(ColumnKernel):
    """A matrix that is applied a block of columns at a time.

    `columns` holds 64-bit column numbers, of shape (count, 2).
    """

    @abc.abstractmethod
    def block_size(self, k: int) -> int:
        """How many columns to take at once, for an operand of k columns. Tuning only."""

    @abc.abstractmethod
    def add_block(self, total: Array, block: Array, columns: Array, *state: Array) -> Array:
        """total + S[:, columns] block."""

    @abc.abstractmethod
    def expand_block(self, y: Array, columns: Array, *state: Array) -> Array:
        """S[:, columns]ᵀ y."""

    def forward(self, x: Array, scale: Array | None, start: Array, *state: Array) -> Array:
        n, k = x.shape
        size = min(self.block_size(k), n)

        def add(index: Array, total: Array) -> Array:
            # The last block steps back to fit, and skips the rows that it has already seen.
            first = jnp.minimum(index * size, n - size)
            rows = first + jnp.arange(size, dtype=first.dtype)
            block = jax.lax.dynamic_slice_in_dim(x, first, size)
            if scale is not None:
                block = weigh(block, jax.lax.dynamic_slice_in_dim(scale, first, size)[:, None])
            block = jnp.where((rows >= index * size)[:, None], block, 0)
            return self.add_block(total, block, counter.add(start, rows), *state)

        return jax.lax.fori_loop(0, -(-n // size), add, jnp.zeros((self.m, k), x.dtype))

    def transposed(self, y: Array, n: int, start: Array, *state: Array) -> Array:
        size = min(self.block_size(y.shape[1]), n)

        def fill(index: Array, x: Array) -> Array:
            first = jnp.minimum(index * size, n - size)
            columns = counter.add(start, first + jnp.arange(size, dtype=first.dtype))
            block = self.expand_block(y, columns, *state)
            return jax.lax.dynamic_update_slice_in_dim(x, block, first, 0)

        return jax.lax.fori_loop(0, -(-n // size), fill, jnp.zeros((n, y.shape[1]), y.dtype))
