"""Dense matrices of signs, whose products need additions only."""

import abc
import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import dot
from jaxsketch.kernels import backend, dense
from jaxsketch.kernels.blocks import BlockKernel
from jaxsketch.kernels.primitive import bind, kernel_primitive

# Tuning only: a block of signs stays in cache, but outweighs the addition of its result.
_BLOCK_ENTRIES = 2**21
_MIN_BLOCK_COLUMNS = 640


def _portable(x: Array, negative: Array) -> Array:
    """The portable twin of native/signed_sums.cc."""
    return dot(1 - 2 * negative.T.astype(x.dtype), x)


_signed_sums_p = kernel_primitive(
    "signed_sums",
    result_shape=lambda x, negative: (negative[1], x[1]),
    portable=_portable,
    handler=lambda: ("jaxsketch_signed_sums", {}),
)


def signed_sums(x: Array, negative: Array) -> Array:
    """(-1)^negativeᵀ x, for x of shape (n, k) and flags of shape (n, m). It has no derivative."""
    return bind(_signed_sums_p, x, negative.astype(jnp.uint8))


@dataclasses.dataclass(frozen=True)
class SignKernel(BlockKernel):
    """A matrix of entries ±1/√m, given by a formula for their signs."""

    m: int

    @abc.abstractmethod
    def negative(self, columns: Array, *state: Array) -> Array:
        """1 where S[:, columns]ᵀ is negative and 0 elsewhere, of shape (count, m)."""

    def block_size(self, k: int) -> int:
        if backend.instruction_set() is None:  # The signs then become floating-point numbers.
            return dense.block_columns(self.m)
        return max(_BLOCK_ENTRIES // self.m, _MIN_BLOCK_COLUMNS)

    def add_block(self, total: Array, block: Array, columns: Array, *state: Array) -> Array:
        return total + signed_sums(block, self.negative(columns, *state)) * self.m**-0.5

    def expand_block(self, y: Array, columns: Array, *state: Array) -> Array:
        return signed_sums(y, self.negative(columns, *state).T) * self.m**-0.5
