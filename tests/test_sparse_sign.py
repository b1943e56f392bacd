"""CountSketch, the sparse sign sketch and their native kernel."""

import definitions
import jax
import numpy as np
import pytest
import scipy.sparse
from support import KEY, assert_close, needs_native, normal

import jaxsketch as js

# (m, n, k, nonzeros, dtype), chosen to reach each order of the kernel with ragged edges.
SHAPES = [
    (5, 9000, 1, 1, np.float32),
    (40, 6001, 7, 3, np.float32),
    (300, 3000, 37, 2, np.float64),
    (2100, 2500, 261, 1, np.float64),
    (50, 7001, 123, 8, np.float32),
    (900, 5000, 35, 5, np.complex128),
    (9, 1100, 9, 9, np.float64),
]


@needs_native
@pytest.mark.parametrize("path", js.kernel_info().available[3:])
def test_every_order_of_the_native_kernel_across_the_32_bit_boundary(path):
    start = 2**32 - 1000
    for m, n, k, nonzeros, dtype in SHAPES:
        S = js.sparse_sign(KEY, m, 2**40, nonzeros=nonzeros)
        dense = scipy.sparse.csr_array(definitions.sparse_sign(KEY, m, n, start, nonzeros))
        A, Y, scale = normal((n, k), dtype), normal((m, k), dtype), normal(n, seed=1)

        def both_ways(S, A, Y, scale):
            result, pull_back = jax.vjp(lambda A: S.apply(A, scale=scale, start=start), A)
            return result, pull_back(Y)[0]

        with js.use_kernels(path):
            forward, backward = jax.jit(both_ways)(S, A, Y, scale)
        assert_close(forward, dense @ (scale[:, None] * A), 50)
        assert_close(backward, scale[:, None] * (dense.T @ Y), 50)
