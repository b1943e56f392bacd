"""The applications and streams agree with the tools around them: JAX's NaN checker, and lineax."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, needs_native, normal

import jaxsketch as js

N, D, M = 257, 4, 24
A = normal((N, D))
# With a column of zeros, a repeated one and a row of zeros.
SINGULAR = A[:, [0, 1, 1, 3]] * [1, 1, 1, 0] * (np.arange(N) > 0)[:, None]


def streamed(A, b):
    first = js.streaming.update(js.streaming.init(KEY, 2**40, D, m=M), A[:2], b[:2])
    return js.streaming.solve(
        js.streaming.update(first, A[2:], b[2:], weights=np.arange(N - 2) % 2)
    )


def estimates(A, b):
    fit = js.sketched_lstsq(KEY, A, b, m=M)
    js.leave_one_out_loss(fit), js.top_k(fit, 1)
    js.classify(js.sketched_classifier(KEY, A, b > 0, 2, m=M), A[:3])
    js.sketched_covariance(KEY, A, m=M)
    return js.sketched_inverse_covariance(KEY, A, m=M)


@needs_native
@pytest.mark.parametrize("call", [streamed, estimates])
def test_valid_input_makes_no_nan_on_the_way(call):
    with jax.debug_nans(True), jax.disable_jit():
        for matrix, b in (A, A[:, 0] + normal(N, seed=1)), (SINGULAR, np.zeros(N)):
            assert call(matrix, b).ok


@pytest.mark.slow
def test_the_lasso_makes_no_nan_where_its_steps_are_zero():
    with jax.debug_nans(True), jax.disable_jit():
        assert js.sketched_lasso(KEY, SINGULAR, np.zeros(N), m=M, penalty=0.0, refine=True).ok


@pytest.mark.slow
def test_lineax_gets_each_leaf_in_its_own_dtype():
    lineax = pytest.importorskip("lineax")
    from jaxsketch.lineax import SketchedLeastSquares

    x = {"narrow": jnp.array([1.0], np.float32), "wide": jnp.array([2.0, 3.0, 4.0])}
    operator = lineax.FunctionLinearOperator(
        lambda x: A[:, :1] @ x["narrow"] + A[:, 1:] @ x["wide"], jax.eval_shape(lambda: x)
    )
    found = lineax.linear_solve(operator, operator.mv(x), SketchedLeastSquares(KEY)).value
    for name, leaf in x.items():
        assert found[name].dtype == leaf.dtype
        np.testing.assert_allclose(found[name], leaf, rtol=1e-5)
