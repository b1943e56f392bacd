"""The product with a dense matrix of signs."""

import jax
import numpy as np
import pytest
from blocks import each_instruction_set
from quick import quick_jit
from support import assert_close, needs_native, normal

import jaxsketch as js
from jaxsketch.kernels import counter
from jaxsketch.kernels.primitive import bind
from jaxsketch.kernels.short_tensor import _signed_grid_p
from jaxsketch.kernels.signs import signed_sums


@each_instruction_set
@pytest.mark.parametrize(
    ("n", "m", "k", "dtype"), [(83, 4200, 19, np.float32), (203, 70, 5, np.complex128)]
)
def test_batches_with_own_and_shared_signs(path, n, m, k, dtype):
    x, negative = normal((2, 3, n, k), dtype), normal((2, n, m), seed=1) < 0
    with js.use_kernels(path):
        result = quick_jit(jax.vmap(jax.vmap(signed_sums, (0, None))))(x, negative)
    assert_close(result, np.where(negative, -1.0, 1.0).mT[:, None] @ x, 10)


@needs_native
@each_instruction_set
@pytest.mark.parametrize(
    ("sizes", "m", "k", "dtype"),
    [((9, 43), 8300, 19, np.float32), ((83, 6), 300, 5, np.complex128), ((2, 7), 3, 1, np.float64)],
)
def test_a_block_of_a_grid_leaves_out_rows_of_scale_zero(path, sizes, m, k, dtype):
    outer, inner = (normal((size, m), seed=size) < 0 for size in sizes)
    S = np.where(outer[:, None] ^ inner, -1.0, 1.0).reshape(-1, m)[8:-1].T / m**0.5
    x, scale = (
        normal((S.shape[1], k), dtype),
        np.arange(S.shape[1], dtype=np.finfo(dtype).dtype) % 3,
    )
    expected, x[::3] = S * scale @ x, np.nan
    operands = x, scale, np.asarray(counter.words(8)), outer.view(np.uint8), inner.view(np.uint8)
    with js.use_kernels(path):
        assert_close(bind(_signed_grid_p, *operands), expected, 10)
