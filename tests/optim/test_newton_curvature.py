"""The step that each curvature gives, against JAX's dense Hessians and Jacobians."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.flatten_util import ravel_pytree
from quick import quick_jit
from support import KEY, assert_close, normal

import jaxsketch as js

pytestmark = pytest.mark.usefixtures("strict")

N, P, K, M = 23, 4, 3, 7
X = normal((N, P)) * (normal((N, P), seed=1) > -0.5)
WEIGHTS = np.maximum(normal(N, seed=2), 0)
LABELS = np.arange(N) % K
SOFTMAX = optax.softmax_cross_entropy_with_integer_labels


def poisson(outputs, targets):
    counts, exposure = targets
    return exposure * jnp.exp(outputs) - counts * outputs


def assert_root_of(hessian, curvature, params, m=M, **keywords):
    """The exact step is that of `hessian()`, and a sketch of B is the dense product with it."""
    gradient, unravel = ravel_pytree(params)

    def step(**options):
        opt = js.scale_by_sketched_newton(KEY, curvature, damping=1.0, **options)
        return ravel_pytree(opt.update(unravel(gradient), opt.init(params), params, **keywords)[0])[
            0
        ]

    @quick_jit
    def run():
        families = js.count_sketch, lambda *arguments: js.count_sketch(*arguments).todense()
        sketched = [step(m=m, sketch=family, bias_correction=False) for family in families]
        return step(method="examples"), sketched, hessian()

    exact, (lazy, dense), H = jax.device_get(run())
    assert_close(exact, np.linalg.solve(H + np.eye(len(H)), gradient), 2000)
    assert_close(lazy, dense, 2000)
    assert np.abs(lazy - exact).max() > 1e-6 * np.abs(exact).max()


def hessian_of(model, loss, params, targets):
    """Of the weighted mean loss, as a function without arguments."""
    vector, unravel = ravel_pytree(params)

    def objective(vector):
        return jnp.mean(loss(model(unravel(vector)), targets).reshape(N, -1) * WEIGHTS[:, None])

    return lambda: jax.hessian(objective)(vector)


@pytest.mark.parametrize(
    "loss, outputs, targets, inputs",
    [
        (optax.squared_error, (K,), normal((N, K)), X),
        (optax.sigmoid_binary_cross_entropy, (), LABELS > 0, scipy.sparse.csr_array(X)),
        (poisson, (), (1.0 * LABELS, 1 + WEIGHTS), X.tolist()),
        (optax.huber_loss, (), normal(N, seed=3), X),
        (SOFTMAX, (K,), LABELS, BCOO.fromdense(X.astype(np.float32))),
    ],
    ids=["squared", "logistic", "poisson", "huber", "multinomial"],
)
def test_linear_curvature_is_the_hessian(loss, outputs, targets, inputs):
    params = {"bias": normal(outputs, seed=4), "kernel": normal((P, *outputs), seed=5)}
    dense = X.astype(getattr(inputs, "dtype", float)).astype(float)
    hessian = hessian_of(lambda p: dense @ p["kernel"] + p["bias"][None], loss, params, targets)
    data = {"inputs": inputs, "targets": targets, "weights": WEIGHTS}
    assert_root_of(hessian, js.linear_curvature(loss), params, **data)


def test_a_hidden_intercept_shifts_the_outputs_and_has_no_column():
    w, loss = normal(P), optax.sigmoid_binary_cross_entropy
    hessian = hessian_of(lambda w: X @ w + 2.0, loss, w, LABELS > 0)
    data = {"inputs": X, "targets": LABELS > 0, "weights": WEIGHTS}
    assert_root_of(
        hessian, js.linear_curvature(loss), (w, optax.MaskedNode()), all_params=(w, 2.0), **data
    )


def test_saturated_softmax_and_concave_losses_have_little_or_no_curvature():
    def step(loss, w):
        opt = js.scale_by_sketched_newton(KEY, js.linear_curvature(loss), damping=1.0)
        return opt.update(w, opt.init(w), w, inputs=X, targets=LABELS)

    w = 40 * normal((P, K))
    (saturated, state), (concave, _) = quick_jit(
        lambda: (step(SOFTMAX, w), step(lambda z, _: -(z**2), w))
    )()
    assert not state.fallback and 0.5 < np.linalg.norm(saturated) / np.linalg.norm(w) <= 1
    assert_close(concave, w)


@pytest.mark.parametrize(
    "curvature, kind",
    [
        (js.linear_curvature(optax.l2_loss), np.asarray),
        (js.linear_curvature(optax.l2_loss), scipy.sparse.csr_array),
        (js.gauss_newton_curvature(lambda w, x: x @ w, optax.l2_loss), np.asarray),
        (
            js.gauss_newton_curvature(lambda w, x: x @ w, optax.l2_loss, per_example=False),
            np.asarray,
        ),
    ],
    ids=["dense", "sparse", "per example", "coupled"],
)
def test_a_row_of_weight_zero_is_left_out_whatever_it_holds(curvature, kind):
    def steps(fill):
        inputs, targets = (np.where((WEIGHTS == 0), fill, x.T).T for x in (X, WEIGHTS))
        data = {"inputs": kind(inputs), "targets": targets, "weights": WEIGHTS}
        opts = (js.scale_by_sketched_newton(KEY, curvature, m=m) for m in (N - 1, N))
        return [opt.update(X[1], opt.init(X[1]), X[1], **data)[0] for opt in opts]

    clean, spoilt = quick_jit(lambda: (steps(1.0), steps(np.nan)))()
    np.testing.assert_allclose(spoilt, clean, rtol=1e-10)


def network(params, inputs):
    return jnp.tanh(inputs["x"] @ params["hidden"]) @ params["out"][0] * params["out"][1]


def centred_network(params, inputs):
    outputs = network(params, inputs)
    return outputs - outputs.mean(axis=0, keepdims=True)


@pytest.mark.parametrize(
    "model, per_example, m",
    [(network, True, 15), (centred_network, False, M), (centred_network, False, 20)],
    ids=["blocks of examples", "rows of the sketch", "columns"],
)
def test_gauss_newton_curvature_is_the_linearised_hessian(monkeypatch, model, per_example, m):
    monkeypatch.setattr("jaxsketch.optim.gauss_newton._BLOCK_ENTRIES", 1)
    monkeypatch.setattr("jaxsketch.optim.example_space._BLOCK_ENTRIES", 400)
    data = {"inputs": {"x": X + 0.1}, "targets": LABELS, "weights": WEIGHTS}
    params = {"hidden": normal((P, 2)), "out": (normal((2, K), seed=1), np.float64(0.7))}

    def linearised(moved):
        change = jax.tree.map(jnp.subtract, moved, params)
        return jnp.add(*jax.jvp(lambda p: model(p, data["inputs"]), (params,), (change,)))

    def loss(outputs, labels):
        return SOFTMAX(outputs, labels) + jnp.sum(outputs**2, axis=1)

    hessian = hessian_of(linearised, loss, params, LABELS)
    curvature = js.gauss_newton_curvature(model, loss, per_example=per_example)
    assert_root_of(hessian, curvature, params, m=m, **data)


@pytest.mark.parametrize("coupled", [False, True])
def test_residual_curvature_is_twice_the_gram_matrix_of_the_jacobian(monkeypatch, coupled):
    monkeypatch.setattr("jaxsketch.optim.residuals._FEW_PARAMETERS", 0)

    def residuals(w, inside, edge):
        outputs = jnp.tanh(inside @ w) / len(inside) ** 0.5
        centre = outputs.mean() if coupled else 0
        return {"inside": outputs - centre, "edge": edge[:, :2] * w[None, :2] ** 2, "sum": w.sum()}

    w, args = normal(P, seed=7), (X, X[:5] + 1)

    def hessian():
        J = jax.jacfwd(lambda w: ravel_pytree(residuals(w, *args))[0])(w)
        return 2 * J.T @ J

    assert_root_of(hessian, js.residual_curvature(residuals), w, args=args)


@pytest.mark.parametrize(
    "params, own",
    [
        (np.ones(P), lambda w, inputs: scipy.sparse.coo_array(inputs)),
        (np.ones((2, 2)), lambda w, **data: data["inputs"].reshape(N, 2, 2)),
        ({"a": 1.0, "b": np.ones(3)}, lambda w: {"a": X[:, 0], "b": X[:, 1:]}),
    ],
    ids=["sparse", "shaped like params", "pytree"],
)
def test_a_root_of_ones_own(params, own):
    assert_root_of(lambda: X.T @ X, own, params, inputs=X, unrelated=3)


@pytest.mark.parametrize(
    "curvature",
    [
        js.linear_curvature(optax.l2_loss),
        pytest.param(
            js.gauss_newton_curvature(lambda w, x: jnp.tanh(x @ w), optax.l2_loss),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["linear", "gauss-newton"],
)
def test_neither_the_data_nor_the_jacobian_is_copied(curvature):
    n, d = 2**17, 100
    opt = js.scale_by_sketched_newton(KEY, curvature)
    w, inputs, column = (jax.ShapeDtypeStruct(shape, float) for shape in [(d,), (n, d), (n,)])
    data = {"inputs": inputs, "targets": column, "weights": column}
    program = jax.jit(opt.update).lower(w, opt.init(np.zeros(d)), w, **data).compile()
    assert program.memory_analysis().temp_size_in_bytes < 0.2 * 8 * n * d


LINEAR = js.linear_curvature(optax.l2_loss)


@pytest.mark.parametrize(
    "curvature, changes, message",
    [
        (LINEAR, {"params": np.ones(P + 1)}, r"coefficients of shape \(4,\).*gauss_newton"),
        (LINEAR, {"params": np.ones(P, int)}, "params must be real floating"),
        (LINEAR, {"params": np.ones(P, complex)}, "params must be real floating"),
        (LINEAR, {"inputs": X + 1j}, "inputs must be real"),
        (LINEAR, {"inputs": X[:, 0]}, "inputs must be a matrix"),
        (LINEAR, {"inputs": X[:0], "targets": WEIGHTS[:0]}, "at least one row"),
        (LINEAR, {"targets": WEIGHTS[1:]}, "targets must have 23 rows"),
        (LINEAR, {"weights": WEIGHTS[1:]}, r"weights must have shape \(23,\)"),
        (js.linear_curvature(lambda z, y: jnp.mean(z - y)), {}, "Leave out the mean"),
        (js.linear_curvature(lambda z, y: z[None] - y[:, None]), {}, r"got shape \(23, 23\)"),
        (js.gauss_newton_curvature(lambda w, x: (x @ w, 1), poisson), {}, "one real array"),
        (
            js.gauss_newton_curvature(lambda w, x: x @ w, optax.l2_loss),
            {"inputs": BCOO.fromdense(X.astype(np.float32)), "params": np.ones(P, np.float32)},
            "per_example=False",
        ),
        (lambda w: X.T, {}, "4 columns"),
        (lambda w, design: design, {}, "missing a required argument: 'design'"),
    ],
)
def test_bad_data_is_refused(curvature, changes, message):
    data = {"params": np.ones(P), "inputs": X, "targets": WEIGHTS, **changes}
    params, opt = data.pop("params"), js.scale_by_sketched_newton(KEY, curvature)
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(lambda: opt.update(params, opt.init(params), params, **data))
