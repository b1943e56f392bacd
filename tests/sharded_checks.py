"""Checks that need several devices. `test_sharding.py` runs them in a process that has four."""

import contextlib
import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental import custom_partitioning
from jax.interpreters import mlir
from jax.sharding import AxisType, NamedSharding
from support import KEY, assert_close, normal

import jaxsketch as js
from jaxsketch.kernels import counter, sharding
from jaxsketch.kernels.sharding import vary_alike

P = jax.P
# No shard's length is a power of two, and shards end inside the kernels' blocks.
N, D, M = 4 * 1237, 6, 48
A, B, W = normal((N, D)), normal(N, seed=1), normal(N, seed=2) ** 2
Y = normal((M, D), seed=3)
AUTO, EXPLICIT = AxisType.Auto, AxisType.Explicit
slow = pytest.mark.slow
both_axis_types = pytest.mark.parametrize("kind", [AUTO, EXPLICIT], ids=["auto", "explicit"])


def line(kind):
    return jax.make_mesh((4,), ("x",), (kind,))


def grid(*kinds):
    # Out of order, so that a device's number is not its position.
    devices = np.array(jax.devices())[[2, 0, 3, 1]].reshape(2, 2)
    return jax.sharding.Mesh(devices, ("x", "y"), axis_types=kinds)


def put(mesh, array, *spec):
    return jax.device_put(array, NamedSharding(mesh, P(*spec)))


def collectives(text):
    """The kind and the entries of each array that a compiled program communicates."""
    kinds = (
        "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter|collective-broadcast"
    )
    return [
        (kind, math.prod(int(size) for size in shape.split(",") if size))
        for result, kind in re.findall(rf"= (.*?) ({kinds})(?:-start)?\(", text)
        for shape in re.findall(r"\[([\d,]*)\]", result)
    ]


def run(function, *args, most=M * D):
    """The jitted result, after checking that no array of over `most` entries is communicated."""
    program = jax.jit(function).lower(*args).compile()
    sent = collectives(program.as_text())
    assert all(size <= most for _, size in sent), sent
    return program(*args), program.as_text()


@functools.cache
def drawn(family=js.mixed_srht):
    """A sketch, and its matrix as one device makes it."""
    S = family(KEY, M, N)
    return S, np.asarray(S.todense())


def product_and_gradients(S, A, w):
    result, pull_back = jax.vjp(lambda A, w: S.apply(A, scale=w), A, w)
    return result, *pull_back(result * Y)


def assert_product_and_gradients(actual, dense):
    result = dense @ (W[:, None] * A)
    expanded = dense.T @ (result * Y)
    expected = result, W[:, None] * expanded, (A * expanded).sum(axis=1)
    for ours, theirs in zip(actual, expected, strict=True):
        assert_close(ours, theirs)


def test_a_gather_is_noticed():
    with pytest.raises(AssertionError, match="all-gather"):
        run(lambda A: jnp.linalg.qr(A, mode="r"), put(line(AUTO), A, "x"))


@both_axis_types
@pytest.mark.parametrize(
    ("family", "kernels"),
    [(js.mixed_srht, "auto"), (js.mixed_srht, "portable"), (js.gaussian, "auto")],
)
def test_rows_are_sketched_where_they_are(kind, family, kernels, strict):
    (S, dense), mesh = drawn(family), line(kind)
    sharded = put(mesh, A, "x")
    with js.use_kernels(kernels):
        actual, text = run(product_and_gradients, S, sharded, put(mesh, W, "x"))
        if family is js.mixed_srht:
            native = js.kernel_info().path == "native"
            assert ('custom_call_target="jaxsketch_hadamard"' in text) == native
    assert collectives(text) == [("all-reduce", M * D)]
    assert f"[{N},{D}]" not in text
    assert actual[1].sharding.is_equivalent_to(sharded.sharding, 2)
    assert_product_and_gradients(actual, dense)


@pytest.mark.parametrize(
    ("kinds", "spec"),
    [
        ((AUTO, AUTO), (None, "y")),
        ((AUTO, AUTO), (("y", "x"), None)),
        ((EXPLICIT, EXPLICIT), ("x", "y")),
        ((EXPLICIT, EXPLICIT), (("y", "x"), None)),
        ((EXPLICIT, AUTO), ("x", "y")),
    ],
)
def test_columns_and_grids(kinds, spec):
    (S, dense), mesh = drawn(), grid(*kinds)
    with jax.set_mesh(mesh):
        # The gradient of the scale is a sum over columns, so it alone is as long as A.
        actual, text = run(product_and_gradients, S, put(mesh, A, *spec), W, most=N)
    assert f"[{N},{D}]" not in text
    assert_product_and_gradients(actual, dense)


@both_axis_types
def test_without_jit(kind):
    S, dense = drawn()
    assert_close(S @ put(line(kind), B, "x"), dense @ B)
    assert_close(S.T @ put(line(kind), Y, "x"), dense.T @ Y)


def test_rows_that_do_not_divide_evenly_from_a_start_past_32_bits():
    S, mesh = js.mixed_srht(KEY, M, 2**40), line(AUTO)

    def sketch(A):
        # The logarithm turns padding of zeros into infinities.
        return S.apply(jnp.log(A[:-3] ** 2), start=2**32 - 2000)

    assert_close(run(sketch, put(mesh, A, "x"))[0], jax.jit(sketch)(A))


def test_shards_may_begin_past_32_bits():
    """The kernel returns its counter, and the operand has no entries."""
    n, start, split = 4 * (2**31 - 5), 2**32 - 7, sharding.Split("n.->n.", start=(1, "n"))
    avals = [jax.ShapeDtypeStruct((n, 0), float), jax.ShapeDtypeStruct((2,), jnp.uint32)]
    layout = sharding.Layout(split, avals, (n, 0), 0)

    @jax.shard_map(mesh=line(AUTO), in_specs=P(), out_specs=P("x"), check_vma=False)
    def starts(first):
        return layout.run_on_shard(lambda _, words: words[None], {"n": ("x",)}, first)

    actual = [high << 32 | low for low, high in jax.jit(starts)(counter.words(start)).tolist()]
    assert actual == list(range(start, start + n, n // 4))


@both_axis_types
def test_a_batch_of_keys_on_one_axis_and_rows_on_another(kind):
    mesh, keys = grid(kind, kind), jax.random.split(KEY, 4)
    sketches = jax.vmap(lambda key, A: js.mixed_srht(key, M, N) @ A, in_axes=(0, None))
    actual, text = run(sketches, put(mesh, keys, "x"), put(mesh, A, "y"), most=2 * M * D)
    assert collectives(text) == [("all-reduce", 2 * M * D)]
    assert_close(actual, jax.jit(sketches)(keys, A))


def sketch_of_shard(S, A, w):
    return S.apply(A, scale=w, start=jax.lax.axis_index("x") * len(A))


@pytest.mark.parametrize(
    ("kernels", "check_vma"), [("auto", True), ("auto", False), ("portable", True)]
)
def test_inside_shard_map(kernels, check_vma):
    (S, dense), mesh = drawn(), line(AUTO)

    @jax.shard_map(mesh=mesh, in_specs=P("x"), out_specs=P(), check_vma=check_vma)
    def sketch(A, w):
        return jax.lax.psum(sketch_of_shard(S, A, w), "x")

    def everything(A, w):
        result, pull_back = jax.vjp(sketch, A, w)
        return result, *pull_back(result * Y)

    with js.use_kernels(kernels):
        assert_product_and_gradients(
            run(everything, put(mesh, A, "x"), put(mesh, W, "x"))[0], dense
        )


@both_axis_types
def test_inside_a_shard_map_over_some_axes(kind):
    (S, dense), mesh = drawn(), grid(kind, kind)

    @jax.shard_map(in_specs=P("x"), out_specs=P(), axis_names={"x"})
    def sketch(A):
        return jax.lax.psum(sketch_of_shard(S, A, None), "x")

    with jax.set_mesh(mesh):
        assert_close(jax.jit(sketch)(put(mesh, A, "x", "y")), dense @ A)


def test_shard_map_notices_a_forgotten_sum():
    S, mesh = drawn()[0], line(AUTO)
    unsummed = jax.shard_map(
        lambda A: S.apply(A, start=0), mesh=mesh, in_specs=P("x"), out_specs=P()
    )
    with pytest.raises(ValueError, match="replicat"):
        jax.eval_shape(unsummed, A)


def test_shard_map_refuses_an_operand_that_awaits_a_sum():
    @jax.shard_map(mesh=line(EXPLICIT), in_specs=P("x"), out_specs=P())
    def sketch(A):
        return drawn()[0].apply(jax.lax.pcast(A, "x", to="unreduced"), start=0)

    with pytest.raises(ValueError, match="unreduced along"):
        jax.eval_shape(sketch, put(line(EXPLICIT), A, "x"))


def test_shard_map_sums_the_gradient_of_a_shared_operand():
    (S, dense), mesh = drawn(), line(AUTO)
    each = jax.shard_map(
        lambda A: sketch_of_shard(S, A, None), mesh=mesh, in_specs=P(), out_specs=P("x")
    )
    gradient = jax.jit(jax.grad(lambda A: jnp.sum(each(A).reshape(4, M, D) * Y)))(A[: N // 4])
    assert_close(gradient, (dense.T @ Y).reshape(4, -1, D).sum(axis=0))


@both_axis_types
def test_a_sharded_program_exports_on_the_portable_path(kind):
    (S, dense), sharded = drawn(), put(line(kind), A, "x")
    with js.use_kernels("portable"):
        exported = jax.export.export(jax.jit(lambda A: S @ A))(sharded)
    assert_close(exported.call(sharded), dense @ A)


def with_gradient(solver):
    def function(A, b):
        def total(A):
            fit = solver(A, b)
            return jnp.sum(fit.x), fit

        gradient, fit = jax.grad(total, has_aux=True)(A)
        return fit.ok, fit.x, gradient

    return function


def least_squares(S):
    """The solution of the problem sketched by the matrix S, and the gradient of its sum in A."""
    X, y = S @ A, S @ B
    x, u = np.linalg.lstsq(X, y)[0], np.linalg.solve(X.T @ X, np.ones(D))
    return x, np.outer(S.T @ (y - X @ x), u) - np.outer(S.T @ (X @ u), x)


def newton_step(A, b):
    loss = optax.sigmoid_binary_cross_entropy

    def objective(w, inputs, targets):
        return loss(inputs @ w, targets).mean() + w @ w / 200

    optimizer = js.sketched_newton(KEY, js.linear_curvature(loss), m=M, damping=0.01)
    w, y = vary_alike(jnp.ones(D) / 9, A), (b > 0) * 1.0
    value, grad = jax.value_and_grad(objective)(w, A, y)
    keywords = {"value": value, "grad": grad, "value_fn": objective, "inputs": A, "targets": y}
    step = optimizer.update(grad, optimizer.init(w), w, **keywords)[0]
    return objective(w + step, A, y) < value, step


SOLVERS = {
    "sketched_lstsq": with_gradient(lambda A, b: js.sketched_lstsq(KEY, A, b, m=M)),
    "lstsq": with_gradient(lambda A, b: js.lstsq(KEY, A, b, m=M)),
    "newton": newton_step,
}


@functools.cache
def expected(name):
    if name == "newton":
        return jax.jit(newton_step)(A, B)[1:]
    return least_squares(scipy.sparse.eye_array(N) if name == "lstsq" else drawn()[1])


def assert_as_on_one_device(name, actual):
    assert np.all(actual[0])
    for ours, theirs in zip(actual[1:], expected(name), strict=True):
        assert_close(ours, theirs, epsilons=5000)


@pytest.mark.parametrize(
    "kind", [EXPLICIT, pytest.param(AUTO, marks=slow)], ids=["explicit", "auto"]
)
@pytest.mark.parametrize("name", SOLVERS)
def test_solvers_on_sharded_rows(name, kind):
    mesh = line(kind)
    # JAX needs the mesh as a context to differentiate the objective. The solvers need none.
    with jax.set_mesh(mesh) if name == "newton" else contextlib.nullcontext():
        actual, text = run(SOLVERS[name], put(mesh, A, "x"), put(mesh, B, "x"))
    assert f"[{N},{D}]" not in text
    assert {kind for kind, _ in collectives(text)} == {"all-reduce"}
    assert ('custom_call_target="jaxsketch_' in text) == (js.kernel_info().path == "native")
    assert_as_on_one_device(name, actual)


@slow
def test_lstsq_exchanges_sharded_columns_and_does_not_gather_them():
    name, mesh = "lstsq", grid(AUTO, AUTO)
    actual, text = run(SOLVERS[name], put(mesh, A, "x", "y"), put(mesh, B, "x"), most=N * D // 4)
    assert f"[{N},{D}]" not in text
    assert_as_on_one_device(name, actual)


@pytest.mark.parametrize("solver", [js.sketched_lstsq, js.lstsq])
@pytest.mark.parametrize("shape", [(2**18, 128), (64, D)], ids=["large", "direct"])
def test_the_other_paths_of_solvers_have_valid_types(solver, shape):
    """They are only traced, which is when explicit and manual axes are checked."""

    def solve(A, b):
        return solver(KEY, A, b, weights=b * b).x

    def abstract(mesh, shape, *spec):
        return jax.ShapeDtypeStruct(shape, float, sharding=NamedSharding(mesh, P(*spec)))

    mesh = grid(EXPLICIT, EXPLICIT)
    x = jax.eval_shape(solve, abstract(mesh, shape, "x", "y"), abstract(mesh, shape[:1], "x"))
    assert x.shape == shape[1:]
    each = jax.shard_map(solve, mesh=line(AUTO), in_specs=P("x"), out_specs=P("x"))
    x = jax.eval_shape(each, abstract(line(AUTO), shape), abstract(line(AUTO), shape[:1]))
    assert x.shape == (4 * shape[1],)


@slow
def test_the_newton_step_inside_shard_map():
    """Each device solves a problem of its own: here, four copies of one."""
    name = "newton"

    @jax.shard_map(mesh=line(AUTO), in_specs=P("x"), out_specs=P("x"))
    def solve_each(A, b):
        return [x[None] for x in SOLVERS[name](A, b)]

    results = jax.jit(solve_each)(np.tile(A, (4, 1)), np.tile(B, 4))
    assert_as_on_one_device(name, [np.asarray(x)[3] for x in results])


@slow
def test_one_problem_across_a_shard_map():
    mesh = line(AUTO)

    @jax.shard_map(mesh=mesh, in_specs=P("x"), out_specs=P())
    def solver(A, b):
        state = js.streaming.init(KEY, N, D, m=M)
        state = js.streaming.update(state, A, b, start=jax.lax.axis_index("x") * len(A))
        return js.streaming.solve(js.streaming.merge_across(state, "x"))

    # The largest message is the devices' tables of row numbers.
    actual, _ = run(with_gradient(solver), put(mesh, A, "x"), put(mesh, B, "x"), most=4 * 512)
    assert_as_on_one_device("sketched_lstsq", actual)


def test_a_stream_of_sharded_blocks():
    mesh = line(EXPLICIT)
    state = js.streaming.update(js.streaming.init(KEY, 2**40, D, m=M), put(mesh, A, "x"), B)
    assert state.rows == N
    assert_close(state.SA, drawn()[1] @ A)


def test_trials_on_a_mesh():
    def trial(key):
        return js.mixed_srht(key, 8, N) @ B

    actual = js.montecarlo.trials(KEY, trial, 11, mesh=grid(EXPLICIT, AUTO))
    assert len(actual.sharding.device_set) == 4
    assert_close(actual, js.montecarlo.trials(KEY, trial, 11))


@both_axis_types
@pytest.mark.parametrize("axis", [0, 1])
def test_fwht(kind, axis):
    x = normal((64, 8))
    actual, text = run(lambda x: js.fwht(x, axis), put(line(kind), x, "x"), most=x.size)
    H = scipy.linalg.hadamard(x.shape[axis])
    assert_close(actual, x @ H if axis else H @ x)
    assert axis == 0 or not collectives(text)


@pytest.mark.parametrize("name", ["sparse_sign", "uniform_sampling"])
def test_other_kernels_do_not_gather(name):
    S, dense = drawn(getattr(js, name))
    actual, text = run(lambda A: S @ A, put(line(AUTO), A, "x"))
    assert collectives(text) == [("all-reduce", M * D)]
    assert_close(actual, dense @ A)


@slow
def test_a_family_that_reads_the_matrix_says_what_it_gathers():
    def sketch(A):
        return js.leverage_sampling(KEY, M, A) @ A

    actual, _ = run(sketch, put(line(EXPLICIT), A, "x"), most=N)
    assert_close(actual, jax.jit(sketch)(A))
    assert "gather" in js.leverage_sampling.__doc__ and "gather" in js.less.__doc__


@slow
@pytest.mark.parametrize(
    "function",
    [
        lambda A: js.randomized_svd(KEY, A, 2, oversample=1).s,
        lambda A: js.sparsified(KEY, M, N, probabilities=A[:, 0] ** 2) @ A,
        lambda A: js.tensor_srht(KEY, M, (4, N // 4)) @ A,
        lambda A: js.rademacher(KEY, M, N) @ A,
    ],
    ids=["randomized_svd", "sparsified", "tensor_srht", "rademacher"],
)
def test_more_functions_accept_explicit_axes(function):
    assert_close(jax.jit(function)(put(line(EXPLICIT), A, "x")), jax.jit(function)(A))


# These come last, because they clear JAX's caches.
def assert_right_though_gathered():
    S, dense = drawn()
    jax.clear_caches()
    actual, text = run(lambda A: S @ A, put(line(AUTO), A, "x"), most=A.size)
    jax.clear_caches()
    assert collectives(text) == [("all-gather", A.size)] or js.kernel_info().path == "portable"
    assert_close(actual, dense @ A)


def test_falls_back_if_jax_drops_custom_partitioning(monkeypatch):
    monkeypatch.delattr(custom_partitioning, "SdyShardingRule")
    with pytest.warns(RuntimeWarning, match="gathers"):
        assert_right_though_gathered()


def test_falls_back_if_jax_declines_to_partition(monkeypatch):
    """JAX lowers the unpartitioned function when it sees one device."""

    class Meta(type):
        def __instancecheck__(cls, value):
            return isinstance(value, original)

        def __call__(cls, count, devices, mesh):
            return original(1, devices[:1])

    original = mlir.ShardingContext
    monkeypatch.setattr(mlir, "ShardingContext", Meta("ShardingContext", (), {}))
    assert_right_though_gathered()


@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="JAX has retired GSPMD")
def test_falls_back_without_shardy():
    jax.config.update("jax_use_shardy_partitioner", False)
    try:
        assert_right_though_gathered()
    finally:
        jax.config.update("jax_use_shardy_partitioner", True)
