"""How many rows a kind of sketch needs. Each family states its rules as a `RowRules`."""

import bisect
import dataclasses
import math
from typing import ClassVar

import scipy.special

# With orthogonal columns the union bound is tight, so without a margin the error bound misses at
# the rate delta itself, and slightly heavier tails would take it over.
_BOUND_MARGIN = 1.02


def t_quantile(tail: float, dof: float) -> float:
    """The value that Student's t exceeds in modulus with probability `tail`."""
    return -float(scipy.special.stdtrit(dof, tail / 2)) if dof > 0 else math.inf


def normal_quantile(tail: float) -> float:
    """The value that a standard normal variable exceeds in modulus with probability `tail`."""
    return -float(scipy.special.ndtri(min(tail, 1) / 2))


def gaussian_count(d: int, eps: float, delta: float, targets: int = 1) -> int:
    """The fewest rows at which the exact Gaussian law and a union bound prove the ℓ∞ guarantee.

    A coefficient's error is at most ‖r*‖ ‖A†‖ |t| / √dof, with dof = m - d + 1.
    """
    tail = delta / (d * targets)

    def enough(dof: int) -> bool:
        return t_quantile(tail, dof) * math.sqrt(d / dof) <= eps

    limit = 2
    while not enough(limit) and limit < 2**62:
        limit *= 2
    # One row more than d leaves a residual from which to estimate the error.
    return d - 1 + bisect.bisect_left(range(limit), True, lo=2, key=enough)


def chernoff_count(d: int, eps: float, delta: float, coherence: float = 1.0) -> int:
    """Rows that embed a subspace by the matrix Chernoff bound, whose lower tail is the weaker one.

    The rows are independent, and none has more than `coherence` times the mean squared norm.
    """
    squared = (1 - eps) ** 2
    rate = 1 - squared + squared * math.log(squared)
    return math.ceil(coherence * d * math.log(2 * d / delta) / rate)


@dataclasses.dataclass(frozen=True)
class RowRules:
    """The rules of a sketch about which nothing is known. Families override what they can back.

    Attributes:
        name: The family's name, for messages.
        oblivious: Whether the family ignores the values of `data`.
        weakness: Why the family has no ℓ∞ guarantee, as a clause for the error message.
    """

    name: str
    oblivious: bool = False
    weakness: str = "none is known for it"
    # The least delta at which the rules have been checked.
    smallest_delta: ClassVar[float] = 0.0

    def linf_rows(self, d: int, eps: float, delta: float, targets: int) -> int:
        """Rows for the ℓ∞ guarantee with `targets` right-hand sides."""
        raise ValueError(
            f"eps= needs a family with an ℓ∞ guarantee, and {self.name} has none: {self.weakness}. "
            "Pass m= instead, or use sketch=js.mixed_srht."
        )

    def embedding_rows(self, d: int, eps: float, delta: float) -> int:
        """Rows that keep every norm in a d-dimensional subspace within a factor 1 ± eps."""
        raise ValueError(f"No subspace-embedding rule is known for {self.name}. Choose m yourself.")

    def backs_bound(self, m: int, d: int, delta: float) -> bool:
        """Whether the error bound computed from m rows misses with probability at most delta."""
        return False

    def bound_quantile(self, tail: float, dof: int) -> float:
        """The number of estimated standard errors that an error exceeds with probability `tail`.

        A mean of random signs over its standard error has heavier tails than Student's t, and
        moves in steps of 2/√dof. The two corrections cover its exact binomial law.
        """
        t = t_quantile(tail, dof)
        signs = t * (1 + min(t * t / dof, 1) / 6) + 1.1 / math.sqrt(dof)
        return max(_BOUND_MARGIN * t, signs) * self.widening(tail, dof)

    def widening(self, tail: float, dof: float) -> float:
        """The factor on the error bound for what this family adds to independent signs."""
        return 1.0

    def stage_rows(self, d: int, eps: float, delta: float, targets: int) -> int:
        """Rows for the ℓ∞ guarantee as an inner stage of a chain, where very many will do."""
        return self.linf_rows(d, eps, delta, targets)

    def for_coherence(self, coherence: float) -> "RowRules":
        """The rules for matrices of known coherence. Most families have the same for all."""
        return self


@dataclasses.dataclass(frozen=True)
class GaussianRules(RowRules):
    """The rules of a Gaussian sketch, which are all proved."""

    oblivious: bool = True

    def linf_rows(self, d: int, eps: float, delta: float, targets: int) -> int:
        return gaussian_count(d, eps, delta, targets)

    def embedding_rows(self, d: int, eps: float, delta: float) -> int:
        # Davidson and Szarek's tail bound on the extreme singular values.
        return math.ceil(((math.sqrt(d) + math.sqrt(2 * math.log(2 / delta))) / eps) ** 2)

    def backs_bound(self, m: int, d: int, delta: float) -> bool:
        return m > d

    def bound_quantile(self, tail: float, dof: int) -> float:
        return _BOUND_MARGIN * t_quantile(tail, dof)


@dataclasses.dataclass(frozen=True)
class CalibratedRules(GaussianRules):
    """The Gaussian rules with a margin, for dense sketches. Simulation checks the constants.

    Attributes:
        margin: The factor on the Gaussian count. The union bound is nearly tight when the columns
            are orthogonal, so even a small excess of variance needs room.
    """

    margin: float = 1.2
    smallest_delta: ClassVar[float] = 1e-9

    def inflation(self, d: int, delta: float) -> float:
        """How many times the Gaussian variance to allow for."""
        return self.margin

    def alignment(self, d: int, delta: float) -> float:
        """The factor on the rows of a tensor sketch for each factor of this family."""
        return 1.0

    def fewest_rows(self, d: int, delta: float) -> int:
        """Below this, discrete entries make a singular sketch or a zero residual too likely."""
        return math.ceil(2 * d + 8 * math.log(d / delta))

    def linf_rows(self, d: int, eps: float, delta: float, targets: int) -> int:
        excess = gaussian_count(d, eps, delta, targets) - d
        rows = d + math.ceil(self.inflation(d, delta / targets) * excess)
        return max(rows, self.fewest_rows(d, delta / targets))

    def embedding_rows(self, d: int, eps: float, delta: float) -> int:
        return math.ceil(self.margin * super().embedding_rows(d, eps, delta))

    def backs_bound(self, m: int, d: int, delta: float) -> bool:
        return delta >= self.smallest_delta and m >= self.fewest_rows(d, delta)

    def bound_quantile(self, tail: float, dof: int) -> float:
        return RowRules.bound_quantile(self, tail, dof)


@dataclasses.dataclass(frozen=True)
class FourWiseRules(CalibratedRules):
    """Rules for rows whose signs are only 4-wise independent.

    Such a row is constant on two blocks of g columns with a probability of about 32/g⁵, and then
    moves a coefficient all by itself. That tail is polynomial, so no margin serves every delta.
    """

    margin: float = 1.3
    smallest_delta: ClassVar[float] = 1e-4


@dataclasses.dataclass(frozen=True)
class CirculantRules(CalibratedRules):
    """Rules for rows that are sampled from a circulant matrix of random signs.

    That matrix is not orthogonal, and the residuals of the sampled rows do not show its own error.

    Attributes:
        sampled: The number of rows of the sketch over that of the circulant matrix.
    """

    margin: float = 1.5
    sampled: float = 0.0

    def widening(self, tail: float, dof: float) -> float:
        # The unseen variance is about `sampled` times the seen, and more on runs of equal signs.
        return math.sqrt(1 + 4 * self.sampled)


@dataclasses.dataclass(frozen=True)
class SamplingRules(RowRules):
    """The rules of the sparse-row families.

    Attributes:
        nonzeros: The number of entries in a row.
        coherence: A bound on leverage[i] / (d · probability[i]), or `None` if it depends on A.
    """

    nonzeros: int = 1
    coherence: float | None = None

    def for_coherence(self, coherence: float) -> RowRules:
        return dataclasses.replace(self, coherence=self.coherence or coherence)

    def embedding_rows(self, d: int, eps: float, delta: float) -> int:
        if self.coherence is None:
            raise ValueError(
                f"No number of rows makes {self.name} embed every subspace, because it can miss a "
                "row of high leverage. Pass coherence=, the largest leverage[i] / (d · "
                "probability[i]), or use js.less."
            )
        # Proved for one entry a row. With more, the samples are shared out among fewer rows, which
        # then behave like Gaussian ones.
        sampled = chernoff_count(d, eps, delta, self.coherence)
        if self.nonzeros == 1:
            return sampled
        dense = CalibratedRules(self.name).embedding_rows(d, eps, delta)
        return dense + math.ceil(sampled / self.nonzeros)
