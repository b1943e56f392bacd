"""The native Gaussian kernel against the definition of its entries."""

import jax
import numpy as np
import pytest
import scipy.special
from layouts import layouts
from support import KEY, assert_close, normal

import jaxsketch as js
from jaxsketch.kernels import columns, counter

NATIVE = [name for name in js.kernel_info().available if name not in ("auto", "native", "portable")]


def definition(S, start, n):
    """S[:, start:start + n] in float64, by NumPy and SciPy."""
    m = S.shape[0]
    seeds = counter.threefry(S.seeds, np.stack([counter.words(start + j) for j in range(n)]))
    pairs = np.stack([counter.words(i) for i in range(-(-m // 2))])
    words = counter.threefry(seeds[:, None], pairs[None]).reshape(n, -1)[:, :m]
    return scipy.special.erfinv((words.T >> 7 | 1) * 2.0**-24 - 1) * np.sqrt(2 / m)


def drawn(m):
    return jax.tree.map(np.asarray, js.gaussian(KEY, m, 2**40))


@pytest.mark.parametrize("path", NATIVE)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_entry_is_right_to_rounding_also_in_the_tails(path, dtype):
    S, start = drawn(4096), 2**32 - 50
    expected = definition(S, start, 100)
    assert np.abs(expected).max() * 64 > 4
    with js.use_kernels(path):
        identity = np.eye(100, dtype=dtype)
        found = columns.apply(S._kernel(), (S.seeds,), identity, None, counter.words(start))
    np.testing.assert_allclose(found, expected, rtol=6 * np.finfo(dtype).eps)


@pytest.mark.parametrize("path", NATIVE)
@pytest.mark.parametrize(
    ("m", "n", "k", "dtype"),
    [
        (1, 1, 1, np.float64),
        (7, 2500, 3, np.float32),
        (131, 257, 53, np.float32),
        (2100, 30, 13, np.complex128),
    ],
)
def test_products_at_odd_sizes(path, m, n, k, dtype):
    S, A, Y, start = drawn(m), normal((n, k), dtype), normal((m, k), dtype), counter.words(5)
    matrix, scale, kernel = definition(S, 5, n), normal(n), (S._kernel(), (S.seeds,))
    with js.use_kernels(path):
        for view in layouts(A).values():
            assert_close(columns.apply(*kernel, view, scale, start), (matrix * scale) @ A)
        assert_close(columns.apply_transposed(*kernel, Y, n, start), matrix.T @ Y)
