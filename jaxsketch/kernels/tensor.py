"""Products of unstructured operands with a matrix whose rows are Kronecker products."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import rescale
from jaxsketch._core.checks import MAX_ROWS, require_memory
from jaxsketch.kernels import columns, counter
from jaxsketch.kernels.blocks import shift_rows, weigh
from jaxsketch.kernels.columns import ColumnKernel
from jaxsketch.kernels.transforms import for_block

# Tuning only: the size of a slab of the operand, and of its partial sketch.
_SLAB_ENTRIES = 2**19


class _Mode(NamedTuple):
    """The `size` columns of one factor from `start` on, which act on one axis of the operand."""

    kernel: ColumnKernel
    state: tuple[Array, ...]
    size: int
    start: Array

    def apply(self, x: Array, scale: Array | None) -> Array:
        return columns.apply(for_block(self.kernel, *x.shape), self.state, x, scale, self.start)

    def slab(self, index: Array, width: int, like: Array) -> tuple[Array, Array, Array]:
        """Where a slab begins, √m times its columns, and which of them the last slab lacked."""
        first = jnp.minimum(index * width, self.size - width)
        identity = jnp.eye(width, dtype=jnp.finfo(like.dtype).dtype) * self.kernel.m**0.5
        block = self._replace(start=counter.add(self.start, first)).apply(identity, None)
        return first, block, first + jnp.arange(width, dtype=first.dtype) >= index * width


def _split(modes: Sequence[_Mode], k: int) -> tuple[int, int, list[_Mode]]:
    """The shortest axis, its slab width and the other modes. The longest gets the fast product."""
    axis = min(range(len(modes)), key=lambda i: modes[i].size)
    others = [mode for i, mode in enumerate(modes) if i != axis]
    height = max(math.prod(mode.size for mode in others), modes[axis].kernel.m)
    return axis, min(max(_SLAB_ENTRIES // (height * k), 1), modes[axis].size, 64), others


def _contract(modes: Sequence[_Mode], x: Array, scale: Array | None) -> Array:
    """The sketch of x, which has an axis for each mode and then k columns."""
    m, k = modes[0].kernel.m, x.shape[-1]
    if len(modes) == 1:
        return modes[0].apply(x, scale)
    axis, width, others = _split(modes, k)

    def add(index: Array, total: Array) -> Array:
        first, block, new = modes[axis].slab(index, width, x)
        slab = jax.lax.dynamic_slice_in_dim(x, first, width, axis)
        if scale is not None:
            slab = weigh(slab, jax.lax.dynamic_slice_in_dim(scale, first, width, axis)[..., None])
        slab = jnp.moveaxis(slab, axis, -2)
        partial = _contract(others, slab.reshape(*slab.shape[:-2], width * k), None)
        terms = rescale(partial.reshape(m, width, k), block[:, :, None])
        return total + jnp.where(new[None, :, None], terms, 0).sum(axis=1)

    return jax.lax.fori_loop(0, -(-modes[axis].size // width), add, jnp.zeros((m, k), x.dtype))


def _expand(modes: Sequence[_Mode], y: Array) -> Array:
    """The transpose of `_contract`."""
    m, k = y.shape
    if len(modes) == 1:
        kernel, state, size, start = modes[0]
        return columns.apply_transposed(for_block(kernel, size, k), state, y, size, start)
    axis, width, others = _split(modes, k)

    def fill(index: Array, x: Array) -> Array:
        first, block, _ = modes[axis].slab(index, width, y)
        slab = _expand(others, rescale(y[:, None, :], block[:, :, None]).reshape(m, width * k))
        slab = jnp.moveaxis(slab.reshape(*slab.shape[:-1], width, k), -2, axis)
        return jax.lax.dynamic_update_slice_in_dim(x, slab, first, axis)

    x = jnp.zeros((*(mode.size for mode in modes), k), y.dtype)
    return jax.lax.fori_loop(0, -(-modes[axis].size // width), fill, x)


@dataclasses.dataclass(frozen=True)
class TensorKernel(ColumnKernel):
    """Row i of √m S is the Kronecker product of the rows i of √m times each factor.

    The state is that of all factors in order, and equally long for each.
    """

    m: int
    factors: tuple[ColumnKernel, ...]
    sizes: tuple[int, ...]

    def forward(self, x: Array, scale: Array | None, start: Array, *state: Array) -> Array:
        modes, offset = self._cover(x.shape, x.dtype.itemsize, start, state)
        shape = [mode.size for mode in modes]

        def as_tensor(x: Array) -> Array:
            return shift_rows(x, -offset, math.prod(shape)).reshape(*shape, *x.shape[1:])

        return _contract(modes, as_tensor(x), None if scale is None else as_tensor(scale))

    def transposed(self, y: Array, n: int, start: Array, *state: Array) -> Array:
        modes, offset = self._cover((n, y.shape[1]), y.dtype.itemsize, start, state)
        return shift_rows(_expand(modes, y).reshape(-1, y.shape[1]), offset, n)

    def states(self, state: tuple[Array, ...]) -> list[tuple[Array, ...]]:
        """The state of each factor."""
        count = len(state) // len(self.factors)
        return [state[first : first + count] for first in range(0, len(state), count)]

    def _cover(
        self, shape: tuple[int, ...], itemsize: int, start: Array, state: tuple[Array, ...]
    ) -> tuple[list[_Mode], Array]:
        """Whole slices along the first axis that cover a block of rows, and its offset in them."""
        n, k = shape
        stride = math.prod(self.sizes[1:])
        slices = min((n + stride - 2) // stride + 1, self.sizes[0])
        remedy = "Pass it as a js.Kronecker or js.KhatriRao, or put the largest factor first."
        require_memory("An unstructured operand", slices * stride * k * itemsize, remedy)
        if slices * stride > MAX_ROWS:
            raise ValueError(f"An unstructured operand spans at most {MAX_ROWS:,} rows. {remedy}")
        first = jnp.uint32(0)
        if slices < self.sizes[0]:
            first = jnp.minimum(counter.divide(start, stride), self.sizes[0] - slices)
        parts = zip(self.factors, self.states(state), self.sizes, strict=True)
        modes = [_Mode(*part, counter.words(0)) for part in parts]
        modes[0] = modes[0]._replace(size=slices, start=counter.add(counter.words(0), first))
        return modes, start[0] - first * stride
