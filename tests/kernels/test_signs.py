"""The product with a dense matrix of signs."""

import jax
import numpy as np
import pytest
from blocks import each_instruction_set
from quick import quick_jit
from support import assert_close, normal

import jaxsketch as js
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
