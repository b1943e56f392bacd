"""The fast Johnson-Lindenstrauss transform: sparse rows after a randomized Hadamard transform."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch._core.checks import static_int
from jaxsketch._core.pytree import static
from jaxsketch.kernels import columns, counter, seeding
from jaxsketch.kernels.fwht import fwht
from jaxsketch.kernels.sparse_rows import SparseRowsKernel
from jaxsketch.kernels.transforms import MAX_LENGTH, TransformKernel, packed_signs, padded_length
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.columnwise import KernelSketch
from jaxsketch.sketches.family import family_arguments
from jaxsketch.sketches.rules import CalibratedRules, RowRules
from jaxsketch.sketches.sparsified import check_entries, entry_words
from jaxsketch.sketches.srht import PlainHadamardRules


class _FJLTKernel(TransformKernel):
    target = "jaxsketch_fjlt"

    def transform_entries(self, positions: Array, dtype: DTypeLike, *state: Array) -> Array:
        entries = state[0][:, None]
        parities = jax.lax.population_count(entries >> 1 & positions[None]) ^ entries
        return counter.sign_of(parities, dtype).sum(axis=0) * len(entries) ** -0.5

    def transform(self, dtype: DTypeLike, *state: Array) -> Callable[[Array], Array]:
        entries = state[0]
        sparse = entries >> 1, counter.sign_of(entries, dtype) * len(entries) ** -0.5
        kernel = SparseRowsKernel(self.m)
        return lambda x: columns.apply(kernel, sparse, fwht(x, axis=0), None, counter.words(0))


@dataclasses.dataclass(frozen=True)
class FJLTRules(CalibratedRules):
    """The Gaussian rules plus 1/nonzeros of those of `srht`, as the fourth moments of a row are."""

    nonzeros: int = 1

    def inflation(self, d: int, delta: float) -> float:
        return self.margin + PlainHadamardRules("srht").inflation(d, delta) / self.nonzeros

    def fewest_rows(self, d: int, delta: float) -> int:
        sampled = PlainHadamardRules("srht").fewest_rows(d, delta) + 1.5 * d * math.log(d / delta)
        return super().fewest_rows(d, delta) + math.ceil(sampled / self.nonzeros)

    def widening(self, tail: float, dof: float) -> float:
        return PlainHadamardRules("srht").widening(tail, dof * self.nonzeros**2)

    def embedding_rows(self, d: int, eps: float, delta: float) -> int:
        sampled = PlainHadamardRules("srht").embedding_rows(d, eps, delta)
        return super().embedding_rows(d, eps, delta) + math.ceil(sampled / self.nonzeros)


class FJLT(KernelSketch):
    """What `fjlt` returns. Each of `entries` is a row of H, shifted left to hold its sign."""

    signs: Array
    entries: Array
    nonzeros: int = static()

    def _kernel(self) -> TransformKernel:
        return _FJLTKernel(self.shape[0], padded_length(self.shape[1]))

    def _rules(self) -> RowRules:
        return FJLTRules("fjlt", nonzeros=self.nonzeros)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _draw(key: Array, shape: tuple[int, int], nonzeros: int) -> FJLT:
    m, n = shape
    seeds = seeding.seeds(key, "fjlt signs", "fjlt entries")
    words = jax.vmap(lambda t: entry_words(seeds[1], t, m))(jnp.arange(nonzeros, dtype=jnp.uint32))
    entries = words[..., 0] & 2 * padded_length(n) - 1
    return FJLT(shape, packed_signs(seeds[0], n), entries, nonzeros)


def fjlt(key: Array, m: int, data: Any, /, *, nonzeros: int = 16) -> Sketch:
    """The fast Johnson-Lindenstrauss transform: `less_uniform` applied to H D A.

    Random signs D and the Hadamard matrix H of the next power of two spread every row over all
    rows. Each output then adds `nonzeros` of those, with random signs, which evens out the heavy
    tails of `srht`. It costs O(n log n + m · nonzeros) a column, a few columns at a time.

    It cannot be streamed. It does not gather an operand that is sharded by rows, but each shard
    then costs a whole transform.

    Args:
        key: A PRNG key.
        m: The number of rows.
        data: The matrix to be sketched, or its row count n, at most 2³⁰.
        nonzeros: The number of terms in an output. With of the order of d, Dereziński (2023) proves
            that the sketch of d columns is close to a sub-Gaussian one.

    Examples:
        >>> js.fjlt(jax.random.key(0), 64, 1000)
        FJLT(shape=(64, 1000), nonzeros=16)
    """
    key, shape = family_arguments(key, m, data, max_columns=MAX_LENGTH)
    return _draw(key, shape, check_entries(shape[0], static_int("nonzeros", nonzeros)))
