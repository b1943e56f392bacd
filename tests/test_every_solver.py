"""Each solver once, against NumPy. CI repeats this on the newest JAX and on the portable path."""

import jax
import numpy as np
import pytest
from calls import CALLS, SOLVERS, D, M, N
from support import KEY, assert_close, normal

A = normal((N, D)) * np.array([1, 1, 1, 30])
b = A @ np.arange(1.0, D + 1) + 0.01 * normal(N, seed=1)
EXACT = np.linalg.lstsq(A, b)[0]


def run(name):
    return jax.jit(lambda key, A, b: CALLS[name](key, A, b, M))(KEY, A, b)


@pytest.mark.parametrize("name", SOLVERS)
def test_solver(name):
    fit = run(name)
    assert fit.ok
    assert np.all(np.abs(fit.x - EXACT) <= np.maximum(fit.error_bound, 1e-12))
    assert fit.error_bound.max() < (1e-10 if fit.exact else 0.02)


def test_newton_step_nearly_solves_least_squares():
    # The excess loss shrinks by about d/m = 0.02.
    assert np.linalg.norm(A @ run("sketched_newton") - b) ** 2 < 0.2 * b @ b


def test_randomized_svd():
    assert_close(run("randomized_svd").s, np.linalg.svdvals(A)[:1], 1e6)


def test_deviations_are_those_of_a_good_sketch():
    # A Gaussian sketch exceeds this with probability below 1e-5.
    deviations = run("linf_deviations")
    assert np.all((deviations > 0) & (deviations < 5 * np.sqrt(D / (M - D))))
