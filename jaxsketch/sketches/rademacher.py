"""The Rademacher sketch."""

from typing import Any

from jax import Array

from jaxsketch.kernels import counter, seeding
from jaxsketch.kernels.signs import SignKernel
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.columnwise import ColumnwiseSketch
from jaxsketch.sketches.family import family_arguments
from jaxsketch.sketches.rules import CalibratedRules, RowRules


class _RademacherKernel(SignKernel):
    def negative(self, columns: Array, *state: Array) -> Array:
        seeds = counter.random_words(state[0][0], columns)[:, None]
        words = counter.random_words(seeds, counter.counters(-(-self.m // 64))[None])
        return counter.unpack_bits(words)[:, : self.m]


class Rademacher(ColumnwiseSketch):
    """What `rademacher` returns."""

    def _kernel(self) -> SignKernel:
        return _RademacherKernel(self.shape[0])

    def _rules(self) -> RowRules:
        return CalibratedRules("rademacher")


def rademacher(key: Array, m: int, data: Any, /) -> Sketch:
    """A sketch with independent entries ±1/√m.

    It is about as accurate as `gaussian` and several times faster, though also O(mnk) for k
    columns. It is generated block by block and never held whole.

    Args:
        key: A PRNG key.
        m: The number of rows.
        data: The matrix to be sketched, or its row count n.

    Examples:
        >>> jnp.abs(js.rademacher(jax.random.key(0), 4, 3).todense()[0]).tolist()
        [0.5, 0.5, 0.5]
    """
    key, shape = family_arguments(key, m, data)
    return Rademacher(shape, seeding.seeds(key, "rademacher"))
