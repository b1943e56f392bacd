"""Gradients at equal singular values, where an SVD has none, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import CALLS, D, M, N
from quick import quick_jit
from support import KEY, normal

import jaxsketch as js

OUTPUTS = {
    **{
        name: lambda A, b, name=name: CALLS[name](KEY, A, b, M).x
        for name in ("sketched_lstsq", "lstsq", "preconditioner", "sketched_lasso", "streaming")
    },
    "no sketch": lambda A, b: js.sketched_lstsq(KEY, A, b, m=N).x,
    "inverse covariance": lambda A, b: js.sketched_inverse_covariance(KEY, A, m=N).value @ b[:D],
    "pseudoinverse": lambda A, b: js.sketched_pinv(KEY, A, m=N).value @ b,
    "leverage_scores": lambda A, b: js.leverage_scores(A) * b,
    # The other deviations divide by ‖A†‖, which itself has a kink here.
    "excess_losses": lambda A, b: js.montecarlo.excess_losses(KEY, A, b, M, 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OUTPUTS)
def test_orthonormal_columns_and_mapped_right_hand_sides(name):
    def loss(A, B):
        return jnp.sum(jnp.sin(jax.vmap(OUTPUTS[name], (None, 0))(A, B)))

    evaluate = quick_jit(jax.value_and_grad(loss, (0, 1)))
    A, B = np.linalg.qr(normal((N, D)))[0], normal((3, N), seed=1)
    dA, dB, step = normal(A.shape, seed=2) / N**0.5, normal(B.shape, seed=3), 1e-5
    above, below = (evaluate(A + t * dA, B + t * dB)[0] for t in (step, -step))
    in_A, in_B = evaluate(A, B)[1]
    slope = np.sum(in_A * dA) + np.sum(in_B * dB)
    np.testing.assert_allclose(slope, (above - below) / (2 * step), rtol=1e-5, equal_nan=False)
