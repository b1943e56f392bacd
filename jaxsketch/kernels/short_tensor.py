"""Faster products with unstructured operands, for tensor sketches whose factors are short.

A transform of one short factor has far more outputs than inputs, so `TensorKernel` spends its time
on partial results. These kernels treat the Kronecker product as one matrix instead.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import rescale
from jaxsketch.kernels import columns, counter
from jaxsketch.kernels.primitive import bind, kernel_primitive
from jaxsketch.kernels.signs import SignKernel
from jaxsketch.kernels.tensor import TensorKernel
from jaxsketch.kernels.transforms import MAX_LENGTH, TransformKernel, packed_signs, padded_length

# Tuning only. Signs are made for the whole matrix, so a block of rows must be this share of it.
_LEAST_SHARE = 1 / 256
# A padded block has at least m rows, and about this many entries.
_BLOCK_ENTRIES = 2**20
# From this height of a factor, its FFTs cost less than adding up the entries.
_MAX_TABLE_ROWS = 2048
# Several factors are joined into two, if those have at most this many rows in all.
_MAX_JOINED_ROWS = 8192


def _digits(numbers: Array, radices: Sequence[int]) -> list[Array]:
    """The digits of unsigned numbers, the most significant first. That one has no limit."""
    digits = []
    for radix in radices[:0:-1]:
        digits.append(numbers % radix)
        numbers = numbers // radix
    return [numbers, *digits[::-1]]


def _number(digits: Sequence[Array], radices: Sequence[int]) -> Array:
    """The inverse of `_digits`."""
    number = digits[0]
    for digit, radix in zip(digits[1:], radices[1:], strict=True):
        number = number * radix + digit
    return number


class HadamardTensorKernel(TensorKernel):
    """H ⊗ H is a Hadamard matrix. With each axis padded, this is one SRHT with other signs."""

    def forward(self, x: Array, scale: Array | None, start: Array, *state: Array) -> Array:
        n, k = x.shape
        if not self._pays(n):
            return super().forward(x, scale, start, *state)
        kernel, joined = self.factors[0], self._joined(state)

        def sketch(block: Array, signs: Array, scale: Array | None, first: Array) -> Array:
            signs = signs if scale is None else signs * scale
            return columns.apply(kernel, joined, block, signs, first)

        if self._lengths[1:] == self.sizes[1:]:
            positions = start[0] + jnp.arange(n, dtype=jnp.uint32)
            return sketch(x, self._signs(state, x)(positions), scale, start)

        def add(total: Array, rows: Array, signs: Array, first: Array) -> Array:
            weights = None if scale is None else scale.at[rows].get(mode="fill", fill_value=0)
            return total + sketch(x.at[rows].get(mode="fill", fill_value=0), signs, weights, first)

        return self._over_blocks(add, jnp.zeros((self.m, k), x.dtype), n, start, state)

    def transposed(self, y: Array, n: int, start: Array, *state: Array) -> Array:
        if not self._pays(n):
            return super().transposed(y, n, start, *state)
        kernel, joined = self.factors[0], self._joined(state)

        def fill(x: Array, rows: Array, signs: Array, first: Array) -> Array:
            block = columns.apply_transposed(kernel, joined, y, len(rows), first)
            return x.at[rows].set(rescale(block, signs[:, None]), mode="drop")

        return self._over_blocks(fill, jnp.zeros((n, y.shape[1]), y.dtype), n, start, state)

    @property
    def _lengths(self) -> tuple[int, ...]:
        return tuple(map(padded_length, self.sizes))

    def _pays(self, n: int) -> bool:
        length = math.prod(self._lengths)
        return len(self.sizes) > 1 and length <= min(n / _LEAST_SHARE, MAX_LENGTH)

    def _joined(self, state: tuple[Array, ...]) -> tuple[Array, Array]:
        """The state of that SRHT: the first factor's seeds, and the bits of all their rows."""
        pairs = zip(state[1::2], self._lengths, strict=True)
        rows = _number([rows[:, 0] & length - 1 for rows, length in pairs], self._lengths)
        return state[0], counter.add(counter.words(0), rows)

    def _signs(self, state: tuple[Array, ...], like: Array) -> Callable[[Array], Array]:
        """Maps padded positions to the factors' signs, times those that the SRHT will add."""
        lengths, real = self._lengths, jnp.finfo(like.dtype).dtype
        pairs = zip((state[0], *state[::2]), (math.prod(lengths), *lengths), strict=True)
        tables = [packed_signs(seeds[0], length) for seeds, length in pairs]

        def signs(positions: Array) -> Array:
            pairs = zip(tables, (positions, *_digits(positions, lengths)), strict=True)
            return jnp.asarray(math.prod(counter.signs_at(*pair, real) for pair in pairs))

        return signs

    def _over_blocks(
        self,
        step: Callable[..., Array],
        carry: Array,
        n: int,
        start: Array,
        state: tuple[Array, ...],
    ) -> Array:
        """Folds `step(carry, rows, signs, first)` over the padded blocks that n rows touch."""
        lengths, signs = self._lengths, self._signs(state, carry)
        size = padded_length(max(self.m, _BLOCK_ENTRIES // carry.shape[1]))
        size = min(size, padded_length(n))
        ends = jnp.minimum(jnp.stack([start[0], start[0] + (n - 1)]), math.prod(self.sizes) - 1)
        low, high = _number(_digits(ends, self.sizes), lengths) // size

        def body(index: Array, carry: Array) -> Array:
            positions = index * size + jnp.arange(size, dtype=jnp.uint32)
            digits = _digits(positions, lengths)
            # Rows before `start` wrap around, and so fall outside the operand like those after it.
            rows = jnp.minimum(_number(digits, self.sizes) - start[0], n)
            for digit, height in zip(digits, self.sizes, strict=True):
                rows = jnp.where(digit < height, rows, n)
            first = counter.add(counter.words(0), positions[0])
            return step(carry, rows.astype(jnp.int32), signs(positions), first)

        return jax.lax.fori_loop(low, high + 1, body, carry)


class _TableKernel(SignKernel):
    """Its state is a table of shape (size, m) for each factor, with 1 for a negative entry."""

    def negative(self, columns: Array, *state: Array) -> Array:
        digits = _digits(columns[:, 0], [len(table) for table in state])
        rows = [table[digit] for table, digit in zip(state, digits, strict=True)]
        return sum(rows[1:], rows[0]) & 1


def _portable_grid(x: Array, scale: Array, start: Array, outer: Array, inner: Array) -> Array:
    """The portable twin of native/signed_grid.cc."""
    weights = scale if scale.size else None
    return _TableKernel(outer.shape[1]).forward(x, weights, start, outer, inner)


_signed_grid_p = kernel_primitive(
    "signed_grid",
    result_shape=lambda x, scale, start, outer, inner: (outer[1], x[1]),
    portable=_portable_grid,
    handler=lambda: ("jaxsketch_signed_grid", {}),
)


def _joined_table(first: Array, second: Array) -> Array:
    """The table of the Kronecker product of two factors."""
    return (first[:, None] ^ second[None]).reshape(-1, first.shape[1])


class CirculantTensorKernel(TensorKernel):
    """The entries of short circulant factors are signs that can all be stored."""

    def forward(self, x: Array, scale: Array | None, start: Array, *state: Array) -> Array:
        if not self._pays(len(x)):
            return super().forward(x, scale, start, *state)
        tables, sizes = self._tables(state), self.sizes
        rows = {i: math.prod(sizes[:i]) + math.prod(sizes[i:]) for i in range(1, len(sizes))}
        cut = min(rows, key=rows.__getitem__)
        if rows[cut] > _MAX_JOINED_ROWS:
            return _TableKernel(self.m).forward(x, scale, start, *tables)
        halves = (functools.reduce(_joined_table, half) for half in (tables[:cut], tables[cut:]))
        scale = jnp.zeros(0, jnp.finfo(x.dtype).dtype) if scale is None else scale
        return bind(_signed_grid_p, x, scale, start, *halves)

    def transposed(self, y: Array, n: int, start: Array, *state: Array) -> Array:
        if not self._pays(n):
            return super().transposed(y, n, start, *state)
        return _TableKernel(self.m).transposed(y, n, start, *self._tables(state))

    def _pays(self, n: int) -> bool:
        short = max(self.sizes) <= _MAX_TABLE_ROWS and math.prod(self.sizes) <= MAX_LENGTH
        return short and len(self.sizes) > 1 and sum(self.sizes) < n

    def _tables(self, state: tuple[Array, ...]) -> list[Array]:
        tables = []
        for kernel, own, size in zip(self.factors, self.states(state), self.sizes, strict=True):
            assert isinstance(kernel, TransformKernel)
            entries = kernel.entries(counter.counters(size), jnp.float32, *own)
            tables.append((entries < 0).astype(jnp.uint8))
        return tables
