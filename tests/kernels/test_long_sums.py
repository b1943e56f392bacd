"""Sums over many rows keep their digits in float32, and their derivatives."""

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from quick import quick_jit
from support import assert_close, normal

from jaxsketch.kernels.long_sums import adjoint_product, gram_matrix
from jaxsketch.operators.conversion import as_operand

pytestmark = pytest.mark.optimized

# A block of 1,024 equal terms is added plainly, which can err by this many epsilons.
BLOCK_ERROR = 256


def test_similar_terms_do_not_stall():
    A = np.float32(1.1 + 0.1 * (np.arange(2**18)[:, None] % [2, 3] == 0))
    exact = np.float64(A).T @ np.float64(A)
    sparse = BCOO((A.ravel(), np.indices(A.shape).reshape(2, -1).T), shape=A.shape)
    assert_close(quick_jit(gram_matrix)(A), exact, 100)
    assert_close(quick_jit(adjoint_product)(A, A[:, :1]), exact[:, :1], 100)
    for operand in (A, sparse):
        sums, squares = jax.jit(lambda A, *rest: as_operand("A", A)._normal_residual(*rest))(
            operand, np.zeros((2, 1), A.dtype), A[:, :1], A[:, 1]
        )
        assert_close(sums, np.float64(A).T @ np.float64(A[:, :1] * A[:, 1:]), 100)
        assert_close(squares, np.float64(A[:, 1]) @ np.float64(A[:, :1]) ** 2, 100)


@pytest.mark.parametrize("columns", [1, 2, 16])
def test_tangents_do_not_stall(columns):
    A = np.full((2**18, columns), 0.1, np.float32)
    twice = 2 * np.float64(A).T @ np.float64(A)

    def products(A):
        return gram_matrix(A), adjoint_product(A, A[:, :1])

    square, column = jax.jit(lambda A: jax.jvp(products, (A,), (A,))[1])(A)
    assert_close(square, twice, BLOCK_ERROR)
    assert_close(column, twice[:, :1], BLOCK_ERROR)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_values_and_derivatives_are_those_of_the_plain_products(dtype, strict):
    A, Y = normal((1100, 3), dtype), normal((2, 1100, 2), dtype, seed=1)

    def with_gradients(products):
        def first_order(A, Y):
            # Both members of the batch share A.
            values, pull = jax.vjp(jax.vmap(products, (None, 0)), A, Y)
            return values, pull(values)

        def evaluate(A, Y):
            return jax.jvp(first_order, (A, Y), (A[::-1], Y[::-1]))

        return jax.tree.leaves(quick_jit(evaluate)(A, Y))

    actual = with_gradients(lambda A, Y: (gram_matrix(A), adjoint_product(A, Y)))
    expected = with_gradients(lambda A, Y: (A.conj().T @ A, A.conj().T @ Y))
    for pair in zip(actual, expected, strict=True):
        assert_close(*pair)


def test_the_gradient_in_a_shared_matrix_is_not_formed_for_each_member():
    A, Y = normal((2000, 50)), normal((40, 2000, 1), seed=1)
    gradient = jax.grad(lambda A, Y: (jax.vmap(adjoint_product, (None, 0))(A, Y) ** 2).sum())
    memory = jax.jit(gradient).lower(A, Y).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 4 * A.nbytes
