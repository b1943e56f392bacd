"""An orthonormal basis of A's columns, and what a sketch does to it.

Trials sketch that basis and never A. So their small problems are as well conditioned as the sketch
is good, whatever the scale and conditioning of A, and need no pivoting.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import adjoint, binary_scale, dot, largest, norm, rescale
from jaxsketch._core.checks import MAX_ROWS, require_memory, static_int
from jaxsketch._core.dtypes import real_dtype, working_dtype
from jaxsketch._core.pytree import pytree
from jaxsketch._core.status import Status, status_of
from jaxsketch.kernels import lapack
from jaxsketch.kernels.cholesky import inverse_cholesky
from jaxsketch.kernels.long_sums import gram_matrix
from jaxsketch.kernels.normal import gram
from jaxsketch.linalg.cholesky_qr import factorize
from jaxsketch.linalg.derivatives import with_derivatives_of
from jaxsketch.linalg.factorization import column_scale
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_working_matrix
from jaxsketch.operators.dense import Dense
from jaxsketch.sketches.family import Family, draw
from jaxsketch.sketches.gaussian import gaussian
from jaxsketch.solvers.rank import lost_rank

# The basis errs by about this many epsilons times A's condition number with unit columns, so a
# direction that the sketch shrinks below that is lost. The cap spares merely poor sketches.
_BASIS_ERROR = 16
_MAX_TOLERANCE = 1e-3
# The normal equations in float64 still give four digits for a sketch that shrinks this much.
_GRAM_TOLERANCE = 1e-6


@pytree
@dataclasses.dataclass(frozen=True)
class Subspace:
    """The range of an n × d matrix A.

    Attributes:
        basis: Shape (n, d): orthonormal columns, and then zero ones if A is rank deficient.
        pinv: Shape (d, d): A† basis / ‖A†‖, which takes coordinates in the basis to coefficients.
        kept: Shape (d,): which columns of the basis are not zero.
        condition: The condition number of A with unit columns.
        valid: Whether A is finite and its dtype resolves its rank. If not, the rest means nothing.
    """

    basis: Array
    pinv: Array
    kept: Array
    condition: Array
    valid: Array


def checked_matrix(name: str, value: Any) -> Operator:
    """`value` as a matrix that is not empty, in float32 or wider. Families get it in this form."""
    return as_working_matrix(name, value)


def dense(matrix: Operator) -> Array:
    """The matrix as an array, if that fits in memory."""
    size = 2 * math.prod(matrix.shape) * matrix.dtype.itemsize
    require_memory(f"A basis for a matrix of shape {matrix.shape}", size, "Use fewer rows.")
    return matrix._formed()


def common(*arrays: Array) -> list[Array]:
    """The arrays in one dtype. A sketch may be complex where its operand is real."""
    dtype = working_dtype(*(x.dtype for x in arrays))
    return [x.astype(dtype) for x in arrays]


def unit_columns(X: Array) -> Array:
    """X with each column divided by its norm. Zero columns stay zero."""
    X = rescale(X, 1 / column_scale(X))
    lengths = norm(X)
    return rescale(X, 1 / jnp.where(lengths == 0, 1, lengths))


def singular_values(X: Array) -> Array:
    """In falling order; NaN for a matrix that is not finite."""
    return lapack.svd(X, compute_uv=False)


@jax.jit
def subspace_of(matrix: Operator) -> Subspace:
    """Factorises a dense copy. Derivatives are those of a matrix of full column rank."""
    A = dense(matrix)
    frozen = jax.lax.stop_gradient(A)
    scale = column_scale(frozen)
    factor, _ = factorize(rescale(frozen, 1 / scale), frozen[:, :0], scale, None)
    kept = jnp.arange(A.shape[1], dtype=jnp.int32) < factor.rank
    rough = dot(rescale(A, 1 / scale), factor.whitener)
    # A second pass removes the loss of orthogonality, and is what carries the derivative.
    L = lapack.cholesky(gram_matrix(rough) + jnp.diag((~kept).astype(A.dtype)))
    polish = adjoint(lapack.solve_triangular(L, jnp.eye(len(L), dtype=A.dtype), lower=True))
    pinv = rescale(dot(factor.whitener, polish), 1 / scale[:, None])
    pinv = rescale(pinv, 1 / binary_scale(largest(pinv, None)))
    size = singular_values(pinv)[0]
    valid = (status_of(factor.faults()) == Status.OK.value) & ~lost_rank(
        factor, Dense(frozen), None
    )
    pinv = rescale(pinv, 1 / jnp.where(size == 0, 1, size))
    return Subspace(dot(rough, polish), pinv, kept, factor.condition, valid & jnp.isfinite(size))


def _completed(Z: Array, kept: Array) -> Array:
    """Z above a unit row for each zero column of the basis, so that those count as preserved."""
    filler = jnp.eye(len(kept), Z.shape[1], dtype=Z.dtype)
    return jnp.concatenate([Z, jnp.where(kept[:, None], 0, filler)])


def distortion(Z: Array, kept: Array) -> Array:
    """How far the singular values of a sketched basis are from 1."""
    return jnp.max(jnp.abs(singular_values(_completed(Z, kept)) - 1))


def solve_sketched(
    Z: Array, kept: Array, condition: Array, rhs: Array | None = None
) -> tuple[Array, Array]:
    """R⁻¹ rhs for the triangular factor R of a sketched basis, and whether that lost rank.

    Without `rhs`, it solves least squares for the columns of Z that follow the basis.
    """
    d, real = len(kept), real_dtype(Z.dtype)
    top = lapack.qr(_completed(Z, kept), mode="r")[:d]
    R = top[:, :d]
    # Solving for a generic vector shows a small singular value even if no pivot does.
    probe = jnp.sqrt(2 + jnp.arange(d, dtype=real) / d).astype(Z.dtype)[:, None]
    solved = lapack.solve_triangular(
        R, jnp.concatenate([probe, top[:, d:] if rhs is None else rhs], 1)
    )
    pivots = jnp.abs(jnp.diagonal(R))
    growth = jnp.maximum(largest(solved[:, 0]), 1 / jnp.min(pivots)) * jnp.max(pivots, initial=1)
    return solved[:, 1:], ~(growth * _tolerance(condition) < 1)


def least_squares(Z: Array, kept: Array, condition: Array) -> tuple[Array, Array]:
    """`solve_sketched` without `rhs`, by the faster normal equations where they are accurate.

    They square the condition number of the sketch alone, not that of A. float64 can afford that
    unless the sketch is nearly square.
    """
    d = len(kept)
    if Z.dtype != jnp.float64 or len(Z) < 2 * d:
        return solve_sketched(Z, kept, condition)
    products = gram(jax.lax.stop_gradient(Z), None)
    square = products[:d, :d] + jnp.diag((~kept).astype(Z.dtype))
    inverse = inverse_cholesky(square)
    # Sums, because XLA runs a batch of tiny matrix products one call at a time.
    half = jnp.sum(inverse[:, :, None] * products[None, :d, d:], axis=1)
    y = jnp.sum(inverse[:, :, None] * half[:, None, :], axis=0)
    growth = jnp.sqrt(jnp.sum(inverse**2) * jnp.max(jnp.diagonal(square), initial=1))
    lost = ~(growth * jnp.maximum(_tolerance(condition), _GRAM_TOLERANCE) < 1)
    return with_derivatives_of(_by_qr, y, (kept, condition), (Z,)), lost


def _by_qr(constants: tuple[Array, Array], Z: Array) -> Array:
    return solve_sketched(Z, *constants)[0]


def _tolerance(condition: Array) -> Array:
    return jnp.minimum(_BASIS_ERROR * jnp.finfo(condition.dtype).eps * condition, _MAX_TOLERANCE)


def sampling_operand(sketch: Family, columns: Array) -> Array:
    """What `sample` takes for `columns`: themselves or, for `gaussian`, their triangular factor."""
    return _triangular_factor(columns) if sketch is gaussian else columns


@jax.jit
def _triangular_factor(columns: Array) -> Array:
    if not jnp.iscomplexobj(columns):
        return lapack.qr(columns, mode="r")
    # The sketch is real, so it is invariant under real rotations only.
    R = lapack.qr(jnp.concatenate([columns.real, columns.imag], axis=1), mode="r")
    return jax.lax.complex(*jnp.split(R, 2, axis=1))


def sample(key: Array, sketch: Family, m: int, data: Operator, operand: Array) -> Array:
    """A draw from the law of S @ columns, where S is the family's sketch for `data`."""
    if sketch is not gaussian:
        return Dense(operand)._sketched(draw(sketch, key, m, data))
    G = jax.random.normal(key, (m, len(operand)), real_dtype(operand.dtype))
    return dot(G.astype(operand.dtype), operand * m**-0.5)


def checked_rows(m: Any, A: Operator, *, tall: bool = False) -> int:
    """`m` for sketches of A, of which one must fit in memory and, if `tall`, be solvable."""
    m, d = static_int("m", m, maximum=MAX_ROWS), A.shape[1]
    if tall and m < d:
        raise ValueError(f"m must be at least the {d} columns of A, got {m}. Try m={8 * d}.")
    # The sketch, and the copies that factorising it takes.
    require_memory(f"One trial with m={m:,}", 3 * m * (d + 1) * A.dtype.itemsize, "Lower m.")
    return m
