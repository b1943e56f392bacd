"""The methods for many parameters: in example space, and by conjugate gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from newton_problems import CURVATURE, DATA, L2, W0, fit, minimiser, newton, objective
from quick import quick_jit
from support import KEY, assert_close, normal

import jaxsketch as js

SQUARES = js.residual_curvature(lambda w, A, b: A @ w - b)


def test_momentum_follows_the_formula_of_spring():
    opt = js.scale_by_sketched_newton(KEY, SQUARES, damping=0.3, method="examples", momentum=0.9)
    update, w = quick_jit(opt.update), np.zeros(12)
    state, last = opt.init(w), np.zeros(12)
    for seed in range(3):
        A, b = normal((5, 12), seed=seed), normal(5, seed=9)
        step, state = update(-2 * A.T @ b, state, w, args=(A, b))
        last = 0.9 * last + A.T @ np.linalg.solve(A @ A.T + 0.15 * np.eye(5), -b - 0.9 * A @ last)
        assert_close(step, last, 1000)


def test_momentum_speeds_up_minibatches():
    A = normal((400, 60)) * np.logspace(0, -1, 60)
    rows = np.random.default_rng(0).integers(400, size=(150, 10))

    def run(momentum):
        opt = js.scale_by_sketched_newton(
            KEY, SQUARES, damping=1e-3, method="auto", momentum=momentum
        )

        def body(carry, A):
            w, state = carry
            step, state = opt.update(2 * (A @ (w - 1)) @ A, state, w, args=(A, A.sum(axis=1)))
            return (w - 0.3 * step, state), None

        return jax.lax.scan(body, (np.zeros(60), opt.init(np.zeros(60))), A[rows])[0][0]

    plain, fast = np.linalg.norm(quick_jit(jax.vmap(run))(np.array([0, 0.9])) - 1, axis=1)
    assert fast < plain / 3


def test_conjugate_gradients_converge_and_reuse_their_preconditioner():
    w, _, states = fit(newton(method="cg", m=3, refresh_every=4), 9)
    np.testing.assert_allclose(w, minimiser(), atol=1e-6)
    renewed = np.any(np.diff(states.preconditioner["eigenvalues"], axis=0), axis=1)
    assert renewed[:4].tolist() == [False, False, False, True]


def test_the_nystrom_preconditioner_resolves_what_plain_iterations_cannot():
    d, rng = 400, np.random.default_rng(0)
    B = np.logspace(0, -12, d)[:, None] * np.linalg.qr(rng.normal(size=(d, d)))[0]
    H, gradient = B.T @ B + 1e-9 * np.eye(d), normal(d)

    def decrement(m):
        opt = js.scale_by_sketched_newton(KEY, lambda _: B, damping=1e-9, method="cg", m=m)
        return opt.update(gradient, opt.init(gradient), gradient)[1].decrement

    with_it, without = quick_jit(lambda: (decrement(160), decrement(1)))()
    assert with_it == pytest.approx(np.sqrt(gradient @ np.linalg.solve(H, gradient)), rel=1e-3)
    assert without > 2 * with_it


@pytest.mark.parametrize("method", ["cg", "examples"])
def test_minimize_takes_any_method(method):
    solve = quick_jit(
        lambda: js.minimize(KEY, objective, W0, CURVATURE, l2=L2, method=method, **DATA)
    )
    result = solve()
    assert result.ok and result.steps < 15
    np.testing.assert_allclose(result.params, minimiser(), rtol=1e-7)


def network(params, x):
    return jnp.tanh(x[:, None] * params["slopes"] + params["offsets"]) @ params["out"]


def test_a_network_solves_a_differential_equation():
    def residuals(params, inside, edge):
        u, slope = jax.jvp(lambda x: network(params, x), (inside,), (jnp.ones_like(inside),))
        return slope + u, network(params, edge) - 1

    params = dict(zip(["slopes", "offsets", "out"], normal((3, 20)), strict=True))
    x = np.linspace(0, 1, 16)
    result = quick_jit(
        lambda: js.nonlinear_lstsq(KEY, residuals, params, x, x[:1], max_steps=100)
    )()
    np.testing.assert_allclose(
        network(result.params, x[1:] - 0.03), np.exp(0.03 - x[1:]), atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("n", [2000, 50_000], ids=["examples", "cg"])
def test_memory_stays_far_below_that_of_the_jacobian(n):
    def model(params, x):
        return jnp.tanh(x @ params[0]) @ params[1]

    opt = js.scale_by_sketched_newton(
        KEY, js.gauss_newton_curvature(model, optax.l2_loss), method="auto"
    )
    params = jax.ShapeDtypeStruct((2000, 100), float), jax.ShapeDtypeStruct((100,), float)
    data = {
        "inputs": jax.ShapeDtypeStruct((n, 2000), float),
        "targets": jax.ShapeDtypeStruct((n,), float),
    }
    program = quick_jit(opt.update).lower(params, jax.eval_shape(opt.init, params), params, **data)
    assert program.compile().memory_analysis().temp_size_in_bytes < 1.3e9 < 8 * n * 200_100 / 2
