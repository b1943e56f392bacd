"""CountSketch, the sparse sign sketch and their native kernel."""

import definitions
import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from jax.experimental.sparse import BCOO
from quick import quick_jit
from support import FALSE_ALARM, KEY, assert_close, needs_native, normal

import jaxsketch as js

# (m, n, k, nonzeros, dtype), chosen to reach each order of the kernel with ragged edges.
SHAPES = [
    (5, 9000, 1, 1, np.float32),
    (40, 6001, 7, 3, np.float32),
    (300, 3000, 37, 2, np.float64),
    (2100, 2500, 901, 1, np.float64),
    (50, 7001, 123, 8, np.float32),
    (2000, 2100, 263, 5, np.complex128),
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
            forward, backward = quick_jit(both_ways)(S, A, Y, scale)
        assert_close(forward, dense @ (scale[:, None] * A), 50)
        assert_close(backward, scale[:, None] * (dense.T @ Y), 50)


@pytest.mark.parametrize("path", ["auto", "portable"])
@pytest.mark.parametrize(("m", "nonzeros", "dtype"), [(9, 3, np.float32), (700, 1, np.complex128)])
def test_sparse_operand_and_its_gradient(path, m, nonzeros, dtype):
    n, k, count, start = 4000, 11, 40_000, 2**32 - 1000
    rng = np.random.default_rng(0)
    # Runs within a row, then no order at all. Indices of n or k are BCOO's padding.
    rows, columns = rng.integers(n + 1, size=count), rng.integers(k + 1, size=count)
    rows[: count // 2].sort()
    data, Y, scale = normal(count, dtype), normal((m, k), dtype), normal(n, seed=1)
    S = js.sparse_sign(KEY, m, 2**40, nonzeros=nonzeros)

    @quick_jit
    def both_ways(S, data, indices, Y):
        def product(data):
            return S.apply(BCOO((data, indices), shape=(n, k)), scale=scale, start=start)

        result, pull_back = jax.vjp(product, data)
        return result, pull_back(Y)[0]

    with js.use_kernels(path):
        forward, backward = both_ways(S, data, np.stack([rows, columns], axis=1), Y)
    dense = definitions.sparse_sign(KEY, m, n, start, nonzeros) * scale
    A = scipy.sparse.coo_array((data, (rows, columns)), (n + 1, k + 1)).toarray()[:n, :k]
    assert_close(forward, dense @ A, 50)
    assert_close(backward, np.pad(dense.T @ Y, (0, 1))[rows, columns], 50)


def test_sparse_operand_too_tall_to_be_dense():
    n, rows = 2**31 - 2**20, np.array([5, 2**30, 2**31 - 2**21])
    A = scipy.sparse.coo_array(([1.0, 2.0, 3.0], (rows, [0, 1, 2])), (n, 3))
    expected = [definitions.sparse_sign(KEY, 20, 1, int(row))[:, 0] for row in rows]
    assert_close(js.sparse_sign(KEY, 20, A) @ A, np.transpose(expected) * [1, 2, 3])


def test_rows_of_a_column_are_a_uniform_subset():
    pattern = np.asarray(js.sparse_sign(KEY, 6, 40_000, nonzeros=3).todense()) != 0
    subsets, counts = np.unique(2 ** np.arange(6) @ pattern, return_counts=True)
    assert np.all(np.bitwise_count(subsets) == 3) and len(subsets) == 20
    assert scipy.stats.chisquare(counts).pvalue > FALSE_ALARM


@pytest.mark.parametrize("path", ["auto", "portable"])
def test_long_float32_sums_keep_a_dependency_among_columns(path):
    x = np.random.default_rng(0).integers(2**20, size=(2**21, 2)) / 2**20
    A = np.float32(np.c_[x, x.sum(axis=1)])
    with js.use_kernels(path):
        Y = js.sparse_sign(KEY, 64, A, nonzeros=2) @ A
    Y = np.asarray(Y, float)
    assert np.linalg.norm(Y @ [1, 1, -1]) < 10 * np.finfo(np.float32).eps * np.linalg.norm(Y)


def test_nonzeros_is_checked_and_limited_to_m():
    assert js.sparse_sign(KEY, 3, 10).nonzeros == 3
    with pytest.raises(ValueError, match="nonzeros must be at least 1"):
        js.sparse_sign(KEY, 3, 10, nonzeros=0)
