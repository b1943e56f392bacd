"""Newton's method does not depend on the units of its parameters, and neither do the safeguards."""

import functools

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import strategies as st
from newton_problems import CURVATURE, DATA, W0, M, X, Y, objective, step
from quick import quick_jit
from support import KEY, normal

import jaxsketch as js

N = 2000
RNG = np.random.default_rng(0)
U = RNG.uniform(size=N)
# An intercept, a trend, a small group and a column that is not in use.
DESIGN = np.stack([np.ones(N), U, np.arange(N) % 20 == 0, np.zeros(N)], axis=1)


def poisson(log_rate, counts):
    return jnp.exp(log_rate) - counts * log_rate


@functools.cache
def solver(loss):
    """The loop of the manual, which gives the parameters and the last state."""
    opt = js.sketched_newton(KEY, js.linear_curvature(loss))

    def value_fn(w, inputs, targets):
        return loss(inputs @ w, targets).mean()

    def solve(w, inputs, targets, tol):
        return jax.lax.while_loop(
            lambda carry: (carry[1].decrement > tol) & (carry[1].count < 100),
            lambda carry: step(opt, value_fn, *carry, {"inputs": inputs, "targets": targets})[:2],
            (w, opt.init(w)),
        )

    return quick_jit(solve)


def poisson_fit(A, counts):
    w = np.linalg.lstsq(A, np.log(counts + 0.5))[0]
    for _ in range(30):
        rates = np.exp(A @ w)
        w = w - np.linalg.solve(A.T @ (A * rates[:, None]), A.T @ (rates - counts))
    return w


CASES = {
    "large counts": (poisson, RNG.poisson(np.exp(DESIGN @ [6, 2, 1, 0])), [0, 0, 0, 0]),
    "start far above": (poisson, RNG.poisson(np.exp(1 + 2 * U)), [20, 10, 0, 0]),
    "a group far below": (poisson, RNG.poisson(np.exp(1 + 2 * U)), [0, 0, -60, 0]),
    "no curvature": (optax.huber_loss, DESIGN @ [500, 900, 300, 0] + normal(N), [0, 0, 0, 0]),
}


@pytest.mark.parametrize("case", CASES)
@hypothesis.given(exponents=st.lists(st.floats(-6, 6), min_size=4, max_size=4))
@hypothesis.example(exponents=[-6, 6, -6, 6])
def test_rescaling_columns_changes_neither_the_fit_nor_the_steps(case, exponents):
    (loss, targets, start), scales = CASES[case], 10.0 ** np.array(exponents)
    (w, state), (scaled, other) = (
        solver(loss)(start / s, DESIGN * s, 1.0 * targets, 1e-5) for s in (np.ones(4), scales)
    )
    assert state.count < 50 and abs(other.count - state.count) <= 1
    np.testing.assert_allclose(scaled * scales, w, atol=1e-4)
    slopes = jax.grad(lambda z: loss(z, 1.0 * targets).mean())(DESIGN @ w)
    np.testing.assert_allclose(DESIGN.T @ slopes, 0, atol=1e-3)


@pytest.mark.parametrize("x64", [False, True])
def test_poisson_fits_stop_only_at_the_optimum(x64):
    A, tol = DESIGN[:, :2], 1e-3 if x64 else 2e-2
    for level in (-2, 0, 1, 2, 3, 4):
        counts = np.random.default_rng(1).poisson(np.exp(level + 2 * U)).astype(float)
        best = poisson_fit(A, counts)
        root = A * np.sqrt(np.exp(A @ best) / N)[:, None]
        for scale in 10.0 ** np.arange(-3, 7):
            with jax.enable_x64(x64):
                w, state = solver(poisson)(np.zeros(2), A * [1, scale], counts, tol)
            assert state.count < 15
            assert np.linalg.norm(root @ (np.asarray(w) * [1, scale] - best)) < 1.5 * tol


@pytest.mark.parametrize(
    "options", [{}, {"refresh_every": 3}, {"m": 5}, {"method": "examples"}], ids=str
)
def test_the_decrement_leaves_out_the_extra_damping(options):
    opt, gradient = js.scale_by_sketched_newton(KEY, lambda _: B, **options), np.ones(6)
    B = X[:40] * np.logspace(-2, 2, 6)
    update, exact = quick_jit(opt.update), np.sqrt(np.linalg.inv(B.T @ B).sum())
    state = opt.init(W0)._replace(extra_damping=np.float64(1e8))
    for _ in range(2):
        change, state = update(gradient, state, W0)
        assert change @ gradient < 1e-6 * exact**2
        # A sketch with too few rows cannot see the distance, and errs on the high side.
        assert (
            state.decrement > exact if "m" in options else np.isclose(state.decrement, exact, 1e-2)
        )


def test_huber_regression_fits_many_groups_that_start_without_curvature():
    groups = np.eye(30)[np.random.default_rng(2).choice(30, N, p=np.arange(1, 31) / 465)]
    targets = 1000 * groups @ normal(30) + normal(N)
    w, state = solver(optax.huber_loss)(np.zeros(30), groups, targets, 1e-6)
    assert state.count < 50
    np.testing.assert_allclose(groups.T @ np.clip(groups @ w - targets, -1, 1) / N, 0, atol=1e-6)


def test_fewer_examples_than_parameters_are_fitted_in_any_units():
    A, b = normal((5, 8)) * 10.0 ** np.array([6, 6, 0, 0, -6, -6, -6, -6]), normal(5, seed=1)
    w, state = solver(optax.l2_loss)(np.zeros(8), A, b, 1e-6)
    assert state.count < 6
    np.testing.assert_allclose(A @ w, b, atol=1e-6)


def test_the_state_says_which_safeguard_fired():
    opt, w = js.sketched_newton(KEY, lambda _, B: B), np.ones(2)

    @quick_jit
    def fired(B, gradient):
        state = opt.update(gradient, opt.init(w), w, value_fn=lambda w: w @ w / 2, B=B)[1]
        return state.safeguard

    cases = [
        (np.eye(2), w, js.Safeguard.NONE),
        (np.ones((2, 2)), w, js.Safeguard.SINGULAR),
        (np.zeros((2, 2)), w, js.Safeguard.NO_CURVATURE),
        (np.full((2, 2), np.nan), w, js.Safeguard.NO_CURVATURE),
        (np.eye(2), -w, js.Safeguard.NO_DESCENT),
        (np.eye(2), np.inf * w, js.Safeguard.NON_FINITE_GRADIENT),
    ]
    assert [fired(B, gradient) for B, gradient, _ in cases] == [case[2] for case in cases]


@pytest.mark.parametrize("kind", [np.asarray, pd.Series, np.ndarray.tolist])
def test_large_integer_targets_are_not_wrapped(kind):
    def loss(log_rate, counts):
        return (jnp.exp(log_rate) - counts * log_rate + counts * jnp.exp(-log_rate)) / 5e9

    def change(targets):
        opt, w = js.sketched_newton(KEY, js.linear_curvature(loss)), np.zeros(1)
        data = {"inputs": np.ones((3, 1)), "targets": targets}

        def value_fn(w, inputs, targets):
            return loss(inputs @ w, targets).mean()

        return quick_jit(lambda: opt.update(w - 2, opt.init(w), w, value_fn=value_fn, **data)[0])()

    with jax.enable_x64(False):
        counts = np.full(3, 5 * 10**9)
        assert change(kind(counts)) == change(1.0 * counts) > 0


@pytest.mark.slow
def test_no_nan_is_made_on_valid_input():
    """Eagerly, so that JAX checks every operation: at zero, at the optimum and when singular."""
    opt = optax.chain(optax.add_decayed_weights(0.0), js.sketched_newton(KEY, CURVATURE, m=M))
    balanced = {"inputs": np.ones_like(X), "targets": np.arange(len(Y)) % 2.0, "l2": 0.0}
    with jax.debug_nans(True), jax.disable_jit():
        for data in (DATA, balanced, {**DATA, "inputs": 0 * X}):
            w, state, _ = step(opt, objective, jnp.zeros(6), opt.init(W0), data)
            assert np.isfinite(step(opt, objective, w, state, data)[0]).all()
