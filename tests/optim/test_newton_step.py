"""The bare step against dense formulas and the theory of the sketched inverse."""

import functools
from typing import NamedTuple

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from quick import quick_jit
from support import KEY, assert_close, mean_is, normal

import jaxsketch as js

pytestmark = pytest.mark.usefixtures("strict")


def one_step(B, gradient, key=KEY, **options):
    """The bare update and the state, for the Hessian BᵀB."""
    opt = js.scale_by_sketched_newton(key, lambda _, B: B, **options)
    return opt.update(gradient, opt.init(gradient), gradient, B=B)


def many_steps(B, gradient, count, **options):
    run = jax.vmap(lambda key: one_step(B, gradient, key, **options))
    return jax.tree.map(np.asarray, quick_jit(run)(jax.random.split(KEY, count)))


def test_the_step_approaches_newtons_as_m_grows():
    B, gradient = normal((20_000, 5)) * np.logspace(0, -4, 5), normal(5, seed=1)
    exact = np.linalg.solve(B.T @ B, gradient)
    for m, bound in [(100, 0.6), (10_000, 0.06), (20_000, 1e-12)]:
        step, state = quick_jit(functools.partial(one_step, m=m))(B, gradient)
        assert np.linalg.norm(B @ (step - exact)) < bound * np.linalg.norm(B @ exact)
        np.testing.assert_allclose(state.decrement, np.sqrt(gradient @ exact), rtol=bound)
        assert not state.fallback


@pytest.mark.parametrize("m, family", [(30, js.gaussian), (100, None)])
def test_least_squares_contracts_at_the_rate_of_the_inverse_wishart_law(m, family):
    d = 10
    B, error = normal((300, d)) * np.logspace(0, -3, d), normal(d, seed=1)
    steps, _ = many_steps(B, B.T @ B @ error, 1000, m=m, sketch=family)
    rates = np.sum(((error - steps) @ B.T) ** 2, axis=1) / np.sum((B @ error) ** 2)
    first, second = m / (m - d - 1), m**2 * (m - 1) / ((m - d) * (m - d - 1) * (m - d - 3))
    length = (1 - d / m) ** 2
    rate = 1 - 2 * length * first + length**2 * second
    assert rate == pytest.approx(d / m, rel=0.25)
    if family is js.gaussian:
        assert mean_is(rates, rate) and not mean_is(rates, 1 - 2 * first + second)
    else:
        # The law is exact only for Gaussian sketches.
        assert rates.mean() == pytest.approx(rate, rel=0.1)


@pytest.mark.parametrize("m", [40, 80], ids=["woodbury", "tall"])
def test_with_damping_the_corrected_inverse_is_nearly_unbiased(m):
    d, damping = 60, 0.02
    s = 0.87 ** np.arange(d)
    B, gradient = np.linalg.qr(normal((200, d)))[0] * s, s
    exact, share = gradient / (s**2 + damping), np.sum(s**2 / (s**2 + damping)) / m
    steps, _ = many_steps(B, gradient, 300, m=m, damping=damping)
    # Uncorrected, the leading entries are too large by about `share`. Corrected, they still are by
    # about 1/(m - d_eff), as in the exact law without damping.
    ratios = steps.mean(axis=0)[:8] / ((1 - share) * exact[:8])
    assert share > 0.18 and ratios.mean() == pytest.approx(1 + 1 / (m - m * share), abs=0.03)


def test_woodbury_raises_a_damping_that_the_sketch_cannot_support():
    B, error = normal((200, 60)), normal(60, seed=1)
    steps, _ = many_steps(B, B.T @ B @ error, 20, m=15, damping=1e-9)
    assert np.all(np.linalg.norm((error - steps) @ B.T, axis=1) < np.linalg.norm(B @ error))


@hypothesis.settings(max_examples=5)
@hypothesis.given(
    m=st.integers(1, 12), d=st.integers(1, 12), dtype=st.sampled_from([np.float32, np.float64])
)
@hypothesis.example(m=4, d=9, dtype=np.float64)
def test_without_the_correction_the_step_is_the_dense_formula(m, d, dtype):
    B, gradient, S = normal((13, d), dtype), normal(d, dtype, 1), normal((m, 13), dtype, 2) / m
    options = {"m": m, "sketch": lambda *_: S, "damping": 0.5, "bias_correction": False}
    step, state = quick_jit(lambda: one_step(B, gradient, **options))()
    X = S.astype(float) @ B
    assert step.dtype == state.decrement.dtype == dtype
    assert_close(step, np.linalg.solve(X.T @ X + 0.5 * np.eye(d), gradient), 1000)


@pytest.mark.slow
def test_woodbury_memory_is_proportional_to_the_sketch():
    m, d = 32, 50_000
    shapes = jax.ShapeDtypeStruct((1000, d), float), jax.ShapeDtypeStruct((d,), float)
    program = jax.jit(lambda B, g: one_step(B, g, m=m, refresh_every=2)).lower(*shapes).compile()
    memory = program.memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 6 * 8 * m * d


def rows_asked_for(X, linear):
    def family(key, m, data):
        asked.add(m)
        return js.count_sketch(key, m, data)

    curvature = js.linear_curvature(optax.l2_loss) if linear else lambda _, inputs: inputs
    opt, asked = js.scale_by_sketched_newton(KEY, curvature, sketch=family), set()
    targets, w = (jax.ShapeDtypeStruct((size,), float) for size in X.shape)
    jax.eval_shape(
        lambda w, X, y: opt.update(w, opt.init(w), w, inputs=X, targets=y), w, X, targets
    )
    return asked.pop()


def test_the_default_sketch_stays_bounded_and_never_changes():
    for d, m in [(1, 1024), (123, 2952), (4096, 32768), (4097, 2048), (10**6, 134), (10**8, 16)]:
        assert rows_asked_for(jax.ShapeDtypeStruct((40_000, d), float), linear=False) == m


@pytest.mark.parametrize("linear", [False, True])
def test_a_very_sparse_root_gets_a_shorter_sketch(linear):
    X = scipy.sparse.eye_array(5000, 100)
    assert rows_asked_for(BCOO.from_scipy_sparse(X), linear) == 1200
    assert rows_asked_for(X.toarray(), linear) == 2400


@pytest.mark.slow
@pytest.mark.parametrize("family", [js.mixed_srht, js.leverage_sampling])
def test_other_families_give_a_step_near_newtons(family):
    X, w, gradient = normal((3000, 3)), (np.zeros(3), 0.0), (np.ones(3), 1.0)
    opt = js.scale_by_sketched_newton(KEY, js.linear_curvature(optax.l2_loss), sketch=family)
    step, _ = quick_jit(opt.update)(gradient, opt.init(w), w, inputs=X, targets=X[:, 0])
    np.testing.assert_allclose(np.hstack(step), 1, atol=0.3)


@pytest.mark.parametrize("m", [3, 12, 48], ids=["woodbury", "short", "tall"])
def test_bad_sketches_give_a_safe_step_and_say_so(m):
    run = quick_jit(lambda B, gradient, damping: one_step(B, gradient, m=m, damping=damping))
    B, gradient = normal((60, 4)) / 8, 5 * normal(4, seed=1)
    unit = gradient / np.linalg.norm(gradient)
    assert not run(B, gradient, 0.0)[1].fallback
    poisoned = [np.where(B > 0.2, bad, B) for bad in (np.nan, np.inf)]
    for useless, damping in [(poisoned[0], 0.0), (poisoned[1], 0.0), (0 * B, 0.0), (B, -1.0)]:
        step, state = run(useless, gradient, damping)
        assert state.fallback
        assert_close(step, unit)
    step, state = run(B, np.nan * gradient, 0.0)
    assert state.fallback and np.isnan(state.decrement) and not np.any(step)
    if m > 4:
        step, state = run(B[:, [0, 1, 2, 2]], gradient, 0.0)
        assert state.fallback and 0 < step @ gradient < 10 * gradient @ gradient


def test_float32_survives_bad_scaling_and_dependent_columns():
    run, B = quick_jit(one_step), normal((50, 3))
    trend = np.stack([np.ones(50), np.linspace(0, 9999, 50), B[:, 0]], axis=1)
    close = np.stack([B[:, 0], B[:, 0] + 1e-3 * B[:, 1], B[:, 2]], axis=1)
    cases = [trend, close, B * [1, 1e6, 1], B * 1e20, B * 1e-20, B[:, [0, 1, 1]], B * [1, 1, 0]]
    with jax.enable_x64(False):
        for A in cases:
            A, b = A.astype(np.float32).astype(float), normal(50, seed=1)
            step, state = run(A.astype(np.float32), (A.T @ b).astype(np.float32))
            exact, _, rank, _ = np.linalg.lstsq(A, b)
            np.testing.assert_allclose(step, exact, rtol=2e-3, atol=1e-30)
            assert state.fallback == (rank < 3)
        A, gradient = B.astype(np.float32), np.ones(3, np.float32)
        decrement = np.sqrt(np.linalg.inv(B.T @ B).sum())
        for size in (1e25, 1e-25):
            np.testing.assert_allclose(run(A, size * gradient)[1].decrement, size * decrement, 1e-4)
        sizes = np.float32([1e20, 1, 1e-20])
        np.testing.assert_allclose(run(A * sizes, sizes)[1].decrement, decrement, 1e-4)


def test_fewer_examples_than_parameters_give_the_minimum_norm_step():
    B, b = normal((3, 8)), normal(3, seed=1)
    step, _ = quick_jit(lambda: one_step(B, B.T @ b, refresh_every=2))()
    np.testing.assert_allclose(step, np.linalg.pinv(B) @ b, atol=1e-3)


def test_damping_can_be_scheduled_or_set_for_each_leaf():
    B, gradient = normal((9, 3)), {"b": 1.0, "w": np.ones(2)}

    def damping(count):
        return {"b": 0.0, "w": 1 + count.astype(float)}

    opt = js.scale_by_sketched_newton(KEY, lambda _: B, damping=damping)
    update, state = quick_jit(opt.update), opt.init(gradient)
    for value in (1, 2):
        step, state = update(gradient, state, gradient)
        expected = np.linalg.solve(B.T @ B + np.diag([0, value, value]), np.ones(3))
        assert_close(jnp.hstack([step["b"], step["w"]]), expected)


def test_damping_shaped_like_a_callable_model_is_not_a_schedule():
    class Line(NamedTuple):
        slope: float
        offset: float

        def __call__(self, t):
            return self.slope * t + self.offset

    B = normal((9, 2))
    step, _ = quick_jit(lambda: one_step(B, Line(1.0, 1.0), damping=Line(2.0, 0.0)))()
    assert_close(jnp.stack(step), np.linalg.solve(B.T @ B + np.diag([2, 0]), np.ones(2)))


@pytest.mark.parametrize("refresh_every, changes", [(None, [1] * 6), (3, [0, 0, 1, 0, 0, 1])])
def test_a_new_sketch_is_drawn_when_it_is_due(refresh_every, changes):
    B, gradient = normal((60, 4)), np.ones(4)
    opt = js.scale_by_sketched_newton(KEY, lambda _: B, m=40, refresh_every=refresh_every)
    update, state, steps = quick_jit(opt.update), opt.init(gradient), []
    for _ in range(7):
        step, state = update(gradient, state, gradient)
        steps.append(step)
    assert np.any(np.diff(steps, axis=0), axis=1).tolist() == changes
