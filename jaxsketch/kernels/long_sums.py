"""Products that sum over all the rows of a matrix. They and their tangents are accurate for any n.

XLA adds the terms of a narrow product one by one, even if it is written as `sum(a * b)`. Over a
million similar rows in float32, that can lose all but two digits.
"""

from typing import Any

import jax
import numpy as np

from jaxsketch._core.arithmetic import adjoint, dot
from jaxsketch._core.arrays import Array, namespace
from jaxsketch.kernels import normal

# The kernels add this many terms plainly too, so shorter sums would gain nothing.
_PLAIN_ROWS = 1024


def adjoint_product(A: Array, Y: Array) -> Array:
    """AᴴY, for matrices of one dtype, with derivatives."""
    if len(A) <= _PLAIN_ROWS or 0 in A.shape + Y.shape:
        return adjoint(dot(adjoint(Y), A))
    return normal.dense_product(A, Y)


def gram_matrix(X: Array) -> Array:
    """XᴴX, with derivatives."""
    if len(X) <= _PLAIN_ROWS or X.size == 0:
        return dot(adjoint(X), X)
    return normal.gram(X, None) if namespace(X) is np else _blocked_gram(X)


@jax.custom_jvp
def _blocked_gram(X: Array) -> Array:
    return normal.gram(X, None)


@_blocked_gram.defjvp
def _gram_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    half = adjoint_product(primals[0], tangents[0])
    return _blocked_gram(*primals), half + adjoint(half)
