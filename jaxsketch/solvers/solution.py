"""What the least-squares solvers return."""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core.pytree import pytree, static
from jaxsketch._core.status import Status
from jaxsketch._operands import as_array


def first_status(*faults: tuple[Array, Status]) -> Array:
    """The status of the first fault that holds, or `OK`."""
    status = jnp.int32(Status.OK)
    for holds, code in reversed(faults):
        status = jnp.where(holds, jnp.int32(code), status)
    return status


class Errors(Protocol):
    """A pytree that bounds the error of a solution along directions, as `ErrorModel` does."""

    def bound(self, directions: Array | None = None) -> Array:
        """Bounds of shape (k, r) for the rows of `directions`; by default for each coefficient."""


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A least-squares solution with its error bound. It is a pytree.

    Attributes:
        x: The coefficients, of shape (d,) or (d, r). Of minimum norm if A is rank deficient.
        error_bound: Of the shape of `x`. With probability 1 - delta, every coefficient is within
            its bound of the exact solution. It covers rounding, and is infinite unless `ok`.
        residual_norm: The weighted ‖A x - b‖, for each right-hand side. A one-pass solve estimates
            it from the sketch.
        rank: The numerical rank, with columns scaled to equal norm. A ridge makes it d.
        status: A `Status`, as an integer array.
        m: The number of rows in the sketch, or n if there was none. `lstsq` draws its sketch
            only if it needs one.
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
    _errors: Errors
    m: int = static()
    guaranteed: bool = static()
    exact: bool = static()
    iterations: Array | None = None
    backward_error: Array | None = None

    @property
    def ok(self) -> Array:
        """Whether `status` is `Status.OK`."""
        return self.status == Status.OK.value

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
        rows, d = as_array("directions", directions), self.x.shape[0]
        if rows.ndim not in (1, 2) or rows.shape[-1] != d:
            raise ValueError(f"directions must have shape ({d},) or (k, {d}), got {rows.shape}.")
        bound = jnp.where(self.ok, self._errors.bound(rows.reshape(-1, d)), jnp.inf)
        return bound.reshape(rows.shape[:-1] + self.x.shape[1:])

    def __bool__(self) -> bool:
        raise TypeError("A Solution has no truth value. Check its `ok`.")

    def __repr__(self) -> str:
        lines = [
            f"  {name}={_show(name, value)},"
            for name, value in vars(self).items()
            if not name.startswith("_") and value is not None
        ]
        return "\n".join(["Solution(", *lines, ")"])


def _show(name: str, value: Any) -> str:
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if name == "status" and value.ndim == 0:
        return Status(int(value)).name
    prefix = " " * (len(name) + 3)
    return np.array2string(np.asarray(value), precision=5, threshold=24, prefix=prefix)
