"""An array estimated from a sketch, and the steps that the functions returning one share."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import dot, nan_unless, scale_rows
from jaxsketch._core.checks import describe
from jaxsketch._core.pytree import pytree, static
from jaxsketch._core.status import HasStatus, Status, faults_in, status_of
from jaxsketch.kernels.long_sums import gram_matrix
from jaxsketch.linalg.cholesky_qr import orthonormalizer
from jaxsketch.linalg.rounding import rank_cutoff
from jaxsketch.operators.base import Operator
from jaxsketch.solvers.direct import fit_dense
from jaxsketch.solvers.rank import lost_rank
from jaxsketch.solvers.solution import Solution


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate(HasStatus):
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


def to_estimate(value: Array, bound: Array, status: Array, guaranteed: bool) -> Estimate:
    """Wraps a result, and flags it if it is not finite."""
    overflowed = {Status.NON_FINITE: ~jnp.all(jnp.isfinite(value))}
    status = status_of(faults_in(status, *list(Status)[1:]), overflowed)
    value = nan_unless(status != Status.NON_FINITE.value, value)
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


def whiten(X: Array, A: Operator) -> Whitened:
    """Factorises X, a sketch of A, differentiably, and checks its rank against A."""
    fit, factor = fit_dense(X, X[:, :0], None)
    whitener = scale_rows(fit.errors.whitener, 1 / factor.scale)
    basis = dot(X, whitener)
    polish = orthonormalizer(gram_matrix(basis), factor.kept)
    status = status_of(factor.faults(), {Status.RANK_LOST: lost_rank(factor, A, None)})
    rounding = rank_cutoff(X.dtype) * factor.condition
    return Whitened(dot(whitener, polish), dot(basis, polish), factor.rank, rounding, status)
