"""Regularised least-squares classification that knows which of its labels the sketch can change."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import dot
from jaxsketch._core.checks import static_int
from jaxsketch._core.dtypes import working_dtype
from jaxsketch._core.inputs import as_row_values
from jaxsketch.applications.estimate import as_solution
from jaxsketch.operators.conversion import as_matrix, as_operand
from jaxsketch.sketches.family import Family
from jaxsketch.solvers.sketched_lstsq import sketched_lstsq
from jaxsketch.solvers.solution import Solution


class Classification(NamedTuple):
    """What `classify` returns for k examples.

    Attributes:
        labels: Shape (k,): the class with the highest score, or -1 if a score is not finite.
        certain: Shape (k,): where no scores within the bounds could give another label.
        scores: Shape (k, classes).
        error_bound: Shape (k, classes). With probability 1 - delta, every score is within its
            bound of the exact model's, and so every certain label is the exact model's.
    """

    labels: Array
    certain: Array
    scores: Array
    error_bound: Array


def sketched_classifier(
    key: Array,
    A: Any,
    labels: Any,
    num_classes: int,
    *,
    eps: float | None = None,
    m: int | None = None,
    delta: float = 0.01,
    sketch: Family | None = None,
    weights: Any = None,
    ridge: Any = 0.0,
) -> Solution:
    """Fits a regularised least-squares classifier in one pass, for use with `classify`.

    It regresses the indicator of each class on A, all with one sketch. The options and the cost
    are those of `sketched_lstsq`. There is no intercept: add a column of ones for that.

    Args:
        key: A PRNG key.
        A: The n × d features: dense or sparse, real.
        labels: Shape (n,): the class of each row, from 0 to `num_classes - 1`. Any other value
            gives the status `NON_FINITE`.
        num_classes: The number of classes, at least 2.
        eps: The accuracy, from which `linf_rows` chooses m. It is 0.5 if m is not given either.
        m: The number of rows in the sketch, instead of `eps`.
        delta: The probability with which any of the bounds may fail.
        sketch: A family, a `functools.partial` of one, or your own. By default `mixed_srht`.
        weights: A non-negative weight for each row.
        ridge: A non-negative penalty.

    Returns:
        A `Solution` whose `x` has shape (d, num_classes).

    Examples:
        >>> A = jax.random.normal(jax.random.key(0), (20_000, 3))
        >>> fit = js.sketched_classifier(jax.random.key(1), A, A.argmax(1), 3, m=1000, ridge=1.0)
        >>> result = js.classify(fit, jnp.array([[0.0, 2.0, 0.0], [1.0, 1.0, 0.0]]))
        >>> int(result.labels[0]), result.certain.tolist()
        (1, [True, False])
    """
    A, num_classes = as_matrix("A", A), static_int("num_classes", num_classes, minimum=2)
    _require_real(A)
    labels = as_row_values("labels", labels, A.shape[0])
    labels = labels.astype(working_dtype(labels.dtype))
    matches = labels[:, None] == jnp.arange(num_classes, dtype=labels.dtype)[None, :]
    valid = jnp.all(jnp.any(matches, axis=1))
    targets = jnp.where(valid, matches.astype(working_dtype(A.dtype)), jnp.nan)
    return sketched_lstsq(
        key, A, targets, eps=eps, m=m, delta=delta, sketch=sketch, weights=weights, ridge=ridge
    )


def classify(fit: Solution, A: Any) -> Classification:
    """Labels examples, and says which labels are certain to be the exact model's.

    Certain means equal to the label that a solve without a sketch would give, not equal to the
    true class. It is backed if `fit.guaranteed`, for examples chosen without looking at the sketch.
    Nothing is certain unless `fit.ok`. The bounds cost O(md) an example.

    Args:
        fit: From `sketched_classifier`, or any `Solution` with one right-hand side a class.
        A: The features of k examples, of shape (k, d), or of one, of shape (d,).
    """
    fit, A = as_solution("fit", fit), as_operand("A", A)
    if fit.x.ndim != 2 or fit.x.shape[1] < 2:
        raise ValueError(
            f"fit must have a column of coefficients for each class, got shape {fit.x.shape}. "
            "Fit it with js.sketched_classifier."
        )
    d, num_classes = fit.x.shape
    if A.ndim not in (1, 2) or A.shape[-1] != d:
        raise ValueError(f"A must have shape ({d},) or (k, {d}), got {A.shape}.")
    dtype = working_dtype(A.dtype, fit.x.dtype)
    _require_real(A)
    _require_real(fit.x)
    rows = A._formed("A", "Classify fewer examples at a time.").astype(dtype)
    scores, bound = dot(rows, fit.x.astype(dtype)), fit.prediction_bound(rows).astype(dtype)
    labels = jnp.argmax(scores, axis=-1)
    best = jax.nn.one_hot(labels, num_classes, dtype=bool)
    floor = jnp.sum(jnp.where(best, scores - bound, 0), axis=-1)
    ceiling = jnp.max(jnp.where(best, -jnp.inf, scores + bound), axis=-1)
    finite = jnp.all(jnp.isfinite(scores), axis=-1)
    return Classification(jnp.where(finite, labels, -1), finite & (floor > ceiling), scores, bound)


def _require_real(A: Any) -> None:
    if jnp.issubdtype(A.dtype, jnp.complexfloating):
        raise TypeError(
            f"Scores must be real to be compared, got dtype {A.dtype}. "
            "Pass the real and imaginary parts of A as separate columns."
        )
