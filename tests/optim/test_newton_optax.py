"""The optimizer among optax's combinators and JAX's transformations."""

import functools
import io
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from newton_problems import (
    CURVATURE,
    DATA,
    L2,
    LOSS,
    W0,
    M,
    X,
    Y,
    bare,
    fit,
    minimiser,
    never_rises,
    newton,
    objective,
    scan,
    step,
)
from quick import quick_jit
from support import KEY, ROOT, normal

import jaxsketch as js

BEST = minimiser()
assert_near = functools.partial(np.testing.assert_allclose, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "search",
    [optax.scale_by_backtracking_linesearch(20), optax.scale_by_zoom_linesearch(20)],
    ids=["backtracking", "zoom"],
)
def test_the_bare_step_chains_with_a_line_search(search):
    w, values, _ = fit(optax.chain(bare(), optax.scale(-1), search), 30)
    assert_near(w, BEST)
    assert values[-1] < values[0]


def test_clipping_before_and_after():
    opt = optax.chain(optax.clip(0.02), newton(), optax.clip_by_global_norm(0.1))
    w, values, states = fit(opt, 80)
    assert_near(w, BEST)
    assert never_rises(values) and states[1].step_length[0] <= 1


def test_weight_decay_outside_the_objective_leads_to_the_penalised_minimum():
    opt = optax.chain(optax.add_decayed_weights(0.05), newton(damping=0.05))
    # Every step from here to the answer raises the unpenalised objective.
    w, _, _ = fit(opt, 20, minimiser(l2=0), {**DATA, "l2": 0.0})
    assert_near(w, minimiser(l2=0.05))


def test_injected_hyperparameters_can_be_changed_under_jit():
    opt = optax.inject_hyperparams(js.sketched_newton, static_args=("m", "sketch"))(
        KEY, CURVATURE, m=M, sketch=js.count_sketch, damping=L2, learning_rate=1.0, refresh_every=1
    )
    update, state = quick_jit(lambda state: step(opt, objective, W0, state, DATA)), opt.init(W0)
    full = update(state)[0]
    state.hyperparams["learning_rate"] /= 4
    assert_near(update(state)[0], full / 4)
    state.hyperparams["damping"] += 1e4
    assert 0 < np.abs(update(state)[0]).max() < 1e-4


def test_injection_needs_no_static_arguments_for_the_defaults_and_names_them_for_m():
    def trace(**options):
        opt = optax.inject_hyperparams(js.sketched_newton)(KEY, CURVATURE, **options)
        return jax.eval_shape(lambda state: step(opt, objective, W0, state, DATA), opt.init(W0))

    assert trace(damping=optax.linear_schedule(1.0, 0.0, 5))[0].shape == W0.shape
    with pytest.raises(TypeError, match=r"m must be static.*static_args"):
        trace(m=M)


@pytest.mark.parametrize("inject", [False, True])
def test_a_schedule_that_ends_just_below_zero_ends_at_zero(inject):
    def schedule(count):
        return jnp.maximum(1 - count / 5, -1.5e-8).astype(np.float32)

    make = optax.inject_hyperparams(js.sketched_newton) if inject else js.sketched_newton
    w, _, states = fit(make(KEY, CURVATURE, damping=schedule), 14, data={**DATA, "l2": 0.0})
    assert_near(w, minimiser(l2=0))
    assert not optax.tree.get(states, "fallback")[:9].any()
    js.sketched_newton(KEY, CURVATURE, damping=schedule(9), learning_rate=schedule(9))


def affine_objective(params, inputs, targets):
    return LOSS(inputs @ params["w"] + params["b"], targets).mean()


def run_with_all_params(opt, steps):
    def body(_, carry):
        return step(opt, affine_objective, *carry, DATA, all_params=carry[0])[:2]

    params = {"w": W0, "b": np.float64(0.5)}
    params = quick_jit(lambda: jax.lax.fori_loop(0, steps, body, (params, opt.init(params))))()[0]
    return params, quick_jit(jax.grad(affine_objective))(params, X, Y)


def test_masked_moves_only_its_part():
    opt = optax.chain(
        optax.masked(newton(damping=0.0), {"w": True, "b": False}),
        optax.masked(optax.set_to_zero(), {"w": False, "b": True}),
    )
    params, grad = run_with_all_params(opt, 20)
    assert params["b"] == 0.5 and abs(grad["b"]) > 1e-3
    assert_near(grad["w"], 0)


def test_selective_transform_freezes_a_part_and_fits_the_rest():
    opt = optax.selective_transform(newton(damping=0.0), freeze_mask={"w": False, "b": True})
    params, grad = run_with_all_params(opt, 20)
    assert params["b"] == 0.5
    assert_near(grad["w"], 0)


def test_a_part_that_freeze_has_zeroed_stays_and_the_rest_is_fitted():
    opt = optax.chain(optax.freeze({"w": False, "b": True}), newton(damping=0.0))
    params, grad = run_with_all_params(opt, 20)
    assert params["b"] == 0.5
    assert_near(grad["w"], 0)


def test_partition_shares_the_parameters_with_another_optimizer():
    curvature = js.gauss_newton_curvature(lambda p, x: x @ p["w"] + p["b"], LOSS)
    parts = {"newton": js.sketched_newton(KEY, curvature, m=M), "sgd": optax.sgd(4.0)}
    opt = optax.partition({**parts, "unused": newton()}, {"w": "newton", "b": "sgd"})
    _, grad = run_with_all_params(opt, 40)
    assert_near(np.hstack([grad["w"], grad["b"]]), 0)


def test_an_objective_that_misses_hidden_parameters_gets_a_hint():
    opt, params = optax.masked(newton(), {"w": True, "b": False}), {"w": W0, "b": 0.0}
    with pytest.raises(TypeError, match="all_params=params"):
        jax.eval_shape(lambda: step(opt, affine_objective, params, opt.init(params), DATA))


def test_apply_if_finite_skips_a_bad_batch():
    opt = optax.apply_if_finite(newton(), 3)
    update = quick_jit(lambda state, data: step(opt, objective, W0, state, data))
    w, skipped, _ = update(opt.init(W0), {**DATA, "inputs": X * np.nan})
    assert not np.any(w) and skipped.notfinite_count == 1
    chex.assert_trees_all_equal(skipped.inner_state, opt.init(W0).inner_state)
    w, state, value = update(skipped, DATA)
    assert state.inner_state.count == 1 and update(state, DATA)[2] == value
    assert np.linalg.norm(w - BEST) < np.linalg.norm(BEST)


def test_minibatches_converge_with_a_decaying_learning_rate():
    opt = newton(learning_rate=lambda count: 1 / (1 + count / 2))
    rows = np.random.default_rng(0).permuted(np.tile(np.arange(600), (20, 1)), axis=1)

    def body(carry, batch):
        return step(opt, objective, *carry, batch)[:2], None

    batches = jax.tree.map(lambda x: x[rows.reshape(-1, 200)], DATA)
    (w, state), _ = jax.lax.scan(body, (W0, opt.init(W0)), batches)
    gap = quick_jit(lambda: objective(w, X, Y) - objective(BEST, X, Y))()
    assert gap < 1e-4 and 0 < state.step_length < 0.04


def test_a_while_loop_is_traced_once_and_holds_no_data():
    opt = newton()

    @jax.jit
    @chex.assert_max_traces(1)
    def solve(data):
        return jax.lax.while_loop(
            lambda carry: (carry[1].decrement > 1e-7) & (carry[1].count < 50),
            lambda carry: step(opt, objective, *carry, data)[:2],
            (W0, opt.init(W0)),
        )

    for sign, targets in [(1, Y), (-1, 1 - Y)]:
        w, state = solve({"inputs": X, "targets": targets})
        assert_near(w, sign * BEST)
        assert state.count < 25 and not state.fallback
    assert all(np.size(constant) < len(X) for constant in solve.trace(DATA).jaxpr.consts)


def test_vmap_over_keys_and_damping():
    def run(key, l2):
        return scan(
            js.sketched_newton(key, CURVATURE, m=M, damping=l2), 20, data={**DATA, "l2": l2}
        )

    penalties = np.array([1e-4, 1e-2, 1.0])
    w, values, _ = quick_jit(jax.vmap(jax.vmap(run, (0, None)), (None, 0)))(
        jax.random.split(KEY, 2), penalties
    )
    assert_near(w, [[minimiser(l2=l2)] * 2 for l2 in penalties])
    assert np.all(values[:, 0, 1] != values[:, 1, 1])


def test_a_restored_state_continues_on_the_same_path():
    opt = newton(refresh_every=2)
    update = jax.jit(lambda carry: step(opt, objective, *carry, DATA)[:2], donate_argnums=0)
    carry = update(update(update((jnp.zeros(6), opt.init(W0)))))
    file = io.BytesIO()
    np.savez(file, *jax.tree.leaves(carry), allow_pickle=False)
    file.seek(0)
    restored = jax.tree.structure((W0, opt.init(W0))).unflatten(np.load(file).values())
    for _ in range(3):
        carry, restored = update(carry), update(restored)
        chex.assert_trees_all_equal(carry, restored)


def test_the_saved_format_is_fixed():
    def layout(state):
        leaves = jax.tree.leaves_with_path(state)
        return [(jax.tree_util.keystr(path), x.dtype.name, x.shape) for path, x in leaves]

    w = np.zeros(200, np.float32)
    always = [
        (".count", "int32", ()),
        (".key", "uint32", (2,)),
        (".decrement", "float32", ()),
        (".step_length", "float32", ()),
        (".fallback", "bool", ()),
        (".extra_damping", "float32", ()),
        (".uses", "int32", ()),
    ]
    kept = [
        (".preconditioner['matrix']", "float32", (M, 200)),
        (".preconditioner['outer']", "float32", ()),
        (".preconditioner['shrink']", "float32", ()),
    ]
    assert layout(newton().init(w)) == layout(bare().init(w)) == always
    assert layout(newton(refresh_every=2).init(w)) == always + kept
    assert layout(js.sketched_newton(jax.random.key(0, impl="rbg"), CURVATURE).init(w)) == always
    for key in (KEY, jax.random.PRNGKey(0)):
        opt = js.scale_by_sketched_newton(key, lambda _: X)
        states = opt.init(W0), quick_jit(opt.update)(W0, opt.init(W0), W0)[1]
        assert [state.key.tolist() for state in states] == [
            [2649242888, 2379501324],
            [673950046, 70133872],
        ]


@pytest.mark.parametrize(
    "name, options",
    [
        ("plain", {}),
        ("damped", {}),
        ("kept", {"refresh_every": 3}),
        ("woodbury", {"refresh_every": 3, "m": 5}),
    ],
)
def test_states_saved_by_the_first_release_continue(name, options):
    """Each was saved with its point, and the next point that the release reached from it."""
    opt, folder = newton(**options), ROOT / "tests" / "data"
    w, state, following = pickle.loads((folder / "newton_states_v1.pkl").read_bytes())[name]
    structure, leaves = jax.tree.structure(opt.init(W0)), np.load(folder / "newton_leaves_v1.npz")
    leaves = [leaves[entry] for entry in leaves if entry.startswith(name)]
    chex.assert_trees_all_equal(structure.unflatten(leaves), state)
    update = quick_jit(lambda w, state: step(opt, objective, w, state, DATA)[:2])
    if not state.extra_damping:
        assert_near(update(w, state)[0], following)
    for _ in range(300 if name == "woodbury" else 25):
        w, state = update(w, state)
    np.testing.assert_allclose(w, BEST, atol=1e-5)


def test_a_pickle_names_one_class_whose_place_is_fixed():
    named = set()

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    state = newton(refresh_every=2).init(W0)
    chex.assert_trees_all_equal(Watcher(io.BytesIO(pickle.dumps(state))).load(), state)
    ours = {name for name in named if name.startswith("jaxsketch")}
    assert ours == {"jaxsketch.optim.state.SketchedNewtonState"}


def test_the_meaning_of_a_kept_factorisation_is_fixed():
    opt, W, g = bare(refresh_every=5), normal((6, 6)) / 8, normal(6, seed=1)
    update = quick_jit(opt.update)
    for outer, inverse in [(0.0, W.T @ W), (3.0, 9 * (np.eye(6) - W.T @ W))]:
        kept = {"matrix": W, "outer": np.float64(outer), "shrink": np.float64(0.5)}
        state = opt.init(W0)._replace(uses=np.int32(1), preconditioner=kept)
        assert_near(update(g, state, W0, **DATA)[0], 0.5 * inverse @ g)


def test_optax_finds_no_copy_of_the_parameters_in_the_state():
    opt = newton(refresh_every=2)
    state = opt.init(W0)
    chex.assert_trees_all_equal(optax.tree.map_params(opt, lambda x: x + 1, state), state)
    assert optax.tree.get(state, "decrement") == np.inf


@pytest.mark.parametrize(
    "make, arguments, keywords",
    [
        (newton, (), {}),
        (newton, (W0,), {}),
        (newton, (W0,), DATA),
        (newton, (W0,), {"value_fn": lambda w: w @ w}),
        (newton, (W0,), {"value_fn": lambda w, X, y: w @ w, **DATA}),
        (newton, (W0,), {"value_fn": lambda w: (w @ w, "aux"), **DATA}),
        (bare, (W0,), {}),
    ],
)
def test_a_call_like_adams_shows_the_right_one(make, arguments, keywords):
    with pytest.raises(TypeError, match="value_fn=objective, inputs=X, targets=y"):
        make().update(W0, make().init(W0), *arguments, **keywords)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"key": 0}, r"jax.random.key\(0\)"),
        ({"key": CURVATURE, "curvature": KEY}, "The key is the first argument"),
        ({"key": jax.random.split(KEY)}, "single key"),
        ({"curvature": X}, "curvature must be a function"),
        ({"m": 100.0}, r"int\(m\)"),
        ({"m": 0}, "m must be at least 1"),
        ({"sketch": "srht"}, "sketch must be a function"),
        ({"damping": -1.0}, "damping must be finite and at least 0"),
        ({"damping": "adaptive"}, "damping must be a number"),
        ({"damping": np.ones(3)}, "damping must be a scalar"),
        ({"learning_rate": np.nan}, "learning_rate must be finite"),
        ({"method": "qr"}, "method must be one of"),
        ({"momentum": 0.9}, 'needs method="examples"'),
        ({"refresh_every": 0}, "refresh_every must be at least 1"),
    ],
)
def test_bad_options_are_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.sketched_newton(**{"key": KEY, "curvature": CURVATURE, **changes})


def test_a_state_without_the_kept_factorisation_is_refused():
    with pytest.raises(ValueError, match="init of the same optimizer"):
        bare(m=np.int64(M), refresh_every=2).update(W0, bare().init(W0), W0, **DATA)
