"""Products that sum over all the rows of a matrix. They and their tangents are accurate for any n.

XLA adds the terms of a narrow product one by one, even if it is written as `sum(a * b)`. Over a
million similar rows in float32, that can lose all but two digits.
"""

import functools
from typing import Any

import jax
import numpy as np

from jaxsketch._core.arithmetic import adjoint
from jaxsketch._core.arrays import Array, namespace
from jaxsketch.kernels import backend, normal
from jaxsketch.kernels.products import multiply

# The kernels add this many terms plainly too, so shorter sums would gain nothing.
_PLAIN_ROWS = 1024


def adjoint_product(A: Array, Y: Array) -> Array:
    """AᴴY, for matrices of one dtype, with derivatives."""
    if len(A) <= _PLAIN_ROWS or 0 in A.shape + Y.shape:
        return adjoint(multiply(adjoint(Y), A))
    return normal.dense_product(A, Y)


def gram_matrix(X: Array) -> Array:
    """XᴴX, with derivatives."""
    if len(X) <= _PLAIN_ROWS or X.size == 0:
        return multiply(adjoint(X), X)
    if namespace(X) is np:
        return normal.gram(X, None)
    return _blocked_gram(backend.instruction_set() or "portable", X)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _blocked_gram(kernels: str, X: Array) -> Array:
    with backend.use_kernels(kernels):
        return normal.gram(X, None)


@_blocked_gram.defjvp
def _gram_derivative(kernels: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    with backend.use_kernels(kernels):  # JAX may ask for this long after tracing the value.
        half = adjoint_product(primals[0], tangents[0])
    return _blocked_gram(kernels, *primals), half + adjoint(half)
