"""The check that the tests of several kernels share."""

import jax
import pytest
from quick import quick_jit
from support import KEY, assert_close, normal

import jaxsketch as js

each_instruction_set = pytest.mark.parametrize("path", js.kernel_info().available[3:])


def check_block(draw, dense, k, dtype, start=0, stop=None):
    """`draw(KEY)` on a scaled block of rows, and its transpose, against the matrix `dense`."""
    dense = dense[:, start:stop]
    A, Y = normal((dense.shape[1], k), dtype), normal((len(dense), k), dtype)
    scale = normal(len(A), seed=1)

    @quick_jit
    def both_ways(key, A, Y, scale):
        S = draw(key)
        result, pull_back = jax.vjp(lambda A: S.apply(A, scale=scale, start=start), A)
        return result, pull_back(Y)[0]

    forward, backward = both_ways(KEY, A, Y, scale)
    assert_close(forward, dense @ (scale[:, None] * A), 50)
    assert_close(backward, scale[:, None] * (dense.T @ Y), 50)
