"""The Gaussian sketch."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch.kernels import counter, seeding
from jaxsketch.kernels.dense import DenseKernel
from jaxsketch.kernels.primitive import Handler
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.columnwise import ColumnwiseSketch
from jaxsketch.sketches.family import family_arguments
from jaxsketch.sketches.rules import GaussianRules, RowRules


class _GaussianKernel(DenseKernel):
    """The portable twin of native/gaussian.cc."""

    def handler(self) -> Handler:
        return "jaxsketch_gaussian", {}

    def entries(self, columns: Array, dtype: DTypeLike, *state: Array) -> Array:
        seeds = counter.random_words(state[0][0], columns)[:, None]
        bits = counter.fused_words(seeds, counter.counters(-(-self.m // 2))[None])
        bits = bits.reshape(len(columns), -1)
        # Odd multiples of 2⁻²⁴ in (-1, 1) are exact in float32, so all dtypes get the same matrix.
        odd = (bits[:, : self.m] >> 7 | 1).astype(jnp.int32) - 2**24
        return math.sqrt(2) * jax.lax.erf_inv(odd.astype(dtype) * 2.0**-24)


class Gaussian(ColumnwiseSketch):
    """What `gaussian` returns."""

    def _kernel(self) -> DenseKernel:
        return _GaussianKernel(self.shape[0])

    def _rules(self) -> RowRules:
        return GaussianRules("gaussian")


def gaussian(key: Array, m: int, data: Any, /) -> Sketch:
    """A sketch with independent N(0, 1/m) entries.

    Its guarantees are exact and proved, which makes it the reference for the other families. It
    costs O(mnk) for k columns, so prefer `mixed_srht` unless m is small. It is generated block by
    block and never held whole. Entries take 2²⁴ equally likely values, out to 5.4 deviations.

    Args:
        key: A PRNG key.
        m: The number of rows.
        data: The matrix to be sketched, or its row count n.

    Examples:
        >>> js.gaussian(jax.random.key(0), 20, 1000)
        Gaussian(shape=(20, 1000))
    """
    key, shape = family_arguments(key, m, data)
    return Gaussian(shape, seeding.seeds(key, "gaussian"))
