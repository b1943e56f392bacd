"""An array estimated from a sketch, and the steps that the functions returning one share."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import dot
from jaxsketch._core.checks import describe
from jaxsketch._core.dtypes import working_dtype
from jaxsketch._core.pytree import pytree, static
from jaxsketch._core.status import Status
from jaxsketch._operands import Operand, as_nonempty_matrix
from jaxsketch.kernels.long_sums import gram_matrix
from jaxsketch.solvers.compression import lost_rank
from jaxsketch.solvers.dense import fit_dense
from jaxsketch.solvers.solution import Solution, first_status

# The rounding error allowed for, in epsilons times the condition number. Calibrated, not proved.
ROUNDING = 16


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """An array with a bound on the error of each entry. It is a pytree.

    Attributes:
        value: The estimate.
        error_bound: Of the shape of `value`. With probability 1 - delta, every entry is within its
            bound of the exact one. It is infinite unless `ok`.
        status: A `Status`, as an integer array.
        guaranteed: Whether the family backs `error_bound`. If not, the bound is only an estimate.
    """

    value: Array
    error_bound: Array
    status: Array
    guaranteed: bool = static()

    @property
    def ok(self) -> Array:
        """Whether `status` is `Status.OK`."""
        return self.status == Status.OK.value


def to_estimate(value: Array, bound: Array, status: Array, guaranteed: bool) -> Estimate:
    """Wraps a result, and flags it if it is not finite."""
    explained = jnp.all(jnp.isfinite(value)) | (status == Status.NEGATIVE_WEIGHT.value)
    status = jnp.where(explained, status, jnp.int32(Status.NON_FINITE))
    value = jnp.where(status == Status.NON_FINITE.value, jnp.nan, value)
    bound = jnp.where(status == Status.OK.value, jax.lax.stop_gradient(bound), jnp.inf)
    return Estimate(value, jnp.broadcast_to(bound, value.shape), status, guaranteed)


def as_solution(name: str, value: Any) -> Solution:
    """`value`, if it is one `Solution`."""
    if not isinstance(value, Solution):
        raise TypeError(
            f"{name} must be the Solution that a solver returned, got {describe(value)}."
        )
    if value.status.ndim != 0:
        raise ValueError(f"{name} is a batch of solutions. Map over it with jax.vmap.")
    return value


def as_data(A: Any) -> Operand:
    """A matrix that is not empty, in float32 or wider."""
    A = as_nonempty_matrix("A", A)
    return A.astype(working_dtype(A.dtype))


@dataclasses.dataclass(frozen=True)
class Whitened:
    """A sketch X in the form from which its inverses are made.

    Attributes:
        whitener: W of shape (d, d), with W Wᴴ = (XᴴX)⁺.
        basis: X W, of shape (m, d). Its columns are orthonormal up to `rank`, and then zero.
        rank: The numerical rank.
        rounding: The relative error to allow for in products of these.
        status: A `Status`.
    """

    whitener: Array
    basis: Array
    rank: Array
    rounding: Array
    status: Array


def whiten(X: Array, A: Operand) -> Whitened:
    """Factorises X, a sketch of A, differentiably, and checks its rank against A."""
    fit = fit_dense(X, X[:, :0], None)
    factor = fit.factor
    whitener = fit.errors.whitener / factor.scale[:, None].astype(X.dtype)
    basis = dot(X, whitener)
    # A factor from the Gram matrix whitens only roughly. One Newton step squares its error.
    polish = 1.5 * jnp.eye(X.shape[1], dtype=X.dtype) - 0.5 * gram_matrix(basis)
    status = first_status(
        (~factor.finite, Status.NON_FINITE),
        (factor.is_ill_conditioned(), Status.ILL_CONDITIONED),
        (lost_rank(factor, A, None), Status.RANK_LOST),
    )
    rounding = ROUNDING * jnp.finfo(X.dtype).eps * factor.condition
    return Whitened(dot(whitener, polish), dot(basis, polish), factor.rank, rounding, status)
