"""An array estimated from a sketch, and the steps that the functions returning one share."""

import dataclasses
from typing import Any

import numpy as np

from jaxsketch._core.arithmetic import adjoint, dot, nan_unless, norm, scale_rows
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch._core.checks import describe
from jaxsketch._core.dtypes import is_rounded
from jaxsketch._core.pytree import pytree, static
from jaxsketch._core.status import HasStatus, Status, faults_in, status_of
from jaxsketch.kernels.control import unless
from jaxsketch.kernels.long_sums import gram_matrix
from jaxsketch.linalg.cholesky_qr import orthonormalizer
from jaxsketch.linalg.factorization import Factorization
from jaxsketch.linalg.rounding import epsilon, rank_cutoff
from jaxsketch.operators.base import Operator
from jaxsketch.operators.dense import Dense
from jaxsketch.operators.placement import is_at_hand
from jaxsketch.sketches.base import Sketch, sketch_or_keep
from jaxsketch.solvers.direct import fit_dense
from jaxsketch.solvers.rank import _null_vector, lost_rank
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


def to_estimate(
    value: Array, bound: Array, status: Array, guaranteed: bool, rounded: bool = False
) -> Estimate:
    """Wraps a result, and flags it if it is not finite. A `rounded` one will become float32."""
    xp, info = namespace(value, bound, status), np.finfo(np.float32 if rounded else value.dtype)
    overflowed = {Status.NON_FINITE: ~(abs(value) <= float(info.max)).all()}
    status = status_of(faults_in(status, *list(Status)[1:]), overflowed)
    if rounded:
        bound = bound + float(info.eps) * abs(value) + float(info.tiny)
    value = nan_unless(status != Status.NON_FINITE.value, value)
    bound = xp.where(status == Status.OK.value, stop_gradient(bound), np.inf)
    return Estimate(value, xp.broadcast_to(bound, value.shape), status, guaranteed)


def will_be_rounded(A: Operator, *others: Any) -> bool:
    """Whether a `program` of these computes in float64, and returns float32."""
    return is_rounded(A.dtype) and is_at_hand((A, others))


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


def whiten(S: Sketch | None, A: Operator) -> Whitened:
    """Factorises X = S A, differentiably, and checks its rank against A."""
    X = sketch_or_keep(S, A)
    fit, factor = fit_dense(X, X[:, :0], None)
    whitener = scale_rows(fit.errors.whitener, 1 / factor.scale)
    basis = dot(X, whitener)
    polish = orthonormalizer(gram_matrix(basis), factor.kept)
    whitener, basis = dot(whitener, polish), dot(basis, polish)
    faults = {Status.RANK_LOST: lost_rank(factor, A, None)}
    if A.dtype == np.float32 and A._is_dense:
        inputs = stop_gradient((factor, A, S, basis))
        skip = (factor.rank == A.shape[1]) | ~factor.finite
        blurred = unless(skip, skip & ~skip, lambda: _exceeds_rounding(*inputs), inputs)
        faults[Status.ILL_CONDITIONED] = blurred & ~faults[Status.RANK_LOST]
    rounding = rank_cutoff(X.dtype) * factor.condition
    return Whitened(whitener, basis, factor.rank, rounding, status_of(factor.faults(), faults))


def _exceeds_rounding(factor: Factorization, A: Operator, S: Sketch | None, basis: Array) -> Array:
    """Whether A takes a dropped direction further than the rounding of its entries explains.

    So it does with an intercept beside timestamps, and not with a column derived from others.
    """
    v = _null_vector(factor, A)[0]
    sizes = A._row_sizes(abs(v))
    z: Array = A._precise_image(v, sizes)
    # What lies in the range of the kept directions is only an error of v.
    rest = sketch_or_keep(S, Dense(z[:, None]))
    rest = rest - dot(basis, dot(adjoint(basis), rest))
    # With unit columns v has norm one, also where it only picks a column of zeros.
    return norm(rest, None) > epsilon(z.dtype) * namespace(z).maximum(norm(sizes), 1)
