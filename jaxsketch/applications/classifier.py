"""Regularised least-squares classification that knows which of its labels the sketch can change."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsketch._core import frames
from jaxsketch._core.arithmetic import dot, nan_unless
from jaxsketch._core.arrays import Array, namespace
from jaxsketch._core.checks import static_int
from jaxsketch._core.dtypes import working_dtype
from jaxsketch._core.inputs import as_row_values, is_traced
from jaxsketch._core.warning import warn
from jaxsketch.applications.estimate import as_solution
from jaxsketch.operators.conversion import as_matrix, as_operand
from jaxsketch.operators.placement import program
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
        labels: Shape (n,): the class of each row, from 0 to `num_classes - 1`. Another coding,
            such as -1 and 1, raises `ValueError`. A stray value, or under `jit` any other value,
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
    frames.warn_if_misaligned(A=A, labels=labels, weights=weights)
    names, A = frames.column_names(A), as_matrix("A", A, in_place=True)
    _require_real(A)
    if frames.is_categorical(labels):  # Unlike a feature, a label is meant as a category.
        labels = np.asarray(labels)
    labels = as_row_values("labels", labels, A.shape[0], in_place=True)
    targets = _indicators(labels, static_int("num_classes", num_classes, minimum=2), weights)
    fit = sketched_lstsq(
        key, A, targets, eps=eps, m=m, delta=delta, sketch=sketch, weights=weights, ridge=ridge
    )
    return dataclasses.replace(fit, _columns=names)


def _indicators(labels: Array, num_classes: int, weights: Any) -> Array:
    """One column for each class, and NaN in a row that has none."""
    is_known = not is_traced(labels) and getattr(labels, "is_fully_addressable", True)
    if is_known and not is_traced(weights):
        _check_coding(np.asarray(labels, float), num_classes, weights)
    labels = labels.astype(working_dtype(labels.dtype))
    matches = labels[:, None] == np.arange(num_classes, dtype=labels.dtype)[None, :]
    with np.errstate(invalid="ignore"):
        return nan_unless(matches.any(axis=1, keepdims=True), matches.astype(np.float32))


def _check_coding(labels: np.ndarray, num_classes: int, weights: Any) -> None:
    counted = np.isfinite(labels)
    if weights is not None:
        counted &= np.asarray(as_row_values("weights", weights, len(labels), in_place=True)) != 0
    stray = counted & ((labels < 0) | (labels >= num_classes) | (labels != np.floor(labels)))
    if not stray.any():
        return
    message = (
        f"labels must be integers from 0 to {num_classes - 1}, got {labels[stray][0]:g}. Number "
        "the classes with classes, labels = np.unique(labels, return_inverse=True)."
    )
    if len(np.unique(labels[counted])) <= num_classes:
        raise ValueError(message)
    warn(message)


def classify(fit: Solution, A: Any) -> Classification:
    """Labels examples, and says which labels are certain to be the exact model's.

    Certain means equal to the label that a solve without a sketch would give, not equal to the
    true class. It is backed if `fit.guaranteed`, for examples chosen without looking at the sketch.
    Nothing is certain unless `fit.ok`. The bounds cost O(md) an example.

    Args:
        fit: From `sketched_classifier`, or any `Solution` with one right-hand side a class.
        A: The features of k examples, of shape (k, d), or of one, of shape (d,). The columns of
            a data frame are matched by name to those of the frame that was fitted.
    """
    known = as_solution("fit", fit)._columns
    match = frames.row_in_order_of if frames.is_series(A) else frames.in_order_of
    A = as_operand("A", match("A", A, known, "the fitted frame"), in_place=True)
    if fit.x.ndim != 2 or fit.x.shape[1] < 2:
        raise ValueError(
            f"fit must have a column of coefficients for each class, got shape {fit.x.shape}. "
            "Fit it with js.sketched_classifier."
        )
    d = len(fit.x)
    if A.ndim not in (1, 2) or A.shape[-1] != d:
        raise ValueError(f"A must have shape ({d},) or (k, {d}), got {A.shape}.")
    _require_real(A)
    _require_real(fit.x)
    rows = A._formed("A", "Classify fewer examples at a time.")
    return _classified(rows, fit.x, fit.prediction_bound(rows))


@program()
def _classified(rows: Array, x: Array, bound: Array) -> Classification:
    xp, dtype = namespace(rows, x), working_dtype(rows.dtype, x.dtype)
    scores, bound = dot(rows.astype(dtype), x.astype(dtype)), bound.astype(dtype)
    labels = scores.argmax(axis=-1)
    classes = xp.broadcast_to(xp.arange(x.shape[1], dtype=labels.dtype), scores.shape)
    best = labels[..., None] == classes
    floor = xp.where(best, scores - bound, 0).sum(axis=-1)
    ceiling = xp.where(best, -np.inf, scores + bound).max(axis=-1)
    finite = xp.isfinite(scores).all(axis=-1)
    return Classification(xp.where(finite, labels, -1), finite & (floor > ceiling), scores, bound)


def _require_real(A: Any) -> None:
    if jnp.issubdtype(A.dtype, jnp.complexfloating):
        raise TypeError(
            f"Scores must be real to be compared, got dtype {A.dtype}. "
            "Pass the real and imaginary parts of A as separate columns."
        )
