"""The solvers under JAX's debugging switches, and exported."""

import jax
import numpy as np
import pytest
from quick import quick_jit
from support import KEY, assert_close, normal

import jaxsketch as js

A, b = normal((600, 3)), normal(600, seed=1)
DEPENDENT = A * [1, 1, 0]


@pytest.mark.parametrize("solve", [js.lstsq, js.sketched_lstsq])
@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_valid_input_makes_no_nan(solve, traced):
    # Without jit, vmap is what keeps the work in JAX, where every step is checked.
    run = jax.vmap(solve, (None, None, 1)) if traced else solve
    with jax.debug_nans(True), jax.disable_jit():
        for matrix, target in ((A, b), (DEPENDENT, b), (A, 0 * b), (0 * A, b), (A.T, b[:3])):
            assert np.all(run(KEY, matrix, target[:, None]).ok)


@pytest.mark.parametrize("name", ["lstsq", "leverage_scores"])
def test_the_gradient_of_an_exported_function_stays_portable(name):
    tall, target = normal((1100, 3)), normal(1100, seed=1)

    def function(A):
        return js.lstsq(KEY, A, target).x[0] if name == "lstsq" else js.leverage_scores(A)[0]

    with js.use_kernels("portable"):
        exported = jax.export.export(jax.jit(function))(tall)
    direction = normal(tall.shape, seed=2)
    slope = (function(tall + 1e-6 * direction) - function(tall - 1e-6 * direction)) / 2e-6
    assert_close(np.sum(quick_jit(jax.grad(exported.call))(tall) * direction), slope, 1e10)


@pytest.mark.parametrize("solve", [js.lstsq, js.sketched_lstsq])
@pytest.mark.parametrize("rows", [8, 600])
@pytest.mark.parametrize("wide", [False, True])
def test_a_row_of_weight_zero_is_left_out(solve, rows, wide):
    matrix, target = (
        (A[:rows].T.copy(), b[:3].copy()) if wide else (A[:rows].copy(), b[:rows].copy())
    )
    weights = np.where(np.arange(len(matrix)) == 1, 0.0, 2.0)
    expected = solve(KEY, matrix, target, weights=weights)
    matrix[1, 0], target[1] = np.nan, np.inf
    fit = solve(KEY, matrix, target, weights=weights)
    assert fit.ok
    assert_close(fit.x, expected.x)
    np.testing.assert_allclose(fit.residual_norm, expected.residual_norm, atol=1e-12)
