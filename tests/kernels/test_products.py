import numpy as np
import pytest
from layouts import layouts
from support import assert_close, normal

from jaxsketch.kernels.products import multiply


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
@pytest.mark.parametrize(
    ("n", "inner", "k"),
    [(1, 2100, 131), (3, 700, 131), (2101, 131, 1), (30_001, 3, 3), (99, 257, 29)],
)
def test_equals_numpy_in_every_layout(n, inner, k, dtype):
    a, b = normal((n, inner), dtype), normal((inner, k), dtype, 1)
    expected = a.astype(complex) @ b
    for left, right in zip(layouts(a).values(), layouts(b).values(), strict=True):
        assert_close(multiply(left, right), expected)
    assert multiply(a, b).dtype == dtype


@pytest.mark.parametrize("order", [13, 128, 271])
def test_a_triangle_and_its_near_misses(order):
    a, b = normal((2000, order)), np.triu(normal((order, order), seed=1))
    almost = b.copy()
    almost[-1, 0] = 1
    for right in b, b.copy("F"), b.T, almost:
        assert_close(multiply(a, right), a @ right)


def test_zeros_do_not_hide_nan():
    a, b = normal((100, 200)), np.triu(normal((200, 200)), 1)
    a[7, -1] = np.nan
    for right in b, b + np.eye(200):
        assert np.isnan(multiply(a, right)[7]).any()
