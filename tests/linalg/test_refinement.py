"""States of the refinement that no public call can be steered into."""

import numpy as np
from lstsq_cases import D, conditioned, householder
from support import normal

from jaxsketch.linalg.cholesky_qr import factorize_gram
from jaxsketch.linalg.normal_equations import NormalEquations
from jaxsketch.operators.dense import Dense
from jaxsketch.solvers.iterative.backward_error import karlson_walden
from jaxsketch.solvers.iterative.tall_refinement import refine_tall


def test_right_hand_sides_that_share_a_factorisation_keep_their_own_estimates():
    A, b = conditioned(1e3, 1)
    A /= np.linalg.norm(A, axis=0)
    X = normal((D, 40))
    B = A @ X + np.outer(b, np.geomspace(1e-6, 10, 40))
    target, residuals = np.linalg.norm(B, axis=0), B - A @ X
    system = NormalEquations(Dense(A), None, None, factorize_gram(A.T @ A, np.ones(D), None))
    estimate = karlson_walden(system, system.evaluate(X, B, target))[0]

    _, s, Vh = np.linalg.svd(A, full_matrices=False)
    squared_size = target**2 + D * np.sum(X**2, axis=0)
    damping = s[:, None] ** 2 * squared_size + D * np.sum(residuals**2, axis=0)
    ratio = estimate / np.linalg.norm(Vh @ A.T @ residuals / damping**0.5, axis=0)
    assert np.all(ratio > 1 - 1e-6) and np.all(ratio < 1.5**0.5)


def test_conjugate_gradients_take_over_from_plain_steps_that_diverge():
    A, b = conditioned(10, 1)
    # Far too small, so that a plain step overshoots.
    factor = factorize_gram(A[:200].T @ A[:200], np.ones(D), None)
    system, target = NormalEquations(Dense(A), None, None, factor), np.linalg.norm(b)[None]
    x = refine_tall(system, b[:, None], target, np.zeros((D, 1)), None, np.True_).point.x[:, 0]
    np.testing.assert_allclose(x, householder(A, b), rtol=0, atol=1e-13)
