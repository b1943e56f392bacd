"""Checks that need several devices. `test_sharding.py` runs them in a process that has four."""

import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from support import KEY, assert_close, normal

import jaxsketch as js

P = jax.P
# No shard's length is a power of two, and shards end inside the kernels' blocks.
N, D, M = 4 * 1237, 6, 48
A, B, W = normal((N, D)), normal(N, seed=1), normal(N, seed=2) ** 2
Y = normal((M, D), seed=3)
AUTO, EXPLICIT = AxisType.Auto, AxisType.Explicit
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
