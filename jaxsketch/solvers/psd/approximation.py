"""A low-rank approximation of a positive semidefinite matrix, and the preconditioner it gives."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsketch._core.arithmetic import (
    adjoint,
    conj,
    dot,
    nan_unless,
    nonzero,
    rescale,
    scale_rows,
)
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch._core.dtypes import is_rounded
from jaxsketch._core.inputs import as_real_scalar
from jaxsketch._core.status import Faults, HasStatus, Status, status_of
from jaxsketch.kernels import lapack
from jaxsketch.kernels.long_sums import adjoint_product, gram_matrix
from jaxsketch.kernels.products import multiply
from jaxsketch.linalg import perturbation
from jaxsketch.linalg.derivatives import Perturbation, with_tangent
from jaxsketch.linalg.orthonormal import orthonormalized
from jaxsketch.linalg.rounding import rank_cutoff
from jaxsketch.operators.base import Operator, generic_vectors
from jaxsketch.operators.placement import program

# A preconditioner shrinks no direction to less than this many rank cutoffs. Beyond that, rounding
# errors in the eigenvectors could make it indefinite.
_DEEPEST = 4


class _Hermitian(Operator):
    """An operator that is its own adjoint."""

    def rmatmat(self, y: Array) -> Array:
        return conj(self.matmat(conj(y)))

    def _has_transpose(self) -> bool:
        return True


class Nystrom(_Hermitian, HasStatus):
    """A ≈ U diag(eigenvalues) Uᴴ, from `nystrom` or `pivoted_cholesky`. It is an `Operator`.

    It never exceeds A: the difference is positive semidefinite, up to rounding.

    Attributes:
        eigenvalues: Shape (rank,), descending. Those lost in the rounding errors of the largest
            are zero.
        eigenvectors: U, of shape (n, rank), with orthonormal columns.
        status: A `Status`, as an integer array. `NON_FINITE`, `NOT_SYMMETRIC` and `INDEFINITE`
            tell what the part of A that was read shows.
        trace_error: From `pivoted_cholesky`, the trace of the difference, which bounds its norm.
            `nystrom` does not read the diagonal and leaves it `None`.
    """

    eigenvalues: Array
    eigenvectors: Array
    status: Array
    trace_error: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (self.eigenvectors.shape[-2],) * 2

    def matmat(self, x: Array) -> Array:
        """The product with a matrix of shape (n, k), in O(n k rank) operations."""
        return _spectral_product(self.eigenvectors, self.eigenvalues, x)

    def preconditioner(self, shift: Any = 0.0) -> "Deflation":
        """A positive definite operator M that is close to a multiple of (A + shift I)⁻¹.

        It shrinks each eigenvector so that its eigenvalue of A + shift I falls to the smallest
        one that was kept, and leaves all other directions alone. `M(x)` is `M @ x`, so it serves
        as `M` in `jax.scipy.sparse.linalg.cg` and inside a `lineax.FunctionLinearOperator`. It has
        no derivatives, because a solution does not depend on it.

        Args:
            shift: A non-negative number, which may be traced.
        """
        shift = as_real_scalar("shift", shift)
        return Deflation(
            stop_gradient(self.eigenvectors), _checked_shrinkage(self.eigenvalues, shift)
        )

    def __repr__(self) -> str:
        known = self.status.ndim == 0 and not isinstance(self.status, jax.core.Tracer)
        status = Status(int(self.status)).name if known else self.status
        rank = self.eigenvalues.shape[-1]
        return f"Nystrom(shape={self.shape}, rank={rank}, dtype={self.dtype}, status={status})"


class Deflation(_Hermitian):
    """I - U diag(shrinkage) Uᴴ, which `Nystrom.preconditioner` returns."""

    vectors: Array
    shrinkage: Array

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (self.vectors.shape[-2],) * 2

    @property
    def dtype(self) -> np.dtype:
        return self.vectors.dtype

    def matmat(self, x: Array) -> Array:
        return x - _spectral_product(self.vectors, self.shrinkage, x)

    def __call__(self, x: Any) -> Array:
        return self @ x


def _spectral_product(U: Array, values: Array, x: Array) -> Array:
    return multiply(U, scale_rows(adjoint_product(U, x), values))


def shrinkage(values: Array, shift: Array) -> Array:
    """The share of each eigenvector that the preconditioner for this shift removes."""
    xp, top = namespace(values), values.max(initial=0)
    floor = _DEEPEST * rank_cutoff(values.dtype) * top
    # Without a shift, zeros stand for a null space, which must not be magnified over the rest.
    last = xp.where((values > 0) | (shift > floor), values, top).min(initial=np.inf)
    level = xp.maximum(last + shift, floor)
    return xp.where(values + shift > level, 1 - level / nonzero(values + shift), 0)


@program()
def _checked_shrinkage(values: Array, shift: Array) -> Array:
    values, shift = stop_gradient((values, shift.astype(values.dtype)))
    return nan_unless((shift >= 0) & (values >= 0), shrinkage(values, shift))


class Factor(NamedTuple):
    """A ≈ scale F Fᴴ, for an F of moderate size. Columns of F may be zero."""

    F: Array
    scale: Array
    faults: Faults


def principal_axes(F: Array) -> tuple[Array, Array]:
    """The eigenpairs of F Fᴴ, descending. Both are zero where the eigenvalue is noise.

    Vectors i and j are orthogonal only to eps λ₁ / √(λᵢ λⱼ), which is all that a preconditioner
    needs.
    """
    xp = namespace(F)
    values, V = lapack.eigh(gram_matrix(F))
    values, V = values[::-1], V[:, ::-1]
    kept = perturbation.is_resolved(values) & (values > 0)
    inverse_roots = xp.where(kept, xp.where(kept, values, 1) ** -0.5, 0)
    return xp.where(kept, values, 0), dot(F, rescale(V, inverse_roots))


def to_nystrom(factor: Factor, trace_error: Array | None = None) -> Nystrom:
    """The result for a factor, with the derivatives that its F has."""
    F, xp = factor.F, namespace(factor.F)
    values, U = principal_axes(stop_gradient(F))
    spare = generic_vectors(len(U), len(values), values.dtype, xp).astype(U.dtype)
    U = orthonormalized(xp.where(values[None] > 0, U, spare))
    values, U = with_tangent(_eigenpair_rule, (values, U), (), F)
    values = perturbation.separated_if_differentiated(values) * factor.scale
    limit = float(np.finfo(np.float32 if is_rounded(values.dtype) else values.dtype).max)
    status = status_of(factor.faults, {Status.NON_FINITE: ~(values[0] <= limit)})
    return Nystrom(nan_unless(status != Status.NON_FINITE.value, values), U, status, trace_error)


def _eigenpair_rule(pairs: Any, _: Any, change: Perturbation) -> tuple[Array, Array]:
    values, U = pairs

    def outside(moved: Array) -> Array:
        return rescale(perturbation.project_out(U, moved), perturbation.inverse_values(values))

    moved = change.of(lambda F: dot(F, adjoint_product(F, U)))
    return perturbation.eigenpair_tangents(values, U, moved, outside)


def moving_factor(W: Array, Y: Array, core: Array) -> Array:
    """F with F Fᴴ = Y core⁺ Yᴴ, and derivatives, near a point where W whitens the core."""
    whitened = dot(adjoint(W), dot(core, W))
    dropped = namespace(W).diag((W == 0).all(axis=0).astype(W.dtype))
    L = lapack.cholesky(whitened + dropped)
    return dot(Y, adjoint(lapack.solve_triangular(L, adjoint(W), lower=True)))
