"""Differentiable products that sum over all the rows of a matrix, and stay accurate for any n.

XLA adds the terms of a narrow product one by one: over a million similar rows in float32, that
loses all but two digits. Values here come from the blocked kernels, derivatives from XLA.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.sparse import BCOO

from jaxsketch._linalg import adjoint, dot
from jaxsketch._operands import Operand, Product
from jaxsketch.kernels import normal

# The kernels add this many terms plainly too, so shorter sums would gain nothing.
_PLAIN_ROWS = 1024


def gram_matrix(X: Array) -> Array:
    """XᴴX."""
    return dot(adjoint(X), X) if len(X) <= _PLAIN_ROWS or X.size == 0 else _blocked_gram(X)


@jax.custom_jvp
def _blocked_gram(X: Array) -> Array:
    return normal.gram(X, None)


@_blocked_gram.defjvp
def _gram_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    half = dot(adjoint(primals[0]), tangents[0])
    return _blocked_gram(*primals), half + adjoint(half)


def adjoint_product(A: Operand, Y: Array) -> Array:
    """AᴴY, for a matrix Y of A's dtype."""
    if len(Y) <= _PLAIN_ROWS or 0 in A.shape + Y.shape or isinstance(A, Product):
        return _plain_product(A, Y)
    # The sparse kernel is written in JAX, so it has derivatives of its own.
    return _residual_at_zero(A, Y) if isinstance(A, BCOO) else _blocked_product(A, Y)


def _plain_product(A: Operand, Y: Array) -> Array:
    return adjoint(dot(adjoint(Y), A) if isinstance(A, jax.Array) else adjoint(Y) @ A)


def _residual_at_zero(A: Operand, Y: Array) -> Array:
    return normal.normal_residual(A, jnp.zeros((A.shape[1], Y.shape[1]), Y.dtype), Y, None)[0]


_blocked_product = jax.custom_jvp(_residual_at_zero)


@_blocked_product.defjvp
def _product_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _blocked_product(*primals), jax.jvp(_plain_product, primals, tangents)[1]
