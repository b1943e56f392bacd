"""Dense matrices that are generated and multiplied one block of columns at a time."""

import abc
import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import dot
from jaxsketch.kernels.blocks import BlockKernel

# Tuning only: a block stays in cache, but has enough columns for an efficient matrix product.
_BLOCK_ENTRIES = 2**17
_MIN_BLOCK_COLUMNS = 256


def block_columns(m: int) -> int:
    """How many columns of m floating-point entries to make at once."""
    return max(_BLOCK_ENTRIES // m, _MIN_BLOCK_COLUMNS)


@dataclasses.dataclass(frozen=True)
class DenseKernel(BlockKernel):
    """A matrix given by a formula for its entries."""

    m: int

    @abc.abstractmethod
    def entries(self, columns: Array, dtype: DTypeLike, *state: Array) -> Array:
        """√m S[:, columns]ᵀ, of shape (count, m), for 64-bit column numbers of shape (count, 2)."""

    def block_size(self, k: int) -> int:
        return block_columns(self.m)

    def add_block(self, total: Array, block: Array, columns: Array, *state: Array) -> Array:
        return total + dot(self._block(columns, block.dtype, *state).T, block)

    def expand_block(self, y: Array, columns: Array, *state: Array) -> Array:
        return dot(self._block(columns, y.dtype, *state), y)

    def _block(self, columns: Array, dtype: DTypeLike, *state: Array) -> Array:
        return (self.entries(columns, jnp.finfo(dtype).dtype, *state) * self.m**-0.5).astype(dtype)
