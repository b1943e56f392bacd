"""Products with a matrix that is stored as a few entries in each row."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.sparse import BCOO

from jaxsketch._core.arithmetic import rescale
from jaxsketch.kernels.blocks import weigh
from jaxsketch.kernels.columns import ColumnKernel
from jaxsketch.kernels.primitive import Handler

# Tuning only: how many entries of a sparse operand may be made dense at once, however small it is.
_DENSE_ENTRIES = 2**20


def _local(indices: Array, start: Array, n: int) -> Array:
    """Column numbers as rows of a block that begins at `start`. Those outside it become n."""
    return jnp.minimum(indices.astype(jnp.uint32) - start[0], n).astype(jnp.int32)


@dataclasses.dataclass(frozen=True)
class SparseRowsKernel(ColumnKernel):
    """Its state is `indices` and `values`, both of shape (nonzeros, m). Repeated entries add up.

    It takes one entry of every row at a time, so no temporary is larger than the result. The
    native twin is in native/sparse_rows.cc.
    """

    m: int

    def handler(self) -> Handler:
        return "jaxsketch_sparse_rows", {}

    def forward(self, x: Array, scale: Array | None, start: Array, *state: Array) -> Array:
        def add(total: Array, entries: tuple[Array, ...]) -> tuple[Array, None]:
            rows, values = _local(entries[0], start, len(x)), entries[1]
            if scale is not None:
                values = values.astype(scale.dtype) * scale.at[rows].get(mode="fill", fill_value=0)
            return total + weigh(x.at[rows].get(mode="fill", fill_value=0), values[:, None]), None

        return jax.lax.scan(add, jnp.zeros((self.m, x.shape[1]), x.dtype), state)[0]

    def transposed(self, y: Array, n: int, start: Array, *state: Array) -> Array:
        def add(x: Array, entries: tuple[Array, ...]) -> tuple[Array, None]:
            terms = rescale(y, entries[1][:, None])
            return x.at[_local(entries[0], start, n)].add(terms, mode="drop"), None

        return jax.lax.scan(add, jnp.zeros((n, y.shape[1]), y.dtype), state)[0]


def apply_to_sparse(x: BCOO, start: Array, indices: Array, values: Array) -> Array:
    """S[:, start:start + n] x, in O(n + nnz(x) + m k nonzeros) operations for x of shape (n, k).

    Each pass over x makes dense the rows that a group of entries reads. A group is as large as x,
    so the passes together cost no more than the sums do.
    """
    (n, k), (nonzeros, m) = x.shape, indices.shape
    passes = -(-nonzeros // max(max(x.nse, n, _DENSE_ENTRIES) // (m * k), 1))
    group = -(-nonzeros // passes)
    padding, size = ((0, passes * group - nonzeros), (0, 0)), group * m
    rows = jnp.pad(_local(indices, start, n), padding, constant_values=n).reshape(passes, size)
    values = jnp.pad(values, padding).reshape(passes, size, 1)
    sources, targets = x.indices.astype(jnp.int32).T

    @jax.checkpoint
    def add(total: Array, entries: tuple[Array, Array]) -> tuple[Array, None]:
        rows, values = entries
        slots = jnp.full(n, size, jnp.int32)
        slots = slots.at[rows].min(jnp.arange(size, dtype=jnp.int32), mode="drop")
        homes = slots.at[sources].get(mode="fill", fill_value=size)
        dense = jnp.zeros((size, k), x.dtype).at[homes, targets].add(x.data, mode="drop")
        homes = slots.at[rows].get(mode="fill", fill_value=size)
        terms = rescale(dense.at[homes].get(mode="fill", fill_value=0), values)
        return total + terms.reshape(group, m, k).sum(axis=0), None

    total = jnp.zeros_like(x.data, shape=(m, k))
    return jax.lax.scan(add, total, (rows, values))[0]
