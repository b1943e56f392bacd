"""The subsampled randomized Hadamard transform, plain and with a shuffle of its columns."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxsketch._core.arrays import Array, namespace
from jaxsketch._core.pytree import static
from jaxsketch.kernels import seeding
from jaxsketch.kernels.hadamard import SHUFFLE_BITS, HadamardKernel
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.columnwise import ColumnwiseSketch
from jaxsketch.sketches.family import family_arguments
from jaxsketch.sketches.rules import CalibratedRules, RowRules, chernoff_count, normal_quantile


@dataclasses.dataclass(frozen=True)
class HadamardRules(CalibratedRules):
    """Rules for sketches whose rows are sampled from a flat orthogonal transform.

    On A = [I; 0] such a transform has only about d distinct rows, and all must be drawn: hence
    the coupon collector's d log(d/delta) in each rule.
    """

    def inflation(self, d: int, delta: float) -> float:
        # About one shuffle in 2,000 leaves two pairs of rows aligned, which doubles the variance.
        # Far in the tail that decides, and it may have 0.7 of delta.
        doubled = 2 * (normal_quantile(1400 * delta / d) / normal_quantile(delta / d)) ** 2
        return max(self.margin, doubled)

    def linf_rows(self, d: int, eps: float, delta: float, targets: int) -> int:
        coupons = math.ceil(1.5 * d * math.log(d / delta))
        return max(super().linf_rows(d, eps, delta, targets), coupons)

    def embedding_rows(self, d: int, eps: float, delta: float) -> int:
        return max(super().embedding_rows(d, eps, delta), chernoff_count(d, eps, delta))


@dataclasses.dataclass(frozen=True)
class PlainHadamardRules(HadamardRules):
    """Rules without the shuffle.

    With some probability, HD sends the indicators of two groups of g rows to the same 1/g of the
    outputs, which multiplies a coefficient's variance by g. The smaller delta is, the larger the g
    that matters: the factor needed grows about like the normal quantile.
    """

    def inflation(self, d: int, delta: float) -> float:
        return max(2.5, normal_quantile(delta / d))

    def alignment(self, d: int, delta: float) -> float:
        # The variances of aligned groups multiply from factor to factor.
        return max(1, normal_quantile(delta / d) / 3.9) ** 0.9

    def widening(self, tail: float, dof: float) -> float:
        # Columns on a few rows have few distinct outputs, whose products can be skewed. The
        # standard error is then too small in just the draws in which the error is large.
        return 1 + 2 * max(normal_quantile(tail) - 2.3, 0) / math.sqrt(dof)

    def fewest_rows(self, d: int, delta: float) -> int:
        return math.ceil(self.inflation(d, delta) * super().fewest_rows(d, delta))


class SRHT(ColumnwiseSketch):
    """What `srht` and `mixed_srht` return. `rows` holds the sampled rows of H, in 64 bits."""

    rows: Array
    mixed: bool = static()

    def _kernel(self) -> HadamardKernel:
        return HadamardKernel(self.shape[0], self.mixed)

    def _rules(self) -> RowRules:
        return HadamardRules("mixed_srht") if self.mixed else PlainHadamardRules("srht")


def _distinct_rows(seed: Array, m: int, bits: int) -> Array:
    """The first m values of a random permutation of the `bits`-bit numbers, without sorting."""
    widths = [bits // 2, bits - bits // 2]
    xp = namespace(seed)
    index = xp.arange(m, dtype=np.uint32)
    halves = [index & (2 ** widths[0] - 1), index >> widths[0]]
    for step in range(8):  # The rounds of a Feistel network.
        side = step % 2
        inputs = xp.stack([halves[1 - side], xp.full(m, step, np.uint32)], axis=1)
        halves[side] ^= seeding.words_at(seed, inputs)[:, 0] & (2 ** widths[side] - 1)
    low, high = halves
    return xp.stack([low | high << widths[0], high >> 1 >> (31 - widths[0])], axis=1)


def from_words(words: Array, shape: tuple[int, int], mixed: bool, replace: bool = True) -> SRHT:
    """The sketch that a key with these words draws. Its leaves are NumPy arrays if they are."""
    m, n = shape
    seeds = seeding.seeds(words, "hadamard signs", "hadamard shuffle", "hadamard rows")
    if replace:
        return SRHT(shape, seeds[:2], seeding.first_words(seeds[2], m), mixed)
    bits = max(max(n - 1, 0).bit_length(), SHUFFLE_BITS if mixed else 0)
    if m > 2**bits or bits > 62:
        raise ValueError(
            f"With replace=False, m must be at most the padded length {2**bits:,}, and that at "
            f"most 2**62; got m={m:,}."
        )
    return SRHT(shape, seeds[:2], _distinct_rows(seeds[2], m, bits), mixed)


def srht(key: Array, m: int, data: Any, /, *, replace: bool = True) -> Sketch:
    """The subsampled randomized Hadamard transform S = P H D / √m.

    D holds random signs, H is the ±1 Hadamard matrix of the next power of two, and P samples m of
    its rows. Applying it reads the operand once and costs O(n log m) a column.

    On sparse, aligned columns such as indicators of small groups, its errors have heavier tails
    than a Gaussian sketch's, so its ℓ∞ rule asks for about three times the rows. `mixed_srht` has
    no such weakness and costs the same.

    Args:
        key: A PRNG key.
        m: The number of rows.
        data: The matrix to be sketched, or its row count n.
        replace: Whether rows are sampled with replacement.

    Examples:
        >>> S = js.srht(jax.random.key(0), 64, 1000)
        >>> (S @ jnp.ones((1000, 5))).shape
        (64, 5)
    """
    return seeding.draw(from_words, *family_arguments(key, m, data), False, bool(replace))


def mixed_srht(key: Array, m: int, data: Any, /, *, replace: bool = True) -> Sketch:
    """The SRHT after a random shuffle of each 1024 rows: S = P H D Π / √m. The default family.

    The shuffle breaks the alignment between sparse columns that gives `srht` its heavy tails, so
    this sketch keeps the ℓ∞ guarantee with 1.2 times the rows of a Gaussian one (calibrated by
    simulation, not proved). It happens as the rows are read, so the cost stays O(n log m) a column.

    Args:
        key: A PRNG key.
        m: The number of rows.
        data: The matrix to be sketched, or its row count n.
        replace: Whether rows are sampled with replacement.

    Examples:
        >>> js.mixed_srht(jax.random.key(0), 64, 1000)
        SRHT(shape=(64, 1000), mixed=True)
    """
    return seeding.draw(from_words, *family_arguments(key, m, data), True, bool(replace))
