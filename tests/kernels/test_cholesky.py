import jax
import numpy as np
import pytest
from support import assert_close, normal

import jaxsketch as js
from jaxsketch.kernels.cholesky import inverse_cholesky_or_zeros

PATHS = [name for name in js.kernel_info().available if name not in ("auto", "native")]


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_equals_numpy_and_marks_only_the_indefinite_member(path, dtype):
    batches = []
    for d in (1, 7, 37, 64):
        A = normal((3, 4 * d, d))
        batches.append((A.mT @ A).astype(dtype))
        batches[-1][2, -1, -1] = -1
    with js.use_kernels(path):
        results = jax.jit(lambda all: [jax.vmap(inverse_cholesky_or_zeros)(G) for G in all])(
            batches
        )
    for G, result in zip(batches, map(np.asarray, results), strict=True):
        assert_close(result[:2], np.linalg.inv(np.linalg.cholesky(G[:2].astype(float))))
        assert not result[2].any()


@pytest.mark.parametrize("path", PATHS)
def test_failure_can_be_reported_without_nan(path):
    G = np.diag([1.0, -1.0])
    with js.use_kernels(path), jax.debug_nans():
        for inverse in inverse_cholesky_or_zeros(G), jax.jit(inverse_cholesky_or_zeros)(G):
            np.testing.assert_array_equal(inverse, np.zeros((2, 2)))
