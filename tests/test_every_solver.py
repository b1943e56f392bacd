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
    # The share of the loss that is left is about χ²(d) / m, whose mean is 0.02. The line search
    # can only lower it, and the mean of 64 steps has a standard error of 0.0018.
    step = jax.jit(jax.vmap(lambda key: CALLS["sketched_newton"](key, A, b, M)))
    shares = np.linalg.norm(step(jax.random.split(KEY, 64)) @ A.T - b, axis=1) ** 2 / (b @ b)
    assert 0.005 < shares.mean() < D / M + 4 * 0.0018


def test_randomized_svd():
    assert_close(run("randomized_svd").s, np.linalg.svdvals(A)[:1], 1e6)


def test_deviations_are_those_of_a_good_sketch():
    # A Gaussian sketch exceeds this with probability below 1e-5.
    deviations = run("linf_deviations")
    assert np.all((deviations > 0) & (deviations < 5 * np.sqrt(D / (M - D))))
