"""The rules of a product of sketches, after Appendix B of Price, Song and Woodruff (2017)."""

import dataclasses
import math

from jaxsketch.sketches.rules import RowRules, t_quantile

# The most of eps, or for the ℓ∞ guarantee of eps², that the inner stages may use up together.
_INNER_SHARE = 0.75
# The error bound sees only the last stage, so the others must add next to nothing to the variance.
_UNSEEN_SHARE = 0.05


@dataclasses.dataclass(frozen=True)
class ChainRules(RowRules):
    """Rules for the last stage's rows, when those of the earlier stages are already fixed.

    Each stage gets an equal part of delta. The inner ones use as much of eps as their rows imply,
    and the last gets what is left.

    Attributes:
        last: The rules of the last stage, the leftmost factor.
        inner: The rules and the row count of each other stage.
    """

    last: RowRules = dataclasses.field(kw_only=True)
    inner: tuple[tuple[RowRules, int], ...] = ()

    @classmethod
    def of(cls, outer: RowRules, inner: RowRules, rows: int) -> "ChainRules":
        """The rules of `outer @ inner`, where `inner` has `rows` rows."""
        left, right = (
            rules if isinstance(rules, cls) else cls(rules.name, last=rules)
            for rules in (outer, inner)
        )
        stages = (*left.inner, (right.last, rows), *right.inner)
        oblivious = outer.oblivious and inner.oblivious
        return cls(f"{outer.name} @ {inner.name}", oblivious, last=left.last, inner=stages)

    def linf_rows(self, d: int, eps: float, delta: float, targets: int) -> int:
        delta /= len(self.inner) + 1
        needs = [rules.stage_rows(d, eps, delta, targets) for rules, _ in self.inner]
        # The errors of the stages are uncorrelated, so their squares add up.
        share = self._share(needs, eps, 1.0)
        return self.last.linf_rows(d, eps * math.sqrt(1 - share), delta, targets)

    def embedding_rows(self, d: int, eps: float, delta: float) -> int:
        delta /= len(self.inner) + 1
        needs = [rules.embedding_rows(d, eps, delta) for rules, _ in self.inner]
        # The factors 1 + eps multiply, so their logarithms add up.
        logarithm = math.log1p(eps)
        share = self._share([need * (eps / logarithm) ** 2 for need in needs], eps, 0.5)
        return self.last.embedding_rows(d, math.expm1((1 - share) * logarithm), delta)

    def backs_bound(self, m: int, d: int, delta: float) -> bool:
        checked = all(delta >= rules.smallest_delta for rules, _ in self.inner)
        if not (checked and self.last.backs_bound(m, d, delta)):
            return False
        eps = t_quantile(delta / d, m - d) * math.sqrt(d / (m - d))
        try:
            share = sum(rules.stage_rows(d, eps, delta, 1) / rows for rules, rows in self.inner)
        except ValueError:  # A stage has no guarantee at all.
            return False
        return share <= _UNSEEN_SHARE

    def bound_quantile(self, tail: float, dof: int) -> float:
        return self.last.bound_quantile(tail, dof) * math.sqrt(1 + _UNSEEN_SHARE)

    def _share(self, needs: list[float] | list[int], eps: float, power: float) -> float:
        """What the inner stages use up, given the rows with which each alone would use all."""
        pairs = list(zip(needs, self.inner, strict=True))
        share = sum((need / rows) ** power for need, (_, rows) in pairs)
        if share > _INNER_SHARE:
            factor = (len(pairs) / _INNER_SHARE) ** (1 / power)
            sizes = " and ".join(
                f"{math.floor(factor * need) + 1:,} for {rules.name} (it has {rows:,})"
                for need, (rules, rows) in pairs
            )
            raise ValueError(
                f"The inner stages of {self.name} have too few rows for eps={eps}. Give them row "
                f"counts that do not depend on m, such as {sizes}, or pass m= instead."
            )
        return share
