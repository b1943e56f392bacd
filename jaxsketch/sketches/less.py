"""The sparse-row families that sample by leverage: LESS and leverage-score sampling."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.checks import MAX_ROWS
from jaxsketch._core.dtypes import working_dtype
from jaxsketch._core.inputs import as_row_values
from jaxsketch.kernels import sampling
from jaxsketch.operators.conversion import as_matrix
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.family import family_arguments, shape_of
from jaxsketch.sketches.leverage import approximate_leverage_scores
from jaxsketch.sketches.rules import SamplingRules
from jaxsketch.sketches.sparsified import default_nonzeros, draw_rows

# Estimated scores are within this factor of the exact ones.
_SCORE_ERROR = 2.0


def _scores(name: str, key: Array, data: Any, scores: Any, n: int) -> Array:
    if scores is not None:
        return as_row_values("scores", scores, n)
    if not shape_of(data):
        raise TypeError(
            f"{name} samples by leverage, so data must be the matrix and not its row count {n}. "
            "Pass the matrix, or scores=."
        )
    return approximate_leverage_scores(key, as_matrix("data", data, in_place=True))


@jax.jit
def _mix(scores: Array, uniform_share: float) -> Array:
    """Probabilities from scores. A zero matrix has no leverage anywhere, so it gets equal ones."""
    scores = sampling.normalize(scores.astype(working_dtype(scores.dtype)))
    scores = jnp.where(jnp.all(scores == 0), 1, jnp.where(scores < 0, jnp.nan, scores))
    return (1 - uniform_share) * scores + uniform_share * jnp.mean(scores)


def less(
    key: Array, m: int, data: Any, /, *, nonzeros: int | None = None, scores: Any = None
) -> Sketch:
    """The leverage score sparsified (LESS) embedding of Dereziński (2023).

    It is `sparsified` with d non-zeros a row, drawn half by leverage and half uniformly. For any
    matrix, the expected loss of sketched least squares is then close to a Gaussian sketch's. It
    costs O(md) a column, after `approximate_leverage_scores`. There is no ℓ∞ guarantee.
    With A sharded by rows, it gathers the n scores.

    Args:
        key: A PRNG key.
        m: The number of rows.
        data: The n × d matrix to be sketched. With `scores`, its row count will do.
        nonzeros: The number of terms in an output. By default min(d, m) for a matrix, and
            min(32, m) for a row count.
        scores: Shape (n,): leverage scores, to spare estimating them.

    Examples:
        >>> A = jax.random.normal(jax.random.key(0), (1000, 5))
        >>> js.less(jax.random.key(1), 64, A)
        SparseRows(shape=(64, 1000), family='less', nonzeros=5)
    """
    key, shape = family_arguments(key, m, data, max_columns=MAX_ROWS)
    weakness = "it samples by the leverage of A alone, so a rarely drawn row with a large residual "
    weakness += "gives the error a heavy tail"
    nonzeros = default_nonzeros(nonzeros, shape[0], data)
    rules = SamplingRules("less", scores is not None, weakness, nonzeros, 2 * _SCORE_ERROR)
    return draw_rows(key, shape, _mix(_scores("less", key, data, scores, shape[1]), 0.5), rules)


def leverage_sampling(key: Array, m: int, data: Any, /, *, scores: Any = None) -> Sketch:
    """m rows of the operand, drawn with replacement in proportion to their leverage, and rescaled.

    Of the order of d log d rows embed the columns of any matrix. It costs O(m) a column, after
    `approximate_leverage_scores`. A zero row of the matrix is never drawn, so E[SᵀS] has a zero
    there, and a residual in that row goes unseen. There is no ℓ∞ guarantee.
    With A sharded by rows, it gathers the n scores.

    Args:
        key: A PRNG key.
        m: The number of rows.
        data: The n × d matrix to be sketched. With `scores`, its row count will do.
        scores: Shape (n,): leverage scores, to spare estimating them.

    Examples:
        >>> A = jnp.zeros((1000, 1)).at[7].set(3.0)
        >>> (js.leverage_sampling(jax.random.key(0), 4, A) @ A).ravel().tolist()
        [1.5, 1.5, 1.5, 1.5]
    """
    key, shape = family_arguments(key, m, data, max_columns=MAX_ROWS)
    weakness = "a coefficient that rests on few rows is decided by the few samples of them "
    weakness += "(Price, Song and Woodruff 2017, Theorem 23)"
    rules = SamplingRules("leverage_sampling", scores is not None, weakness, 1, _SCORE_ERROR)
    probabilities = _mix(_scores("leverage_sampling", key, data, scores, shape[1]), 0.0)
    return draw_rows(key, shape, probabilities, rules, signed=False)
