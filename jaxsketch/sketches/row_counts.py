"""The number of rows that a sketch needs."""

import math

import jax
import jax.numpy as jnp

from jaxsketch._core.checks import probability, static_float, static_int
from jaxsketch.operators.products import KhatriRao
from jaxsketch.sketches.default import family_for
from jaxsketch.sketches.family import NOMINAL_ROWS, Family, rules_of
from jaxsketch.sketches.rules import RowRules


def _rows_for(sketch: Family | None) -> int:
    """A height that the family accepts: a partial may have bound a value for each row."""
    options = getattr(sketch, "keywords", {})
    bound = (options.get(name) for name in ("probabilities", "scores"))
    return next((len(values) for values in bound if values is not None), NOMINAL_ROWS)


def _rules(sketch: Family | None, d: int, factors: int) -> RowRules:
    sizes = [_rows_for(sketch)] + [1] * (static_int("factors", factors) - 1)
    shapes = [jax.ShapeDtypeStruct((n, d), jnp.float32) for n in sizes]
    data = KhatriRao.tree_unflatten(None, shapes) if factors > 1 else shapes[0]
    return rules_of(family_for(data, sketch), data, max(2 * d, 64))


def linf_rows(
    d: int,
    eps: float,
    delta: float = 0.01,
    *,
    sketch: Family | None = None,
    targets: int = 1,
    factors: int = 1,
) -> int:
    """Rows for ‖x - x*‖∞ ≤ (eps/√d) ‖Ax* - b‖ ‖A†‖ with probability 1 - delta, for any n.

    This is the rule that `sketched_lstsq` uses. For `gaussian` it is proved, and about
    d + d z²/eps², with z the normal quantile at delta/2d. For the other families it is that count
    times a margin calibrated on hard instances.

    Args:
        d: The number of columns of A.
        eps: The accuracy.
        delta: The failure probability.
        sketch: The family: by default `mixed_srht`, or `tensor_srht` for several factors. One
            without an ℓ∞ guarantee raises `ValueError`.
        targets: The number of right-hand sides that must all meet the bound.
        factors: The number of factors of a lazy product. A tensor family counts at least two.

    Examples:
        >>> js.linf_rows(256, 0.5, sketch=js.gaussian), js.linf_rows(256, 0.5)
        (17587, 21054)
    """
    d, targets = static_int("d", d), static_int("targets", targets)
    eps, delta = static_float("eps", eps), probability("delta", delta)
    return _rules(sketch, d, factors).linf_rows(d, eps, delta, targets)


def embedding_rows(
    d: int,
    eps: float,
    delta: float = 0.01,
    *,
    sketch: Family | None = None,
    coherence: float | None = None,
    factors: int = 1,
) -> int:
    """Rows for (1 - eps)‖Ax‖ ≤ ‖SAx‖ ≤ (1 + eps)‖Ax‖ for all x, with probability 1 - delta.

    Args:
        d: The number of columns of A.
        eps: The distortion of norms (not of squared norms), below 1.
        delta: The failure probability.
        sketch: The family: by default `mixed_srht`, or `tensor_srht` for several factors. One
            without a rule raises `ValueError`.
        coherence: For `uniform_sampling`, `less_uniform` and `sparsified`, which need it: the
            largest leverage[i] / (d · probability[i]). That is from 1 to n/d for uniform ones.
        factors: The number of factors of a lazy product. A tensor family counts at least two.

    Examples:
        >>> js.embedding_rows(100, 0.5, sketch=js.gaussian)
        703
    """
    d, eps, delta = static_int("d", d), probability("eps", eps), probability("delta", delta)
    rules = _rules(sketch, d, factors)
    if coherence is not None:
        # The mean is 1, but a computed maximum may be a rounding error below it.
        rules = rules.for_coherence(static_float("coherence", coherence, above=0.999))
    return rules.embedding_rows(d, eps, delta)


def paper_rows(n: int, d: int, eps: float, delta: float = 0.01) -> int:
    """The count d log³(n/delta) / eps² of Song, Ye, Yin and Zhang (2023), with constant 1.

    The paper gives no constant, so this is for reference only. It often exceeds n.

    Examples:
        >>> js.paper_rows(2**20, 256, 0.5)
        6450117
    """
    n, d = static_int("n", n), static_int("d", d)
    eps, delta = static_float("eps", eps), probability("delta", delta)
    return math.ceil(d * math.log(n / delta) ** 3 / eps**2)
