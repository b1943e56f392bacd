"""Products that sum over all the rows of a matrix. They and their tangents are accurate for any n.

XLA adds the terms of a narrow product one by one, even if it is written as `sum(a * b)`. Over a
million similar rows in float32, that can lose all but two digits.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.sparse import BCOO

from jaxsketch._core.arithmetic import abs2, adjoint, dot
from jaxsketch._operands import Operand, densify, multiply, scale_rows
from jaxsketch.kernels import normal

# The kernels add this many terms plainly too, so shorter sums would gain nothing.
_PLAIN_ROWS = 1024
# The terms of a sparse column are summed in separate bins of about this many.
_BIN_TERMS = 128


def normal_residual(
    A: Operand, X: Array, B: Array | None, weights: Array | None
) -> tuple[Array, Array]:
    """AᴴW(B - AX), and the weighted sum of squares of each column of B - AX.

    Args:
        A: Shape (n, d), of X's precision. It may be real where X is complex.
        X: Shape (d, r).
        B: Shape (n, r) and X's dtype, or `None` for zeros.
        weights: The real diagonal of W, or `None` for ones.
    """
    if not isinstance(A, jax.Array):
        return plain_normal_residual(A, X, B, weights)
    return normal.dense_residual(A, X, B, weights)


def plain_normal_residual(
    A: Operand, X: Array, B: Array | None, weights: Array | None
) -> tuple[Array, Array]:
    """`normal_residual` in two reads of A, by operations that JAX can differentiate."""
    A = A.astype(X.dtype)
    image = _sparse_product(A, X) if isinstance(A, BCOO) else multiply(A, X)
    residuals = -image if B is None else B - image
    weighted = scale_rows(residuals, weights)
    squares = abs2(residuals) if weights is None else (weighted * residuals.conj()).real
    A = A if isinstance(A, BCOO) else densify("A", A)
    ones = jnp.ones((len(squares), 1), squares.dtype)
    return adjoint_product(A, weighted), adjoint_product(squares, ones)[:, 0]


def adjoint_product(A: Operand, Y: Array) -> Array:
    """AᴴY, for a matrix Y of A's dtype, with derivatives."""
    is_empty = 0 in A.shape + Y.shape
    if isinstance(A, BCOO) and not is_empty:
        return _sparse_adjoint_product(A, Y)
    if not isinstance(A, jax.Array):
        return adjoint(adjoint(Y) @ A)
    if len(A) <= _PLAIN_ROWS or is_empty:
        return adjoint(dot(adjoint(Y), A))
    return normal.dense_product(A, Y)


def gram_matrix(X: Array) -> Array:
    """XᴴX, with derivatives."""
    return dot(adjoint(X), X) if len(X) <= _PLAIN_ROWS or X.size == 0 else _blocked_gram(X)


@jax.custom_jvp
def _blocked_gram(X: Array) -> Array:
    return normal.gram(X, None)


@_blocked_gram.defjvp
def _gram_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    half = adjoint_product(primals[0], tangents[0])
    return _blocked_gram(*primals), half + adjoint(half)


def _sparse_product(A: BCOO, X: Array) -> Array:
    rows, columns = A.indices.T
    terms = A.data[:, None] * X.at[columns].get(mode="fill", fill_value=0)
    return jnp.zeros((A.shape[0], X.shape[1]), X.dtype).at[rows].add(terms, mode="drop")


def _sparse_adjoint_product(A: BCOO, Y: Array) -> Array:
    (n, d), (rows, columns) = A.shape, A.indices.astype(jnp.int32).T
    # A scatter adds its terms one by one, which stalls in float32 on a long column.
    bins = max(min(n // _BIN_TERMS, A.nse // d), 1)
    terms = A.data.conj()[:, None] * Y.at[rows].get(mode="fill", fill_value=0)
    sums = jnp.zeros((bins, d, Y.shape[1]), Y.dtype)
    return jnp.sum(sums.at[rows // -(-n // bins), columns].add(terms, mode="drop"), axis=0)
