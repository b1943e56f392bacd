"""The subsampled randomized Fourier transform, in its real form."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import rescale
from jaxsketch.kernels import seeding
from jaxsketch.kernels.transforms import MAX_LENGTH, TransformKernel, packed_signs, padded_length
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.columnwise import KernelSketch
from jaxsketch.sketches.family import family_arguments
from jaxsketch.sketches.rules import RowRules
from jaxsketch.sketches.srht import PlainHadamardRules


class _HartleyKernel(TransformKernel):
    target = "jaxsketch_hartley"

    def transform_entries(self, positions: Array, dtype: DTypeLike, *state: Array) -> Array:
        # The length divides 2³², so the product may wrap around.
        turns = (positions * state[0][None] & self.length - 1).astype(dtype) / self.length
        return math.sqrt(2) * jnp.cos(2 * math.pi * (turns - 0.125))

    def transform(self, dtype: DTypeLike, *state: Array) -> Callable[[Array], Array]:
        # The upper half of a real column's spectrum is the conjugate of the lower half.
        mirrored = state[0] > self.length // 2
        picks = jnp.where(mirrored, self.length - state[0], state[0])

        def apply(x: Array) -> Array:
            spectrum = jnp.fft.rfft(x.T)[:, picks].T
            return spectrum.real - rescale(spectrum.imag, jnp.where(mirrored, -1, 1)[:, None])

        return apply


@dataclasses.dataclass(frozen=True)
class FourierRules(PlainHadamardRules):
    """Rows at a stride of a power of two align under F D as adjacent ones do under H D."""


class SRFT(KernelSketch):
    """What `srft` returns: the packed signs of D, and the sampled frequencies."""

    signs: Array
    rows: Array

    def _kernel(self) -> TransformKernel:
        return _HartleyKernel(self.shape[0], padded_length(self.shape[1]))

    def _rules(self) -> RowRules:
        return FourierRules("srft")


def _from_words(words: Array, shape: tuple[int, int]) -> SRFT:
    m, n = shape
    seeds = seeding.seeds(words, "fourier signs", "fourier rows")
    rows = seeding.first_words(seeds[1], m)[:, 0] & padded_length(n) - 1
    return SRFT(shape, packed_signs(seeds[0], n), rows)


def srft(key: Array, m: int, data: Any, /) -> Sketch:
    """The subsampled randomized Fourier transform S = P F D / √m, real for real input.

    D holds random signs, and P samples m rows with replacement. F is the real form of the Fourier
    matrix, Hartley's cos(2πij/N) + sin(2πij/N), with N the next power of two. It costs
    O(n log n) a column by FFT, a few columns at a time. `mixed_srht` is faster and needs a third of
    the rows for the ℓ∞ guarantee.

    It cannot be streamed. It does not gather an operand that is sharded by rows, but each shard
    then costs a whole transform.

    Args:
        key: A PRNG key.
        m: The number of rows.
        data: The matrix to be sketched, or its row count n, at most 2³⁰.

    Examples:
        >>> (js.srft(jax.random.key(0), 64, 1000) @ jnp.ones((1000, 5))).dtype
        dtype('float32')
    """
    return seeding.draw(_from_words, *family_arguments(key, m, data, max_columns=MAX_LENGTH))
