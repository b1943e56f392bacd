"""Convergence of `sketched_newton`, and its safeguards."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.experimental.sparse import BCOO
from newton_problems import (
    CURVATURE,
    DATA,
    L2,
    W0,
    M,
    X,
    Y,
    fit,
    minimiser,
    never_rises,
    newton,
    objective,
    scan,
    step,
)
from quick import quick_jit
from support import KEY, data_file, normal

import jaxsketch as js


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a9a", "w8a"])
def test_the_defaults_solve_real_logistic_problems_for_every_key(name):
    datasets = pytest.importorskip("sklearn.datasets")
    linear_model = pytest.importorskip("sklearn.linear_model")
    A, y = datasets.load_svmlight_file(data_file(f"{name}.txt"))
    A.indices, A.indptr, l2 = A.indices.astype(np.int32), A.indptr.astype(np.int32), 1e-6
    peer = linear_model.LogisticRegression(
        C=1 / (l2 * len(y)), fit_intercept=False, solver="newton-cholesky", tol=1e-12
    )
    best = peer.fit(A, y).coef_[0]
    lowest = np.logaddexp(0, -y * (A @ best)).mean() + l2 / 2 * best @ best
    data = {"inputs": BCOO.from_scipy_sparse(A), "targets": y > 0, "l2": l2}
    opt = js.sketched_newton(KEY, CURVATURE, damping=l2)
    update = jax.jit(lambda w, state, data: step(opt, objective, w, state, data))
    for key in jax.random.split(KEY, 10):
        w, values = jnp.zeros(A.shape[1], float), []
        state = js.sketched_newton(key, CURVATURE).init(w)
        while len(values) <= 40 and (not values or values[-1] > lowest * (1 + 1e-8)):
            w, state, value = update(w, state, data)
            values.append(float(value))
        assert abs(values[-1] / lowest - 1) <= 1e-8 and never_rises(values)


@pytest.mark.slow
def test_the_defaults_cope_with_features_that_one_example_each_determines():
    n, d = 3000, 60
    A = np.eye(n, d) * np.logspace(-1, 1, d)
    A[:, :5] = normal((n, 5))
    data = {"inputs": A, "targets": A @ np.ones(d)}
    opt = js.sketched_newton(KEY, js.linear_curvature(optax.l2_loss))

    def loss(w, inputs, targets):
        return optax.l2_loss(inputs @ w, targets).mean()

    np.testing.assert_allclose(fit(opt, 20, np.zeros(d), data, loss)[0], 1, atol=1e-6)


@pytest.mark.slow
def test_a_sketch_of_barely_enough_rows_never_raises_the_objective():
    def run(key):
        options = {"m": 7, "sketch": js.uniform_sampling, "refresh_every": 3}
        return scan(js.sketched_newton(key, CURVATURE, damping=L2, **options), 30, 30 * np.ones(6))

    _, values, states = quick_jit(jax.vmap(run))(jax.random.split(KEY, 20))
    assert never_rises(values) and np.all(values[:, -1] < values[:, 0] / 10)
    cut = np.asarray(states.step_length < 0.5)
    assert cut.any() and not np.any(states.uses[cut]) and np.all(states.extra_damping[cut] > 0)


def test_huber_regression_converges_from_where_the_hessian_is_zero():
    y = X @ (3000 * np.ones(6)) + normal(len(X), seed=2) ** 3

    def loss(w, inputs, targets):
        return optax.huber_loss(inputs @ w, targets).mean()

    opt = js.sketched_newton(KEY, js.linear_curvature(optax.huber_loss), m=M)
    w, values, states = fit(opt, 40, W0, {"inputs": X, "targets": y}, loss)
    assert states.fallback[0] and not states.fallback[-1] and never_rises(values)
    np.testing.assert_allclose(X.T @ np.clip(X @ w - y, -1, 1) / len(y), 0, atol=1e-6)


def test_nonlinear_least_squares_agrees_with_scipy():
    def model(p, t):
        return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t)

    t = np.linspace(0, 4, 2000)
    y = 2 * np.exp(-0.5 * t) + np.exp(-3 * t) + 0.01 * normal(2000)
    start = np.array([0.1, 0.1, 0.1, 1.0])
    exact = scipy.optimize.least_squares(
        lambda p: p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t) - y,
        [2, 0.5, 1, 3],
        gtol=1e-14,
    )

    def loss(p, inputs, targets):
        return optax.l2_loss(model(p, inputs), targets).mean()

    opt = js.sketched_newton(KEY, js.gauss_newton_curvature(model, optax.l2_loss))
    _, values, _ = fit(opt, 40, start, {"inputs": t, "targets": y}, loss)
    assert never_rises(values) and values[-1] == pytest.approx(exact.cost / len(t), rel=1e-9)


def test_the_search_avoids_undefined_points_and_stays_put_if_it_must():
    opt = js.sketched_newton(KEY, lambda w: 1 / w[None], adaptive_damping=False)

    def barrier(w):
        return jnp.sum(w - jnp.log(w))

    @quick_jit
    def update(w, sign):
        return opt.update(sign * jax.grad(barrier)(w), opt.init(w), w, value_fn=barrier)

    # From 10 the full step ends at -80.
    change, state = update(np.array([10.0]), 1.0)
    assert -10 < change[0] < 0 and not state.fallback and state.extra_damping == 0
    np.testing.assert_allclose([state.decrement, change[0]], [9, -90 * state.step_length])
    for w, sign in [(10.0, -1.0), (10.0, np.nan), (-1.0, 1.0)]:
        change, state = update(np.array([w]), sign)
        assert state.fallback and abs(change[0]) < 1e-14
    change, state = update(np.array([1.0]), 1.0)
    assert change[0] == state.decrement == 0 and not state.fallback


def test_an_infinite_objective_is_left_if_it_can_be_and_else_reported():
    opt, w = js.sketched_newton(KEY, lambda w: np.eye(1)), np.array([8.0])

    @quick_jit
    def update(low, high):
        def value_fn(w):
            return jnp.where((low < w[0]) & (w[0] < high), w @ w / 2, jnp.inf)

        return opt.update(w, opt.init(w), w, value_fn=value_fn)

    # The full step ends at 0.
    change, state = update(1.0, 7.9)
    assert 1 < (w + change)[0] < 7.9 and not state.fallback
    change, state = update(20.0, 30.0)
    assert change[0] == 0 and state.fallback


@pytest.mark.parametrize("x64, dtype", [(False, "float32"), (True, "float32"), (True, "bfloat16")])
def test_low_precision_keeps_its_dtype_and_reaches_its_accuracy(strict, x64, dtype):
    def widened(w, inputs, targets):
        return objective(w.astype(np.float32), inputs, targets)

    with jax.enable_x64(x64):
        data = {"inputs": X.astype(np.float32), "targets": Y > 0}
        w, values, states = fit(newton(), 20, jnp.zeros(6, dtype), data, widened)
    assert w.dtype == dtype and states.decrement.dtype == np.float32 and never_rises(values)
    tolerance = 5e-3 if dtype == "float32" else 5e-2
    np.testing.assert_allclose(np.asarray(w, float), minimiser(), atol=tolerance)


@pytest.mark.slow
def test_the_derivative_of_a_converged_run_is_that_of_the_minimiser():
    def total(l2):
        return scan(newton(damping=l2), 20, data={**DATA, "l2": l2})[0].sum()

    expected = (minimiser(l2=L2 + 1e-7) - minimiser(l2=L2 - 1e-7)).sum() / 2e-7
    assert quick_jit(jax.grad(total))(L2) == pytest.approx(expected, rel=1e-4)
