"""Kernels and draws on NumPy arrays, which compile nothing."""

import contextlib
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, assert_close, needs_native, normal

import jaxsketch as js
from jaxsketch.kernels import backend, seeding
from jaxsketch.kernels.cholesky import inverse_cholesky_or_zeros
from jaxsketch.kernels.normal import dense_product, dense_residual, gram

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


@contextlib.contextmanager
def nothing_compiles():
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "/compile/" in event]


def on_host(S):
    return jax.tree.map(np.asarray, S)


def test_a_compilation_would_be_noticed():
    with pytest.raises(AssertionError), nothing_compiles():
        jax.jit(lambda x: x)(1.0)


@needs_native
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("targets", [2, 70])
def test_normal_equations_keep_their_precision_in_32_bit_mode(dtype, targets):
    A, B = normal((2100, 9), dtype), normal((2100, targets), dtype, 1)
    X, weights = normal((9, targets), dtype, 2), np.abs(A[:, 0])
    with jax.enable_x64(False), nothing_compiles():
        G, product = gram(A, weights), dense_product(A, B)
        gradient, squares = dense_residual(A, X, B, weights)
        inverse = inverse_cholesky_or_zeros(G)
    assert {(type(x), x.dtype.type) for x in (G, product, gradient, inverse)} == {
        (np.ndarray, dtype)
    }
    A, B, X = (x.astype(complex) for x in (A, B, X))
    assert_close(G, (A.conj().T * weights**2) @ A)
    assert_close(product, A.conj().T @ B)
    assert_close(gradient, (A.conj().T * weights) @ (B - A @ X))
    assert_close(squares, weights @ np.abs(B - A @ X) ** 2)
    assert_close(inverse, np.linalg.inv(np.linalg.cholesky(G.astype(complex))))
    assert not inverse_cholesky_or_zeros(-G).any()


@needs_native
def test_mixed_precisions_are_refused():
    with pytest.raises(TypeError, match="one precision"):
        gram(normal((9, 2)), np.ones(9, np.float32))


@pytest.mark.parametrize("family", [js.mixed_srht, js.sparse_sign, js.rademacher])
def test_sketches_agree_with_jax(family):
    S, A, Y = family(KEY, 12, 1100), normal((1100, 5)), normal((12, 5))
    with jax.enable_x64(False):
        results = on_host(S).matmat(A), on_host(S).rmatmat(Y)
    assert {(type(x), x.dtype.type) for x in results} == {(np.ndarray, np.float64)}
    assert_close(results[0], S @ jnp.asarray(A))
    assert_close(results[1], S.T @ jnp.asarray(Y))


def test_portable_twin_gives_numpy_even_while_tracing():
    A, found = normal((20, 3)), []
    with jax.enable_x64(False), js.use_kernels("portable"):
        jax.eval_shape(lambda: found.append(gram(A, None)))
    assert type(found[0]) is np.ndarray
    assert_close(found[0], A.T @ A)


@pytest.mark.parametrize("kernels", ["auto", "portable"])
def test_eager_draws_compile_nothing_and_equal_traced_ones(kernels):
    def draw(key):
        families = js.mixed_srht, js.sparse_sign, js.gaussian, js.rademacher, js.srft, js.srct
        return [f(key, 13, 777) for f in families], js.srht(key, 13, 777, replace=False)

    with js.use_kernels(kernels), nothing_compiles():
        eager = jax.tree.leaves(draw(KEY))
    for actual, expected in zip(eager, jax.tree.leaves(jax.jit(draw)(KEY)), strict=True):
        assert isinstance(actual, jax.Array)
        np.testing.assert_array_equal(actual, expected, strict=True)


@pytest.mark.parametrize("number", [0, 5, 2**32 - 1])
def test_fold_in_is_that_of_jax(number):
    key = jax.random.key(2**40 + 3)
    words, expected = seeding.key_words(key), jax.random.key_data(jax.random.fold_in(key, number))
    with nothing_compiles():
        np.testing.assert_array_equal(seeding.fold_in(words, number), expected, strict=True)
    np.testing.assert_array_equal(jax.jit(seeding.fold_in)(words, np.uint32(number)), expected)


def test_tracing_is_seen_without_a_traced_argument():
    seen = []
    jax.eval_shape(lambda: seen.append(backend.is_tracing()))
    assert seen == [True] and not backend.is_tracing()


@needs_native
def test_threads_share_the_pool():
    A = normal((20_000, 16))
    with ThreadPoolExecutor(4) as threads:
        for result in threads.map(lambda _: gram(A, None), range(40)):
            np.testing.assert_array_equal(result, gram(A, None))


@needs_native
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_has_working_kernels():
    A = normal((20_000, 16))
    expected = gram(A, None)
    if (child := os.fork()) == 0:
        signal.alarm(60)
        try:
            os._exit(0 if np.array_equal(gram(A, None), expected) else 1)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
