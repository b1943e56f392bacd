"""Matrices with a few random signs in each column: the portable twin of native/sparse_sign.cc."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch._linalg import times
from jaxsketch.kernels import counter
from jaxsketch.kernels.blocks import BlockKernel
from jaxsketch.kernels.primitive import Handler

# Tuning only: the signed copies of a block stay in cache.
_BLOCK_ENTRIES = 2**18


@dataclasses.dataclass(frozen=True)
class SparseSignKernel(BlockKernel):
    """Each column has `nonzeros` entries ±1/√nonzeros. Its state is `seeds`, of shape (1, 2)."""

    m: int
    nonzeros: int

    def handler(self) -> Handler:
        return "jaxsketch_sparse_sign", {"nonzeros": self.nonzeros}

    def entries(self, columns: Array, dtype: DTypeLike, seeds: Array) -> tuple[Array, Array]:
        """The rows and the values of the entries in `columns`, each of shape (nonzeros, count).

        One random word makes an entry: its lowest bit is the sign, and the others choose the row.
        """
        s = self.nonzeros
        keys = counter.random_words(seeds[0], counter.counters(-(-s // 2)))
        words = counter.random_words(keys[:, None], columns[None])
        words = words.mT.reshape(2 * len(keys), len(columns))[:s]
        # Floyd's algorithm: draw from a growing range, and take its new last row on a repeat.
        lasts = jnp.arange(self.m - s, self.m, dtype=jnp.uint32)[:, None]
        rows = counter.multiply_high(words >> 1 << 1, lasts + 1)

        def avoid(t: Array, rows: Array) -> Array:
            later = lasts > lasts[t][None]
            return jnp.where(later & (rows == rows[t][None]), lasts, rows)

        rows = jax.lax.fori_loop(0, s - 1, avoid, rows) if s > 1 else rows
        return rows.astype(jnp.int32), counter.sign_of(words, dtype) * s**-0.5

    def block_size(self, k: int) -> int:
        return max(_BLOCK_ENTRIES // (max(k, 8) * self.nonzeros), 64)

    def add_block(self, total: Array, block: Array, columns: Array, *state: Array) -> Array:
        rows, values = self.entries(columns, jnp.finfo(block.dtype).dtype, *state)
        terms = times(block[None], values[:, :, None])
        # A sum of its own for a block that is long beside m keeps rounding errors from piling up.
        if 8 * self.m < rows.size:
            return total + jnp.zeros_like(total).at[rows].add(terms, mode="drop")
        return total.at[rows].add(terms, mode="drop")

    def expand_block(self, y: Array, columns: Array, *state: Array) -> Array:
        rows, values = self.entries(columns, jnp.finfo(y.dtype).dtype, *state)
        return jnp.sum(times(y[rows], values[:, :, None]), axis=0)
