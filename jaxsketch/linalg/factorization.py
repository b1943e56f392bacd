"""What a factorisation of a small dense matrix tells: a whitener, the rank and the null space."""

import dataclasses

import numpy as np

from jaxsketch._core.arithmetic import (
    binary_scale,
    largest,
    nonzero,
    rescale,
    scale_rows,
    squared_norms,
)
from jaxsketch._core.arrays import Array, namespace
from jaxsketch._core.pytree import pytree
from jaxsketch._core.status import Faults, Status
from jaxsketch.linalg.rounding import rank_cutoff

# How far above the cutoff the smallest kept singular value must be. A truncated rank needs a clear
# gap, or it is a slow decay cut at an arbitrary place.
_GAP_AT_FULL_RANK = 2.5
_GAP_WHEN_TRUNCATED = 64
# The rank is plainly full if a mere bound on the condition keeps this far from the cutoff.
_GAP_OF_BOUND = 4


@pytree
@dataclasses.dataclass(frozen=True)
class Factorization:
    """Of X with a ridge. It has no derivatives.

    Attributes:
        scale: Shape (d,): the powers of two by which the columns of X are divided.
        norms: Shape (d,): the norms of the scaled columns, the ridge included.
        whitener: Shape (d, d): a P that gives the scaled X, with the ridge's rows below it,
            orthonormal columns. Its columns from `rank` on are zero.
        null: Shape (d, d). Its columns from `rank` on are an orthonormal basis of the null space
            of X, and the others are zero.
        probe: Shape (d,): a generic unit null vector of X with unit columns; zero at full rank.
        rank: The numerical rank.
        condition: The condition number of the kept part, with unit columns, or a bound on it.
        finite: Whether the input was finite. If not, the other fields mean nothing.
    """

    scale: Array
    norms: Array
    whitener: Array
    null: Array
    probe: Array
    rank: Array
    condition: Array
    finite: Array

    @property
    def unscaled_whitener(self) -> Array:
        """W with W Wᴴ = (XᴴX + ridge I)⁺."""
        return scale_rows(self.whitener, 1 / self.scale)

    @property
    def unit_whitener(self) -> Array:
        """The whitener of X with unit columns."""
        return scale_rows(self.whitener, self.norms)

    @property
    def kept(self) -> Array:
        """Which columns of the whitener are not zero."""
        return namespace(self.rank).arange(len(self.scale), dtype=np.int32) < self.rank

    def faults(self) -> Faults:
        """Whether X is not finite, and whether its dtype is too coarse to tell what the rank is."""
        limit = 1 / rank_cutoff(self.scale.dtype)
        unresolved = (self.condition > limit / _GAP_AT_FULL_RANK) | (
            (self.rank < len(self.scale)) & (self.condition > limit / _GAP_WHEN_TRUNCATED)
        )
        return {Status.NON_FINITE: ~self.finite, Status.ILL_CONDITIONED: unresolved}

    def is_plainly_full(self) -> Array:
        """Whether the rank is d beyond doubt."""
        return self.condition < 1 / (_GAP_OF_BOUND * rank_cutoff(self.scale.dtype))

    def is_out_of_range(self) -> Array:
        """Whether a column is so large or small that products with it lose digits to underflow."""
        info = np.finfo(self.scale.dtype)
        lowest = info.tiny / info.eps**1.5
        return ((self.scale < lowest) | (self.scale > 1 / lowest)).any()


def column_scale(X: Array, ridge: Array | None = None) -> Array:
    """Powers of two that bring the largest entry of each column, and the ridge, near one."""
    xp, size = namespace(X, ridge), largest(X)
    return binary_scale(size if ridge is None else xp.maximum(size, xp.sqrt(ridge)))


def of_full_rank(
    inverse: Array, squared_norm: Array | int, scale: Array, norms: Array
) -> Factorization:
    """From the whitener of X with unit columns, given a bound on that matrix's squared 2-norm.

    The condition is a bound too. It is infinite if the whitener is zero or not finite.
    """
    xp = namespace(inverse)
    condition = xp.sqrt(squared_norm * squared_norms(inverse, None))
    condition = xp.where(condition > 0, condition, np.inf)
    whitener = rescale(inverse, 1 / nonzero(norms)[:, None])
    # Made like other arrays, so that inside shard_map they vary along the same axes.
    null, probe = xp.zeros_like(whitener), xp.zeros_like(whitener[0])
    rank = xp.full_like(condition, len(inverse), np.int32)
    return Factorization(scale, norms, whitener, null, probe, rank, condition, condition < np.inf)
