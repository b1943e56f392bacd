"""Eager calls read host data where it lies, in its own precision, and compile nothing."""

import contextlib
import tracemalloc

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from quick import quick_jit
from support import KEY, assert_close, needs_native, normal

import jaxsketch as js

CALLS = {
    "sketch": lambda A, b: js.mixed_srht(KEY, 64, A) @ A,
    "lstsq": lambda A, b: js.lstsq(KEY, A, b).x,
    "lstsq by a sketch": lambda A, b: js.lstsq(KEY, A, b, m=512).x,
    "wide lstsq": lambda A, b: js.lstsq(KEY, A.T, b[: A.shape[1]]).x,
    "sketched_lstsq": lambda A, b: js.sketched_lstsq(KEY, A, b, m=512).x,
    "randomized_svd": lambda A, b: js.randomized_svd(KEY, A, 1, oversample=1).s,
    "leverage_scores": lambda A, b: js.leverage_scores(A),
    "approximate_leverage_scores": lambda A, b: js.approximate_leverage_scores(KEY, A),
}
SOLVERS = [js.lstsq, js.sketched_lstsq]
LAYOUTS = [np.ascontiguousarray, np.asfortranarray, lambda A: A[::-1, ::-1].copy()[::-1, ::-1]]


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, *_, **__):
        events.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@needs_native
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("name", CALLS)
def test_a_new_shape_compiles_nothing(name, form):
    A = normal((3011, 7))
    with compilations() as events:
        result = CALLS[name](form(A), A[:, 0] + 1)
    assert not events and isinstance(result, jax.Array)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_long_sparse_column_with_sorted_residuals_loses_no_digits(dtype):
    n = 2**18
    A, b = np.ones((n, 1), dtype), np.repeat([1.1, -0.9], n // 2).astype(dtype)
    fit, exact = js.lstsq(KEY, scipy.sparse.csc_array(A), b), (float(b[0]) + float(b[-1])) / 2
    assert fit.ok and abs(float(fit.x[0]) - exact) <= fit.error_bound[0] < 100 * np.finfo(dtype).eps


def test_the_count_of_compilations_can_fail():
    with compilations() as events:
        jax.jit(lambda x: x + 1)(1.0)
    assert events


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    A, path = normal((2**17, 64)), tmp_path_factory.mktemp("host") / "A.npy"
    np.save(path, A)
    layouts = {"frame": pd.DataFrame(A), "memory map": np.load(path, mmap_mode="r")}
    return A, layouts | {"big-endian": A.astype(">f8")}


@needs_native
@pytest.mark.parametrize("name", CALLS)
def test_the_matrix_is_not_copied(name, large):
    A, layouts = large
    b = A[:, 0] + np.sin(np.arange(len(A)))
    expected = CALLS[name](A, b)
    for layout, matrix in layouts.items():
        tracemalloc.start()
        result = CALLS[name](matrix, b)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < A.nbytes / 3, layout
        assert_close(result, expected, 1e4)


@pytest.mark.parametrize("kernels", ["auto", "portable"])
def test_changing_an_array_after_the_call_changes_nothing(kernels):
    A, b = normal((100_000, 4), np.float32), normal(100_000, np.float32, seed=1)
    with js.use_kernels(kernels):
        S = js.mixed_srht(KEY, 64, A)
        expected = np.asarray(S @ A)
        for _ in range(5):
            changing = A.copy()
            result = S @ changing
            changing *= 2
            assert np.array_equal(result, expected)
    changing, weights = A.copy(), np.ones(len(A), np.float32)
    P = js.preconditioner(KEY, changing, weights=weights)
    changing *= 2
    weights[::2] = 0
    assert_close(P.solve(b).x, np.linalg.lstsq(A.astype(float), b)[0], 1e3)


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("container", [np.asarray, np.int64, scipy.sparse.csr_array])
def test_timestamps_in_float64_are_right_in_32_bit_mode(solve, container):
    t = 1.7e9 + np.random.default_rng(0).integers(3600, size=20_000)
    A, exact = np.stack([np.ones_like(t), t], axis=1), np.array([10 - 1.7e9 / 720, 1 / 720])
    with jax.enable_x64(False):
        fit = solve(KEY, container(A), 10 + (t - 1.7e9) / 720)
        along = fit.prediction_bound(A[0])
    assert fit.ok and fit.rank == 2 and fit.x.dtype == fit.error_bound.dtype == np.float32
    error = np.asarray(fit.x, float) - exact
    assert np.all(np.abs(error) <= fit.error_bound) and abs(A[0] @ error) <= along < 1
    assert np.all(np.asarray(fit.error_bound) < 1e-6 * np.abs(exact))


@pytest.mark.parametrize("solve", SOLVERS)
def test_tiny_and_huge_values_in_32_bit_mode(solve):
    A, b = normal((2000, 3)), normal(2000, seed=1)
    with jax.enable_x64(False):
        plain = solve(KEY, A, b)
        fits = [solve(KEY, A * size, b * size) for size in (1e-50, 1e50)]
        fits += [solve(KEY, x, b, weights=np.full(2000, 1e-50)) for x in (A, np.float32(A))]
        for fit in fits:
            assert fit.ok
            assert_close(fit.x, plain.x, 20)
            assert_close(fit.prediction_bound(np.ones(3)), plain.prediction_bound(np.ones(3)), 1e3)
        # The solution itself is then beyond float32.
        assert solve(KEY, A * 1e-50, b).status == js.Status.NON_FINITE
        assert js.lstsq(KEY, A, b, atol=1e-12).status == js.Status.NOT_CONVERGED


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_large_compiled_solve_agrees_with_an_eager_one(solve):
    # At this size the compiled program hands most of its work to NumPy.
    A, compiled = normal((2**18, 32)), quick_jit(solve)
    b, dependent, spoilt = A[:, 0] + normal(2**18, seed=1), A.copy(), A.copy()
    dependent[:, 1], spoilt[7, 7] = A[:, 2], np.nan
    for matrix, status in ((A, 0), (dependent, 0), (spoilt, js.Status.NON_FINITE)):
        eager, fit = solve(KEY, matrix, b), compiled(KEY, matrix, b)
        assert eager.status == fit.status == status
        assert [*map(jax.typeof, jax.tree.leaves(eager))] == [
            *map(jax.typeof, jax.tree.leaves(fit))
        ]
        np.testing.assert_allclose(eager.x, fit.x, rtol=0, atol=1e-12)
    gradient = quick_jit(jax.grad(lambda b, A: solve(KEY, A, b).x[0]))(b, A)
    np.testing.assert_allclose(gradient @ A, np.eye(32)[0], atol=1e-10)


@hypothesis.settings(max_examples=40)
@hypothesis.given(
    st.integers(1, 3000),
    st.integers(1, 20),
    st.sampled_from([np.float32, np.float64, np.complex64, np.complex128]),
    st.sampled_from(LAYOUTS),
    st.booleans(),
)
def test_any_shape_type_and_layout_gives_numpys_solution(n, d, dtype, layout, wide):
    A = normal((d, n) if wide else (n, d), dtype)
    b = normal(len(A), dtype, seed=1)
    fit, exact = js.lstsq(KEY, layout(A), b), np.linalg.lstsq(A.astype(complex), b)[0]
    assert fit.ok and fit.x.dtype == dtype and np.all(np.abs(fit.x - exact) <= fit.error_bound)
