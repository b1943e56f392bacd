"""Matrices with a few random signs in each column: the portable twin of native/sparse_sign.cc."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import rescale
from jaxsketch.kernels import counter
from jaxsketch.kernels.blocks import BlockKernel
from jaxsketch.kernels.primitive import Handler

# Tuning only: the signed copies of a block stay in cache.
_BLOCK_ENTRIES = 2**18


def _add_at(total: Array, places: tuple[Array, ...], terms: Array) -> Array:
    # Many terms are first summed apart, which keeps rounding errors from piling up. XLA would merge
    # an addition back into the scatter, but not a subtraction.
    if terms.size < 2 * total.size:
        return total.at[places].add(terms, mode="drop")
    return total - jnp.zeros_like(total).at[places].add(-terms, mode="drop")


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
        words = counter.fused_words(keys[:, None], columns[None])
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
        return _add_at(total, (rows,), rescale(block[None], values[:, :, None]))

    def expand_block(self, y: Array, columns: Array, *state: Array) -> Array:
        rows, values = self.entries(columns, jnp.finfo(y.dtype).dtype, *state)
        return jnp.sum(rescale(y[rows], values[:, :, None]), axis=0)


@dataclasses.dataclass(frozen=True)
class SparseOperandKernel(BlockKernel):
    """The sketch of a sparse matrix of some `shape`, flattened, as a linear map of its non-zeros.

    So the operand is one column, with a row for each non-zero. The state is `seeds`, their int32
    `indices` of shape (count, 2), and the counter of the matrix's first row. As in BCOO, negative
    indices count from the end, and those out of range are padding. The native twin is in
    native/sparse_sign_coo.cc.
    """

    sketch: SparseSignKernel
    shape: tuple[int, int]

    @property
    def m(self) -> int:  # type: ignore[override]
        return self.sketch.m * self.shape[1]

    def handler(self) -> Handler:
        sizes = {"nonzeros": self.sketch.nonzeros, "n": self.shape[0], "k": self.shape[1]}
        return "jaxsketch_sparse_sign_coo", sizes

    def block_size(self, k: int) -> int:
        return self.sketch.block_size(k)

    def add_block(self, total: Array, block: Array, columns: Array, *state: Array) -> Array:
        places, values = self._entries(columns, block.dtype, *state)
        total = _add_at(total.reshape(self.sketch.m, -1), places, rescale(block.T, values))
        return total.reshape(-1, 1)

    def expand_block(self, y: Array, columns: Array, *state: Array) -> Array:
        places, values = self._entries(columns, y.dtype, *state)
        terms = y.reshape(self.sketch.m, -1).at[places].get(mode="fill", fill_value=0)
        return jnp.sum(rescale(terms, values), axis=0)[:, None]

    def _entries(
        self, numbers: Array, dtype: DTypeLike, *state: Array
    ) -> tuple[tuple[Array, Array], Array]:
        (seeds, indices, start), (n, k) = state, self.shape
        sources, targets = indices.at[numbers[:, 0]].get(mode="fill", fill_value=n).T
        sources, real = jnp.where(sources < 0, sources + n, sources), jnp.finfo(dtype).dtype
        rows, values = self.sketch.entries(counter.add(start, sources), real, seeds)
        return (rows, jnp.where((sources >= 0) & (sources < n), targets, k)[None]), values
