"""An orthonormal basis of A's columns, and what a sketch does to it.

Trials sketch that basis and never A. So their small problems are as well conditioned as the sketch
is good, whatever the scale and conditioning of A. Outside of `jit` the basis is made in NumPy, from
the user's own values, and only the trials are compiled.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxsketch._core.arithmetic import binary_scale, dot, largest, nonzero, norm, rescale
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch._core.checks import MAX_ROWS, require_memory, static_int
from jaxsketch._core.dtypes import is_complex, real_dtype, working_dtype
from jaxsketch._core.pytree import pytree
from jaxsketch._core.status import Status, status_of
from jaxsketch.kernels import lapack
from jaxsketch.kernels.long_sums import adjoint_product
from jaxsketch.linalg.factorization import column_scale
from jaxsketch.linalg.rounding import rank_cutoff, rounding_error
from jaxsketch.linalg.sketched_basis import completed, orthonormal_basis
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_working_matrix
from jaxsketch.operators.dense import Dense
from jaxsketch.operators.placement import program
from jaxsketch.sketches.family import Family, draw
from jaxsketch.sketches.gaussian import gaussian
from jaxsketch.solvers.problem import Problem, make_problem
from jaxsketch.solvers.rank import lost_rank

# However ill-conditioned A is, a sketch that shrinks no direction more than this is merely poor...
_MAX_TOLERANCE = 1e-3
# ...and a residual above this many rounding errors of b is real.
_MAX_RESIDUAL_NOISE = 4


@pytree
@dataclasses.dataclass(frozen=True)
class Subspace:
    """The range of an n × d matrix A.

    Attributes:
        basis: Shape (n, d): orthonormal columns, and then zero ones if A is rank deficient. The
            unit residual of each right-hand side follows, if there are any. Sketching those
            solves for x - x* directly, so the size of x* costs no accuracy.
        pinv: Shape (d, d): A† basis / ‖A†‖, which takes coordinates in the basis to coefficients.
        kept: Shape (d,): which columns of the basis are not zero.
        tolerance: The error of the basis. A direction that a sketch shrinks below that is lost.
        valid: Whether all is finite and the dtype resolves the rank. If not, the rest is void.
    """

    basis: Array
    pinv: Array
    kept: Array
    tolerance: Array
    valid: Array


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
    return rescale(X, 1 / nonzero(norm(X)))


def singular_values(X: Array) -> Array:
    """In falling order; NaN for a matrix that is not finite."""
    return lapack.svd(X, compute_uv=False)


def subspace_of(A: Any) -> tuple[Operator, Subspace]:
    """The checked matrix as families get it, and its range."""
    A = as_working_matrix("A", A, in_place=True)
    return A._on_device(), _range(A)


def solved_problem(A: Any, b: Any) -> tuple[Operator, Subspace]:
    """`subspace_of`, with the residuals of b."""
    problem = make_problem(A, b, in_place=True).formed()
    if 0 in problem.b.shape:
        raise ValueError(f"b must have at least one column, got shape {problem.b.shape}.")
    return problem.matrix._on_device(), _range_with_residuals(problem)


def _factorize(matrix: Operator) -> tuple[Subspace, Array]:
    """The range of the matrix, and its condition number with unit columns."""
    d = matrix.shape[1]
    require_memory(f"Factorising {d:,} columns", 4 * d * d * matrix.dtype.itemsize, "Use fewer.")
    A = dense(matrix)
    xp, (basis, pinv, factor) = namespace(A), orthonormal_basis(A)
    pinv = rescale(pinv, 1 / binary_scale(largest(pinv, None)))
    size = singular_values(pinv)[0]
    valid = (status_of(factor.faults()) == Status.OK.value) & xp.isfinite(size)
    valid &= ~lost_rank(factor, Dense(stop_gradient(A)), None)
    tolerance = xp.minimum(rank_cutoff(A.dtype) * factor.condition, _MAX_TOLERANCE)
    parts = basis, rescale(pinv, 1 / nonzero(size)), factor.kept, tolerance, valid
    return Subspace(*parts), factor.condition


@program(deliver=False)
def _range(matrix: Operator) -> Subspace:
    return _factorize(matrix)[0]


@program(deliver=False)
def _range_with_residuals(problem: Problem) -> Subspace:
    subspace, condition = _factorize(problem.matrix)
    U, residuals = common(subspace.basis, unit_columns(problem.B))
    for _ in range(2):
        residuals = residuals - dot(U, adjoint_product(U, residuals))
    xp = namespace(residuals)
    noise = rounding_error(U.dtype) * xp.minimum(condition, _MAX_RESIDUAL_NOISE)
    residuals = unit_columns(xp.where(norm(residuals)[None, :] <= noise, 0, residuals))
    valid = subspace.valid & xp.isfinite(problem.b).all()
    return dataclasses.replace(subspace, basis=xp.concatenate([U, residuals], axis=1), valid=valid)


def distortion(Z: Array, kept: Array) -> Array:
    """How far the singular values of a sketched basis are from 1."""
    return jnp.max(jnp.abs(singular_values(completed(Z, kept)) - 1))


def for_family(sketch: Family, subspace: Subspace) -> Subspace:
    """The subspace with the basis that `sample` takes."""
    return dataclasses.replace(subspace, basis=sampling_operand(sketch, subspace.basis))


def sampling_operand(sketch: Family, columns: Array) -> Array:
    """What `sample` takes for `columns`: themselves or, for `gaussian`, their triangular factor."""
    return _triangular_factor(columns) if sketch is gaussian else columns


@program(deliver=False)
def _triangular_factor(columns: Array) -> Array:
    if not is_complex(columns.dtype):
        return lapack.qr(columns, mode="r")
    # The sketch is real, so it is invariant under real rotations only.
    xp = namespace(columns)
    R = lapack.qr(xp.concatenate([columns.real, columns.imag], axis=1), mode="r")
    real, imaginary = xp.split(R.astype(columns.dtype), 2, axis=1)
    return real + 1j * imaginary


def sample(key: Array, sketch: Family, m: int, data: Any, operand: Array) -> Array:
    """A draw from the law of S @ columns, where S is the family's sketch for `data`."""
    if sketch is not gaussian:
        return Dense(operand)._sketched(draw(sketch, key, m, data))
    G = jax.random.normal(key, (m, len(operand)), real_dtype(operand.dtype))
    return dot(G.astype(operand.dtype), operand * m**-0.5)


def checked_rows(m: Any, A: Any, *, tall: bool = False) -> int:
    """`m` for sketches of A, of which one must fit in memory and, if `tall`, be solvable."""
    m, d = static_int("m", m, maximum=MAX_ROWS), A.shape[1]
    if tall and m < d:
        raise ValueError(f"m must be at least the {d} columns of A, got {m}. Try m={8 * d}.")
    # The sketch, and the copies that factorising it takes.
    require_memory(f"One trial with m={m:,}", 3 * m * (d + 1) * A.dtype.itemsize, "Lower m.")
    return m
