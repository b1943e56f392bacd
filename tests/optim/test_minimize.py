"""`minimize` and `nonlinear_lstsq`: their answers, statuses and derivatives."""

import jax
import jax.numpy as jnp
import nist_nonlinear
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from newton_problems import CURVATURE, DATA, L2, LOSS, W0, X, Y, minimiser, objective
from quick import quick_jit
from support import KEY, data_file, normal

import jaxsketch as js
from jaxsketch import Status


def logistic(inputs=X, targets=Y, l2=L2, w=W0, **options):
    return js.minimize(
        KEY, objective, w, CURVATURE, inputs=inputs, targets=targets, l2=l2, **options
    )


def poisson(log_rate, counts):
    return jnp.exp(log_rate) - counts * log_rate


def poisson_objective(w, inputs, targets):
    return poisson(inputs @ w, targets).mean()


def decay(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) - y


T = np.linspace(0, 4, 50)
SIGNAL = 3 * np.exp(-2 * T) + 0.1 * normal(50)


def test_it_reaches_the_accuracy_of_the_gradient():
    fit = logistic()
    assert fit.ok and fit.steps < 10 and "status=OK" in repr(fit)
    np.testing.assert_allclose(fit.params, minimiser(), rtol=1e-10)
    np.testing.assert_allclose(fit.value, objective(minimiser(), X, Y), rtol=1e-14)


@pytest.mark.parametrize(
    "curvature", [CURVATURE, js.gauss_newton_curvature(lambda w, x: x @ w, LOSS)]
)
def test_the_units_of_the_objective_change_nothing(curvature):
    def scaled(w, inputs, targets, units):
        return units * objective(w, inputs, targets)

    # A factor of len(Y) makes the mean a sum.
    factors = 1.0, 1e-30, 1e-9, float(len(Y)), 1e30
    fits = [js.minimize(KEY, scaled, W0, curvature, units=units, **DATA) for units in factors]
    for units, fit in zip(factors, fits, strict=True):
        assert fit.ok and fit.steps == fits[0].steps
        np.testing.assert_allclose(fit.params, minimiser(), rtol=1e-10)
        np.testing.assert_allclose(fit.value, units * objective(minimiser(), X, Y), rtol=1e-14)


def test_a_penalty_in_the_objective_needs_no_damping():
    # Without its curvature, the steps would be hundreds of times too long.
    fit = logistic(X / 100, l2=0.1)
    assert fit.ok and fit.steps <= 4
    np.testing.assert_allclose(fit.params, minimiser(X / 100, l2=0.1), rtol=1e-9)


def test_frames_and_lists_are_taken_and_misaligned_labels_get_a_warning():
    with pytest.warns(UserWarning, match="index labels"):
        fit = logistic(pd.DataFrame(X), pd.Series(Y, np.arange(len(Y))[::-1]), w=[0] * 6)
    np.testing.assert_allclose(fit.params, minimiser(), rtol=1e-10)


def test_columns_in_any_units_unused_and_repeated_ones():
    scales = 10.0 ** np.array([-6, 6, 0, 3, -3, 0])
    np.testing.assert_allclose(logistic(X * scales, l2=0.0).params * scales, minimiser(l2=0), 1e-9)
    A = np.column_stack([X[:, :4], 0 * Y, 1e5 * X[:, 0]])
    fit = logistic(A, l2=0.0, w=np.array([0, 0, 0, 0, 7.0, 0]))
    assert fit.ok and fit.params[4] == 7
    np.testing.assert_allclose(A @ fit.params, X[:, :4] @ minimiser(X[:, :4], l2=0), atol=1e-8)


def test_the_status_names_the_cause():
    rare = np.column_stack([X[:, :5], (np.arange(len(Y)) < 20) & (Y > 0)])
    spoilt = np.where(np.max(X) == X, np.nan, X)
    assert logistic(targets=1.0 * (X[:, 0] > 0), l2=0.0).status == Status.UNBOUNDED
    assert logistic(rare, l2=0.0).status == Status.UNBOUNDED
    assert logistic(targets=1.0 * (X[:, 0] > 0), l2=1e-8).ok
    assert logistic(spoilt).status == logistic(w=W0 + np.nan).status == Status.NON_FINITE
    assert logistic(max_steps=2).status == logistic(max_steps=0).status == Status.NOT_CONVERGED
    assert logistic(0 * X, l2=0.0).ok


def test_a_gradient_that_disagrees_with_the_values_stalls():
    def wrong(w):
        return jnp.sum(2 * jax.lax.stop_gradient(w**2) - w**2)

    fit = quick_jit(lambda: js.minimize(KEY, wrong, np.ones(2), lambda w: np.eye(2)))()
    assert fit.status == Status.STALLED and np.all(fit.params == 1)


@pytest.mark.parametrize("x64", [False, True])
def test_poisson_regression_from_far_starts(x64):
    u = np.random.default_rng(0).uniform(size=3000)
    A, counts = np.column_stack([np.ones_like(u), 1e5 * u]), np.exp(1 + 2 * u)
    curvature = js.linear_curvature(poisson)
    with jax.enable_x64(x64):
        solve = quick_jit(
            lambda w, **data: js.minimize(KEY, poisson_objective, w, curvature, **data)
        )
        for start in ([0, 0], [60, 0], [-80, 0], [0, -1e-3], [30, 3e-4], [-1e4, 0]):
            fit = solve(np.array(start, float), inputs=A, targets=counts)
            assert fit.ok
            np.testing.assert_allclose(fit.params, [1, 2e-5], rtol=1e-9 if x64 else 1e-4)
        assert solve(np.array([0, 1.0]), inputs=A, targets=counts).status == Status.NON_FINITE


def test_float32_tells_timestamps_from_dependent_columns():
    def squares(w, inputs, targets):
        return optax.l2_loss(inputs @ w, targets).mean()

    u, curvature = np.linspace(0, 1, 3000), js.linear_curvature(optax.l2_loss)
    with jax.enable_x64(False):
        solve = quick_jit(
            lambda A: js.minimize(KEY, squares, W0[:2], curvature, inputs=A, targets=10 + 5 * u)
        )
        assert solve(np.column_stack([1 + 0 * u, 1.7e9 + 3600 * u])).status == Status.STALLED
        assert solve(np.column_stack([u, 3 * u])).ok


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_rows_of_weight_zero_are_left_out_and_negative_ones_reported(kind):
    def weighted(w, inputs, targets, weights):
        return jnp.mean(weights * LOSS(inputs @ w, targets))

    used = np.arange(len(Y)) % 3 > 0
    data = {
        "inputs": kind(np.where(used[:, None], X, np.nan)),
        "targets": np.where(used, Y, np.inf),
    }
    solve = quick_jit(
        lambda weights: js.minimize(KEY, weighted, W0, CURVATURE, weights=weights, **data)
    )
    np.testing.assert_allclose(solve(1.0 * used).params, minimiser(X[used], Y[used], 0), rtol=1e-9)
    assert solve(used * np.sign(X[:, 0] + 5)).status == Status.NEGATIVE_WEIGHT


@pytest.mark.slow
def test_vmap_and_derivatives_in_the_data_and_in_what_the_objective_closes_over():
    def total(l2, inputs):
        def closure(w, inputs, targets):
            return objective(w, inputs, targets, l2)

        fit = js.minimize(KEY, closure, W0, CURVATURE, inputs=inputs, targets=Y, m=96)
        return fit.params.sum() + fit.value

    def expected(l2, inputs):
        w = minimiser(inputs, l2=l2)
        return w.sum() + objective(w, inputs, Y, l2)

    penalties, E, h = np.array([1e-3, 1e-1]), normal(X.shape, seed=3), 1e-7
    found = quick_jit(jax.vmap(jax.grad(total, (0, 1)), (0, None)))(penalties, X)
    for l2, in_l2, in_inputs in zip(penalties, *found, strict=True):
        differences = [
            expected(l2 + h, X) - expected(l2 - h, X),
            expected(l2, X + h * E) - expected(l2, X - h * E),
        ]
        np.testing.assert_allclose(
            [in_l2, np.sum(in_inputs * E)], np.array(differences) / (2 * h), 1e-5
        )


def test_derivatives_of_a_fit_use_the_true_hessian():
    solve = quick_jit(
        lambda y, dy: jax.jvp(
            lambda y: js.nonlinear_lstsq(KEY, decay, np.ones(3), T, y).params, (y,), (dy,)
        )
    )
    dy = normal(50, seed=1)
    (above, _), (below, _) = (solve(SIGNAL + h * dy, dy) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(solve(SIGNAL, dy)[1], (above - below) / 2e-5, rtol=1e-4)


def test_a_second_call_compiles_nothing_but_notices_a_changed_closure(capsys, prompt_progress):
    traces, goal = [], np.array([1.0, 2.0])

    def residuals(p, power):
        traces.append(power)
        return p["x"] ** power - goal

    def solve(**options):
        return js.nonlinear_lstsq(KEY, residuals, {"x": np.ones(2)}, 2, **options).params["x"]

    np.testing.assert_allclose(solve() ** 2, [1, 2])
    shown = capsys.readouterr().err
    assert "steps" in shown and "\r1 step," in shown
    traces.clear()
    solve(progress=False)
    assert len(traces) == 1 and not capsys.readouterr().err
    goal *= 4
    np.testing.assert_allclose(solve() ** 2, [4, 8])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, copies", [("MGH10", 1), ("MGH17", 100), ("Lanczos1", 100), ("Nelson", 1)]
)
def test_nist_certified_values(name, copies):
    """The hardest sets, some with their rows repeated until they are sketched."""
    residuals, starts, certified, x, y = nist_nonlinear.read(
        data_file(f"nist-nonlinear/{name}.dat"), jnp
    )
    x, y = np.tile(x, (copies, 1)), np.tile(y, copies)
    solve = quick_jit(lambda start: js.nonlinear_lstsq(KEY, residuals, start, x, y))
    for start in starts:
        fit = solve(start)
        assert fit.ok and nist_nonlinear.digits(fit.params, certified) >= 6


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: logistic(tol=0), "tol must be a finite number above 0"),
        (lambda: logistic(max_steps=1.5), "max_steps must be an integer"),
        (lambda: logistic(method="lbfgs"), "method must be one of"),
        (lambda: logistic(damping=-1.0), "damping must be finite and at least 0"),
        (lambda: logistic(w={}), "at least one entry"),
        (lambda: js.minimize(KEY, lambda w: w, W0, CURVATURE, **DATA), "must return one number"),
        (lambda: js.minimize(KEY, objective, W0, CURVATURE, inputs=X), "'targets'"),
        (lambda: js.nonlinear_lstsq(KEY, lambda w: 1j * w, W0), "real floating arrays"),
        (lambda: js.nonlinear_lstsq(decay, W0, T, SIGNAL), "The key is the first argument"),
    ],
)
def test_bad_calls_are_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
