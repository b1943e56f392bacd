"""Sums over many rows keep their digits in float32, and their derivatives."""

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from quick import quick_jit
from support import assert_close, normal

from jaxsketch.kernels.long_sums import adjoint_product, gram_matrix


def test_similar_terms_do_not_stall():
    A = np.float32(1.1 + 0.1 * (np.arange(2**18)[:, None] % [2, 3] == 0))
    exact = np.float64(A).T @ np.float64(A)
    sparse = BCOO((A.ravel(), np.indices(A.shape).reshape(2, -1).T), shape=A.shape)
    assert_close(quick_jit(gram_matrix)(A), exact, 100)
    for operand in (A, sparse):
        assert_close(quick_jit(adjoint_product)(operand, A[:, :1]), exact[:, :1], 100)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_values_and_derivatives_are_those_of_the_plain_products(dtype, strict):
    A, Y = normal((1100, 3), dtype), normal((1100, 2), dtype, seed=1)

    def with_gradients(products):
        def evaluate(A, Y):
            values, pull = jax.vjp(products, A, Y)
            return values, pull(values)

        return jax.tree.leaves(quick_jit(evaluate)(A, Y))

    actual = with_gradients(lambda A, Y: (gram_matrix(A), adjoint_product(A, Y)))
    expected = with_gradients(lambda A, Y: (A.conj().T @ A, A.conj().T @ Y))
    for pair in zip(actual, expected, strict=True):
        assert_close(*pair)
