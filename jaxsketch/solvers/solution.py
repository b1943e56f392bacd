"""What the least-squares solvers return."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsketch._core.arithmetic import nan_unless
from jaxsketch._core.arrays import Array, namespace
from jaxsketch._core.inputs import as_values
from jaxsketch._core.pytree import pytree, static
from jaxsketch._core.status import Faults, HasStatus, Status, status_of
from jaxsketch.operators.placement import program
from jaxsketch.solvers.error_bounds import ErrorModel


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution(HasStatus):
    """A least-squares solution with its error bound. It is a pytree.

    Attributes:
        x: The coefficients, of shape (d,) or (d, r). Of minimum norm if A is rank deficient.
        error_bound: Of the shape of `x`. With probability 1 - delta, every coefficient is within
            its bound of the exact solution. It covers rounding, and is infinite unless `ok`.
        residual_norm: The weighted ‖A x - b‖, for each right-hand side. A one-pass solve estimates
            it from the sketch.
        rank: The numerical rank, with columns scaled to equal norm. A ridge makes it d.
        status: A `Status`, as an integer array.
        m: The number of rows in the sketch, or n for a direct method. Where `lstsq` finds that AᴴA
            will do, it is the size of the sketch that was planned and not drawn.
        guaranteed: Whether the family backs `error_bound` at this m. If not, the bound is only an
            estimate.
        exact: Whether `x` solves the full problem, and not a sketch of it.
        iterations: From `lstsq`, the number of iterations, each of which reads A once. It is zero
            for a direct method. The Lasso and constrained solvers count their proximal gradient
            steps. One-pass solvers leave it `None`.
        backward_error: From `lstsq`, for each right-hand side, an estimate of the smallest
            relative change to A and b that makes `x` exact. One-pass solvers leave it `None`.
    """

    x: Array
    error_bound: Array
    residual_norm: Array
    rank: Array
    status: Array
    _errors: ErrorModel
    m: int = static()
    guaranteed: bool = static()
    exact: bool = static()
    iterations: Array | None = None
    backward_error: Array | None = None
    # The names of a frame's columns, by which `classify` matches those of another.
    _columns: tuple[str, ...] | None = static(default=None)

    def prediction_bound(self, directions: Any) -> Array:
        """A bound on the error of `directions @ x`, with the shape of that product.

        With probability 1 - delta it holds for all the given directions at once, provided that
        they were chosen without looking at the sketch. It is much tighter than
        `abs(directions) @ error_bound`.

        Args:
            directions: One direction of shape (d,), or k of them in shape (k, d).
        """
        if self.status.ndim != 0:
            raise ValueError("This is a batch of solutions. Call prediction_bound under jax.vmap.")
        rows, d = as_values("directions", directions), self.x.shape[0]
        if rows.ndim not in (1, 2) or rows.shape[-1] != d:
            raise ValueError(f"directions must have shape ({d},) or (k, {d}), got {rows.shape}.")
        return _prediction_bound(self._errors, self.status, rows, self.x.shape[1:])

    def __bool__(self) -> bool:
        raise TypeError("A Solution has no truth value. Check its `ok`.")

    def __repr__(self) -> str:
        return show_fields(self)


@program(3)
def _prediction_bound(errors: ErrorModel, status: Array, rows: Array, targets: Any) -> Array:
    bound = errors.bound(rows.reshape(-1, rows.shape[-1]))
    bound = namespace(bound).where(status == Status.OK.value, bound, np.inf)
    return bound.reshape(rows.shape[:-1] + targets)


@dataclasses.dataclass(frozen=True)
class Fit:
    """What a solver found, for right-hand sides in r columns.

    Attributes:
        x: Shape (d, r).
        residual_norm: Shape (r,).
        rank: The numerical rank.
        errors: What bounds the error of x.
        faults: What went wrong, as far as the solver can tell.
        iterations: As in a `Solution`.
        backward_error: As in a `Solution`.
    """

    x: Array
    residual_norm: Array
    rank: Array
    errors: ErrorModel
    faults: tuple[Faults, ...]
    iterations: Array | None = None
    backward_error: Array | None = None


def to_solution(
    fit: Fit,
    *faults: Faults,
    vector: bool,
    m: int,
    guaranteed: bool,
    exact: bool,
    rounded: bool = False,
    atol: Array | None = None,
) -> Solution:
    """Gives a fit its status and its bound. Every least-squares solver ends here.

    Args:
        fit: The solver's findings.
        *faults: Those that only the caller can see.
        vector: Whether b was a vector.
        m: As in a `Solution`.
        guaranteed: As in a `Solution`.
        exact: As in a `Solution`.
        rounded: Whether x is in float64 and will reach the user in float32.
        atol: A limit on the bound, if the user gave one.
    """
    xp, errors = namespace(fit.x), fit.errors.after_rounding(fit.x) if rounded else fit.errors
    bound = errors.bound()
    largest = float(np.finfo(np.float32 if rounded else fit.x.dtype).max)
    own = {Status.NON_FINITE: ~((abs(fit.x) <= largest) & ~xp.isnan(bound)).all()}
    if atol is not None:
        own[Status.NOT_CONVERGED] = ~(bound <= atol).all()
    status = status_of(own, *fit.faults, *faults)
    invalid = (Status.NON_FINITE, Status.NEGATIVE_WEIGHT, Status.INVALID_STREAM)
    x = nan_unless((status != np.array(invalid, np.int32)).all(), fit.x)
    bound = xp.where(status == Status.OK.value, bound, np.inf)
    x, bound, residual_norm, backward_error = (
        part[..., 0] if vector and part is not None else part
        for part in (x, bound, fit.residual_norm, fit.backward_error)
    )
    described = m, guaranteed, exact, fit.iterations, backward_error
    return Solution(x, bound, residual_norm, fit.rank, status, errors, *described)


def show_fields(result: Any) -> str:
    """A result's class and its public fields, one on each line."""
    lines = [
        f"  {name}={_show(name, value)},"
        for name, value in vars(result).items()
        if not name.startswith("_") and value is not None
    ]
    return "\n".join([f"{type(result).__name__}(", *lines, ")"])


def _show(name: str, value: Any) -> str:
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if name == "status" and value.ndim == 0:
        return Status(int(value)).name
    prefix = " " * (len(name) + 3)
    return np.array2string(np.asarray(value), precision=5, threshold=24, prefix=prefix)
