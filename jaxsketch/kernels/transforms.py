"""Sketches that apply a fast transform to whole columns, a few columns at a time."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import rescale
from jaxsketch.kernels import counter, seeding
from jaxsketch.kernels.blocks import shift_rows, weigh
from jaxsketch.kernels.columns import ColumnKernel
from jaxsketch.kernels.dense import DenseKernel
from jaxsketch.kernels.primitive import Handler

# Positions and their differences are 32-bit integers.
MAX_LENGTH = 2**30

# Tuning only. A transform holds about four copies of a tile, so a tile is this fraction of the
# operand, unless that is small anyway.
_TILE_FRACTION = 1 / 32
_SMALL_TILE_ENTRIES = 2**18
# The cost of making an entry, and that of a butterfly, in multiply-adds of a matrix product.
_ENTRY_COST = 100
_BUTTERFLY_COST = 4
# The native transforms work on pairs of rows, and on four of those at a time.
_MIN_NATIVE_LENGTH = 8


def padded_length(n: int) -> int:
    """The next power of two."""
    return 1 << max(n - 1, 0).bit_length()


def packed_signs(seed: Array, count: int) -> Array:
    """At least `count` random signs, 64 in each pair of words."""
    return seeding.first_words(seed, max(-(-count // 64), 1))


@dataclasses.dataclass(frozen=True)
class TransformKernel(DenseKernel):
    """S = T D / √m, for signs D and a real m × length matrix T that has a fast product.

    The state is the packed signs of D, and then whatever defines T.

    Attributes:
        length: A power of two.
        direct: Whether to multiply by the entries themselves, as suits a short block of rows.
    """

    length: int
    direct: bool = False
    # The name of the native twin, if there is one.
    target: ClassVar[str | None] = None

    def handler(self) -> Handler | None:
        if self.target is None or self.direct or self.length < _MIN_NATIVE_LENGTH:
            return None
        return self.target, {"length": self.length}

    @abc.abstractmethod
    def transform_entries(self, positions: Array, dtype: DTypeLike, *state: Array) -> Array:
        """T[:, positions]ᵀ, for 32-bit positions of shape (count, 1)."""

    @abc.abstractmethod
    def transform(self, dtype: DTypeLike, *state: Array) -> Callable[[Array], Array]:
        """The product with T, as a linear function of real arrays of shape (length, k)."""

    def entries(self, columns: Array, dtype: DTypeLike, *state: Array) -> Array:
        signs = counter.signs_at(state[0], columns[:, :1], dtype)
        return signs * self.transform_entries(columns[:, :1], dtype, *state[1:])

    def forward(self, x: Array, scale: Array | None, start: Array, *state: Array) -> Array:
        n, real = len(x), jnp.finfo(x.dtype).dtype
        if self.direct:
            return super().forward(x, scale, start, *state)
        factors = self._factors(n, start, real, state[0])
        factors = factors if scale is None else factors * scale[:, None]
        transform = self.transform(real, *state[1:])

        def apply(tile: Array) -> Array:
            return transform(shift_rows(weigh(tile, factors), -start[0], self.length))

        return _map_tiles(apply, x, self.m, self._tile_width(n, x.shape[1]))

    def transposed(self, y: Array, n: int, start: Array, *state: Array) -> Array:
        real = jnp.finfo(y.dtype).dtype
        if self.direct:
            return super().transposed(y, n, start, *state)
        factors = self._factors(n, start, real, state[0])
        transform = self.transform(real, *state[1:])

        def apply(tile: Array) -> Array:
            shape = jax.ShapeDtypeStruct((self.length, tile.shape[1]), real)
            (whole,) = jax.linear_transpose(transform, shape)(tile)
            return rescale(shift_rows(whole, start[0], n), factors)

        return _map_tiles(apply, y, n, self._tile_width(n, y.shape[1]))

    def _factors(self, n: int, start: Array, dtype: DTypeLike, signs: Array) -> Array:
        positions = start[0] + jnp.arange(n, dtype=jnp.uint32)[:, None]
        return counter.signs_at(signs, positions, dtype) * self.m**-0.5

    def _tile_width(self, n: int, k: int) -> int:
        entries = max(int(_TILE_FRACTION * n * k), _SMALL_TILE_ENTRIES)
        return min(max(entries // self.length, 1), k)


def for_block(kernel: ColumnKernel, n: int, k: int) -> ColumnKernel:
    """The fastest form of any kernel for a block of n rows and k columns."""
    if not isinstance(kernel, TransformKernel) or 4 * n > kernel.length:
        return kernel
    butterflies = (k + 8) * kernel.length * kernel.length.bit_length()
    direct = n * kernel.m * (k + _ENTRY_COST) < _BUTTERFLY_COST * butterflies
    return dataclasses.replace(kernel, direct=direct)


def _map_tiles(function: Callable[[Array], Array], x: Array, rows: int, width: int) -> Array:
    """Applies a real linear map with `rows` outputs to `width` columns at a time."""
    k = x.shape[1]

    def fill(index: Array, result: Array) -> Array:
        first = jnp.minimum(index * width, k - width)
        tile = jax.lax.dynamic_slice_in_dim(x, first, width, axis=1)
        if jnp.iscomplexobj(tile):
            parts = function(jnp.concatenate([tile.real, tile.imag], axis=1))
            tile = jax.lax.complex(parts[:, :width], parts[:, width:])
        else:
            tile = function(tile)
        return jax.lax.dynamic_update_slice_in_dim(result, tile, first, 1)

    return jax.lax.fori_loop(0, -(-k // width), fill, jnp.zeros((rows, k), x.dtype))
