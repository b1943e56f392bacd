"""Properties of one drawn sketch. Put them in `trials` for their distribution."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import (
    adjoint,
    binary_scale,
    dot,
    largest,
    nan_unless,
    nonzero,
    norm,
    rescale,
)
from jaxsketch.kernels.long_sums import adjoint_product
from jaxsketch.montecarlo.subspace import (
    Subspace,
    common,
    dense,
    distortion,
    subspace_of,
    unit_columns,
)
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_operand, as_working_matrix
from jaxsketch.sketches.base import Sketch, as_sketch

# The entries of SᵀS that are held at once.
_GRAM_BLOCK_ENTRIES = 2**22


def _matrix(name: str, value: Any) -> Operator:
    operand = as_operand(name, value, in_place=True)
    return as_working_matrix(name, operand._as_matrix(), in_place=True)


def _columns(name: str, value: Any) -> Array:
    return dense(_matrix(name, value)._on_device())


def subspace_distortion(S: Any, A: Any) -> Array:
    """The smallest eps with (1 - eps)‖Ax‖ ≤ ‖SAx‖ ≤ (1 + eps)‖Ax‖ for all x.

    It is at least 1 if S loses a direction of A, and near √(d/m) for a Gaussian sketch. It is NaN
    if A is not finite or its rank cannot be resolved. It factorises A, in O(nd²): for many trials
    `sweep(..., measure="distortion")` does that only once.

    Args:
        S: An m × n sketch, or a plain matrix.
        A: An n × d matrix of any rank.

    Examples:
        >>> S, A = 1.25 * np.eye(8, 1024), np.eye(1024, 8)
        >>> float(js.montecarlo.subspace_distortion(S, A))
        0.25
    """
    return _subspace_distortion(as_sketch("S", S), subspace_of(_matrix("A", A))[1])


@jax.jit
def _subspace_distortion(S: Sketch, subspace: Subspace) -> Array:
    return nan_unless(subspace.valid, distortion(S @ subspace.basis, subspace.kept))


def jl_distortion(S: Any, X: Any) -> Array:
    """The Johnson-Lindenstrauss distortion: the largest |‖Sx‖ / ‖x‖ - 1| over the columns of X.

    Args:
        S: An m × n sketch, or a plain matrix.
        X: A vector of length n, or k of them in shape (n, k). Zero vectors are not distorted.
            For the distances between points, pass their differences.

    Examples:
        >>> float(js.montecarlo.jl_distortion(jnp.array([[0.5, 0.0]]), jnp.array([8.0, 0.0])))
        0.5
    """
    return _jl_distortion(as_sketch("S", S), _columns("X", X))


@jax.jit
def _jl_distortion(S: Sketch, X: Array) -> Array:
    X = unit_columns(X)
    return jnp.max(jnp.abs(norm(S @ X) - norm(X)))


def product_error(S: Any, A: Any, B: Any) -> Array:
    """The error of an approximate matrix product: ‖(SA)ᴴ(SB) - AᴴB‖ / (‖A‖ ‖B‖).

    All norms are Frobenius norms. The mean square is at most 2/m for a Gaussian sketch.

    Args:
        S: An m × n sketch, or a plain matrix.
        A: Shape (n,) or (n, d).
        B: Shape (n,) or (n, k).

    Examples:
        >>> float(js.montecarlo.product_error(2 * jnp.eye(4), jnp.ones(4), jnp.ones(4)))
        3.0
    """
    return _product_error(as_sketch("S", S), _columns("A", A), _columns("B", B))


@jax.jit
def _product_error(S: Sketch, A: Array, B: Array) -> Array:
    A, B = (rescale(X, 1 / binary_scale(largest(X, None))) for X in common(A, B))
    sketched, exact = common(dot(adjoint(S @ A), S @ B), adjoint_product(A, B))
    size = norm(A, None) * norm(B, None)
    return norm(sketched - exact, None) / nonzero(size)


def column_norms(S: Any, *, dtype: DTypeLike = float) -> Array:
    """The norms of the n columns of a sketch. It forms the m × n matrix in `dtype`.

    With `max_inner_product`, these are the two quantities from which Song, Ye, Yin and Zhang (2023)
    prove the ℓ∞ guarantee: both must be within about √(log(n/delta) / m) of the identity's.

    Examples:
        >>> js.montecarlo.column_norms(jnp.array([[3.0, 0.0], [4.0, 1.0]])).tolist()
        [5.0, 1.0]
    """
    return jax.jit(norm)(as_sketch("S", S).todense(dtype))


def max_inner_product(S: Any, *, dtype: DTypeLike = float) -> Array:
    """The largest modulus of the inner product of two different columns of a sketch.

    It forms the m × n matrix in `dtype`, and takes O(mn²) time.

    Examples:
        >>> float(js.montecarlo.max_inner_product(jnp.array([[1.0, 0.0, -0.5], [0.0, 1.0, 0.0]])))
        0.5
    """
    return _largest_off_diagonal(as_sketch("S", S).todense(dtype))


@jax.jit
def _largest_off_diagonal(matrix: Array) -> Array:
    n = matrix.shape[1]
    numbers = jnp.arange(n)

    def against_others(j: Array) -> Array:
        return largest(jnp.where(numbers == j, 0, dot(matrix[:, j].conj(), matrix)))

    if n == 0:
        return largest(matrix, None)
    size = min(max(_GRAM_BLOCK_ENTRIES // n, 1), n)
    return largest(jax.lax.map(against_others, numbers, batch_size=size))
