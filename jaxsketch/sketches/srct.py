"""The subsampled randomized circulant transform."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch._core.checks import static_int
from jaxsketch.kernels import counter, seeding
from jaxsketch.kernels.transforms import MAX_LENGTH, TransformKernel, packed_signs, padded_length
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.columnwise import KernelSketch
from jaxsketch.sketches.family import family_arguments
from jaxsketch.sketches.rules import CirculantRules, RowRules

# Part of what a key draws. A circulant matrix of N signs is not orthogonal: it distorts about as
# much as a sketch of N rows would, however many of its rows are sampled. So N must dwarf m.
_LENGTH_PER_ROW = 8


def _length(shape: tuple[int, int]) -> int:
    return padded_length(max(_LENGTH_PER_ROW * shape[0], shape[1]))


class _CirculantKernel(TransformKernel):
    target = "jaxsketch_circulant"

    def transform_entries(self, positions: Array, dtype: DTypeLike, *state: Array) -> Array:
        generator, rows = state
        return counter.signs_at(generator, positions - rows[None] & self.length - 1, dtype)

    def transform(self, dtype: DTypeLike, *state: Array) -> Callable[[Array], Array]:
        generator, rows = state
        response = jnp.fft.rfft(counter.unpack_signs(generator, dtype)[: self.length]).conj()
        return lambda x: jnp.fft.irfft(jnp.fft.rfft(x.T) * response[None], self.length)[:, rows].T


class SRCT(KernelSketch):
    """What `srct` returns: the packed signs of D and of G's first row, and the sampled rows."""

    signs: Array
    generator: Array
    rows: Array

    def _kernel(self) -> TransformKernel:
        return _CirculantKernel(self.shape[0], _length(self.shape))

    def _rules(self) -> RowRules:
        return CirculantRules("srct", sampled=self.shape[0] / _length(self.shape))


def _from_words(words: Array, shape: tuple[int, int]) -> SRCT:
    (m, n), length = shape, _length(shape)
    seeds = seeding.seeds(words, "circulant signs", "circulant generator", "circulant rows")
    rows = seeding.first_words(seeds[2], m)[:, 0] & length - 1
    signs, generator = packed_signs(seeds[0], n), packed_signs(seeds[1], length)
    return SRCT(shape, signs, generator, rows)


def srct(key: Array, m: int, data: Any, /) -> Sketch:
    """The subsampled randomized circulant transform S = P G D / √m of Song, Ye, Yin and Zhang.

    D holds random signs, G[i, j] = g[(j - i) mod N] for N more signs g, and P samples m rows with
    replacement. N is the first power of two from max(n, 8m) on, which keeps G's own distortion
    small beside that of sampling. It costs O(N log N) a column by FFT, a few columns at a time.
    `mixed_srht` is faster.

    It cannot be streamed. It does not gather an operand that is sharded by rows, but each shard
    then costs a whole transform.

    Args:
        key: A PRNG key.
        m: The number of rows, at most 2²⁷.
        data: The matrix to be sketched, or its row count n, at most 2³⁰.

    Examples:
        >>> jnp.abs(js.srct(jax.random.key(0), 4, 3).todense()[0]).round(3).tolist()
        [0.5, 0.5, 0.5]
    """
    static_int("m", m, maximum=MAX_LENGTH // _LENGTH_PER_ROW)
    return seeding.draw(_from_words, *family_arguments(key, m, data, max_columns=MAX_LENGTH))
