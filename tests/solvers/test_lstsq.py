"""`js.lstsq` on every kind of input, and its preconditioner."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from lstsq_cases import PATHS, D, N, assert_solves, conditioned, reference, solve
from support import KEY, assert_close, needs_native, normal

import jaxsketch as js

A0, B0 = normal((N, D)), normal(N, seed=1)
WEIGHTS = np.abs(normal(N, seed=2)) * (np.arange(N) % 3 > 0)
on_both_paths = pytest.mark.parametrize("options", PATHS.values(), ids=PATHS)


def solve32(A, b, options):
    with jax.enable_x64(False):
        return jax.device_get(solve(A.astype(np.float32), b.astype(np.float32), options))


@on_both_paths
def test_complex_weights_ridge_and_many_targets(options, strict):
    A, B = normal((N, D), complex), normal((N, 3), complex, 1) * np.array([1e-9, 0, 1e9])
    fit = solve(A, B, options, weights=WEIGHTS, ridge=50.0)
    expected = reference(A, B, WEIGHTS, 50.0)
    assert fit.ok and fit.backward_error.shape == (3,)
    np.testing.assert_allclose(fit.x, expected, rtol=1e-11)
    misfit = np.sqrt(WEIGHTS @ np.abs(A @ expected - B) ** 2)
    np.testing.assert_allclose(fit.residual_norm, misfit, rtol=1e-12)
    for weights, ridge in ((-WEIGHTS, 1.0), (WEIGHTS, -1.0)):
        assert (
            solve(A, B, options, weights=weights, ridge=ridge).status == js.Status.NEGATIVE_WEIGHT
        )


@pytest.mark.slow
@settings(max_examples=4)
@given(
    st.sampled_from([1, 2, 33, 1025, 1031]),
    st.sampled_from([1, 3, 40]),
    st.sampled_from([np.float32, np.float64, np.complex64]),
    st.sampled_from([np.float32, np.complex128]),
)
def test_any_shape_and_dtype(n, d, dtype, target_dtype):
    A, b = normal((n, d), dtype), normal((n, 1), target_dtype, 1)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        fit = solve(A, b, {})
    assert fit.x.dtype == np.result_type(A, b) and fit.rank == min(n, d)
    assert_solves(fit, reference(A, b), 1000 * np.finfo(fit.x.dtype).eps)


def rank_deficient(kind):
    A = A0 * np.geomspace(1e-2, 1e2, D)
    if kind == "duplicate":
        A[:, 7] = 8 * A[:, 3]
    elif kind == "zero":
        A[:, 7] = 0
    else:
        A[:, 0], A[:, 1:6] = 1, np.eye(5)[np.arange(N) % 5]
    return A


@on_both_paths
@pytest.mark.parametrize("kind", ["duplicate", "zero", "one-hot"])
def test_rank_deficient_gives_minimum_norm(kind, options):
    A = rank_deficient(kind)
    for fit, tolerance in ((solve(A, B0, options), 1e-10), (solve32(A, B0, options), 1e-4)):
        assert fit.ok and fit.rank == D - 1
        np.testing.assert_allclose(fit.x, reference(A, B0), rtol=0, atol=tolerance)


@on_both_paths
def test_zeros_and_consistent_targets(options):
    x = normal(D, seed=3)
    for A, b, expected in (
        (0 * A0, B0, 0 * x),
        (A0, 0 * B0, 0 * x),
        (0 * A0, 0 * B0, 0 * x),
        (A0, A0 @ x, x),
    ):
        fit = solve(A, b, options)
        assert_solves(fit, expected, 1e-15)
        chex.assert_tree_all_finite(fit)


@on_both_paths
@pytest.mark.parametrize("heavy", [np.s_[:3], np.s_[:, 4]], ids=["rows", "column"])
def test_a_million_times_larger(heavy, options):
    A = A0.copy()
    A[heavy] *= 1e6
    x = normal(D, seed=3) / np.abs(A).max(axis=0)
    # Pairs of equal rows with opposite noise leave x the exact solution.
    A[-2:] = A[-1]
    b = A @ x + np.pad([1e-7, -1e-7], (N - 2, 0))
    fit = solve(A, b, options)
    assert fit.ok and fit.rank == D
    np.testing.assert_allclose(fit.x, x, rtol=1e-8)


@on_both_paths
@pytest.mark.parametrize(
    "sizes", [(1e20, 1e20), (1e-20, 1e-20), (1e20, 1), (1e-20, 1e10), (1, 1e35)]
)
def test_float32_does_not_overflow_or_underflow(sizes, options):
    fit = solve32(A0 * sizes[0], B0 * sizes[1], options)
    assert_solves(fit, reference(A0, B0) * sizes[1] / sizes[0], 1e-5)
    np.testing.assert_allclose(fit.residual_norm, np.linalg.norm(B0) * sizes[1], rtol=0.02)


@on_both_paths
def test_what_float32_cannot_resolve_is_reported(options):
    assert solve32(A0 * 1e-33, B0 * 1e-33, options).status == js.Status.ILL_CONDITIONED
    assert solve32(*conditioned(1e9, 1e-3), options).status == js.Status.ILL_CONDITIONED


@pytest.mark.parametrize("options", [{}, {"m": 100}], ids=["automatic", "sketched"])
def test_float32_trend_over_many_rows(options):
    t = np.arange(3_000_017.0) % 10_000
    A, b = np.stack([np.ones_like(t), t], axis=1), 2020 + 2020 * t
    fit = solve32(A, b, options)
    assert fit.ok and fit.rank == 2
    # One epsilon of the largest entry of b is 2.4, and t spans 10,000.
    assert np.all(np.abs(fit.x - 2020) <= [2.4, 4.8e-4])


@on_both_paths
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_non_finite_input_is_reported(value, options):
    A, b = A0.copy(), B0.copy()
    A[-1, -1] = b[5] = value
    for fit in (solve(A, B0, options), solve(A0, b, options)):
        assert fit.status == js.Status.NON_FINITE and np.isnan(fit.x).all() and fit.iterations <= 1


def test_containers_give_the_same_result():
    A, b = np.rint(3 * A0), B0 > 0
    expected, frozen = solve(A, b.astype(float)).x, A.copy()
    frozen.flags.writeable = False
    strided = np.repeat(A, 2, axis=1)[:, ::2]
    for form in (A.astype(int), A.tolist(), pd.DataFrame(A), np.asfortranarray(A), strided, frozen):
        np.testing.assert_allclose(solve(form, pd.Series(b)).x, expected, rtol=0, atol=1e-16)
    legacy = js.lstsq(jax.random.PRNGKey(0), A, b, m=np.int64(8 * D))
    np.testing.assert_array_equal(legacy.x, expected)


@pytest.mark.slow
def test_half_precision_is_solved_in_float32():
    A, b = jnp.asarray(A0, jnp.bfloat16), jnp.asarray(B0, jnp.float16)
    fit = solve(A, b)
    assert fit.x.dtype == np.float32
    assert_solves(fit, reference(np.asarray(A, float), np.asarray(b, float)), 1e-5)


def test_sparse_input_in_any_format():
    rng = np.random.default_rng(0)
    entries = rng.normal(size=4000), (rng.integers(N, size=4000), rng.integers(D - 1, size=4000))
    A = scipy.sparse.coo_array(
        entries, shape=(N, D)
    )  # Unsorted, with duplicates and a zero column.
    expected = reference(A.toarray(), B0, WEIGHTS)
    assert_solves(solve(A, B0, {}, weights=WEIGHTS), expected)
    for form in ("csr", "csc", "lil"):
        assert_solves(solve(A.asformat(form), B0, {}, weights=WEIGHTS), expected)


def temporary_bytes(A, b, function=lambda A, b: solve(A, b, {}).x):
    return jax.jit(function).lower(A, b).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.slow
def test_sparse_input_is_never_made_dense():
    n, d, count = 10**6, 200, 10**5
    A = jax.experimental.sparse.BCOO((jnp.ones(count), jnp.zeros((count, 2), int)), shape=(n, d))
    assert temporary_bytes(A, jnp.ones(n)) < 0.1 * n * d * 8


@needs_native
def test_a_is_not_copied():
    n, d = 2**20, 256
    A, b = jax.ShapeDtypeStruct((n, d), float), jax.ShapeDtypeStruct((n,), float)
    assert temporary_bytes(A, b) < 0.25 * n * d * 8


def test_sample_picks_the_precision_of_the_gram_matrix():
    n, d = 8000, 200
    A, b, counts = normal((n, d)), normal(n, seed=1), []
    for gap, size in ((1, 1), (1, 1e-60), (1e-4, 1), (1e-8, 1)):
        mixed = np.column_stack([A[:, 1] + gap * A[:, 0], A[:, 1:]]) * size
        fit = solve(mixed, b, {})
        assert_solves(fit, reference(mixed, b), 1e-12 / gap)
        counts.append(int(fit.iterations))
    assert max(counts[:3]) <= 6 and counts[3] > 20


@on_both_paths
def test_wide(options):
    A, b = A0.T * np.geomspace(1e-3, 1e3, D)[:, None], B0[:D]
    fit = solve(A, b, options)
    assert_solves(fit, reference(A0.T, b / np.geomspace(1e-3, 1e3, D)))
    assert fit.rank == D and np.isfinite(fit.prediction_bound(np.ones(N)))

    A = A0.T.copy()
    A[3], A[4] = 2 * A[5], 0
    fit = solve(A, b, options)
    assert_solves(fit, reference(A, b))
    assert fit.rank == D - 2
    np.testing.assert_allclose(fit.residual_norm, np.linalg.norm(A @ fit.x - b))

    A = conditioned(1e11, 0)[0].T
    fit = solve(A, A @ B0, options)
    assert fit.ok and np.linalg.norm(A @ (fit.x - B0)) < 1e-15 * np.linalg.norm(B0)
    assert_solves(solve(0 * A, b, options), np.zeros(N))
    assert solve(A * np.nan, b, options).status == js.Status.NON_FINITE


def test_wide_with_everything(strict):
    A, B, weights = normal((6, 9), np.complex64) * 1e-15, normal((6, 2), np.complex64), WEIGHTS[:6]
    with jax.enable_x64(False):
        fit = jax.device_get(solve(A, B, {}, weights=weights.astype(np.float32), ridge=1e-30))
    assert fit.rank == 9
    assert_solves(fit, reference(A, B, weights, 1e-30), 1e-5)


def test_a_wide_row_that_float32_cannot_hold_beside_another_is_reported():
    A, b = A0[:4, :9] * 1e20, B0[:4]
    for size, status in ((1e-20, "ILL_CONDITIONED"), (0, "OK")):
        A[2] = size * A0[2, :9]
        assert solve32(A, b, {}).status == js.Status[status]
    # This ratio is at the edge of float32's range, and compiled code flushes subnormal numbers.
    A[2] = A0[2, :9]
    fit, sizes = solve32(A, b, {}), np.linalg.norm(A, axis=1)
    error = abs(fit.x - np.linalg.lstsq(A / sizes[:, None], b / sizes)[0])
    assert error.max() < 1e-6 if fit.ok else fit.status == js.Status.ILL_CONDITIONED


@pytest.mark.slow
def test_the_residual_of_a_very_wide_float32_problem_does_not_stall():
    fit = solve32(np.full((1, 2**21), 0.1), np.ones(1), {})
    assert fit.ok and fit.residual_norm < 1e-5


def test_small_problems_are_solved_directly(strict):
    A, b = A0[:30], B0[:30]
    for options in ({}, {"m": 30}, {"m": 1000, "sketch": js.srht}):
        fit = solve(A, b, options)
        assert_solves(fit, reference(A, b))
        assert fit.exact and fit.m == 30 and fit.iterations == 0 and 0 < fit.backward_error < 1e-15
    assert "iterations=0" in repr(fit)
    with pytest.raises(TypeError, match="ok"):
        bool(fit)


def test_unlucky_sketches_are_redrawn_or_reported():
    # Half of all CountSketches put two of the 20 rows that matter into one.
    A = np.eye(N, D)
    options = {"m": 14 * D, "sketch": js.count_sketch}

    @jax.jit
    @jax.vmap
    def run(key):
        P = js.preconditioner(key, A, **options)
        return P.draws, P.status, P.solve(B0)

    draws, status, fits = jax.device_get(run(jax.random.split(KEY, 60)))
    good = fits.status == js.Status.OK
    assert set(draws[good]) == {1, 2, 3} and not good.all()
    assert np.all(draws[~good] == 3) and np.all(fits.status[~good] == js.Status.RANK_LOST)
    np.testing.assert_array_equal(status, fits.status)
    np.testing.assert_allclose(fits.x[good], np.broadcast_to(B0[:D], (good.sum(), D)), rtol=1e-14)
    assert np.isinf(fits.error_bound[~good]).all() and not fits.guaranteed


@pytest.mark.slow
def test_a_useless_sketch_does_not_converge_and_says_so():
    def distorting(key, m, A):
        return jnp.eye(m, len(A)) * jnp.geomspace(1, 1e-8, m)[:, None]

    fit = solve(normal((500, 100)), B0[:500], {"m": 100, "sketch": distorting})
    assert fit.status == js.Status.NOT_CONVERGED and fit.iterations == 300


def test_preconditioner_is_reusable(strict):
    A, _ = conditioned(1e9, 0)
    family = functools.partial(js.sparse_sign, nonzeros=4)
    P = js.preconditioner(KEY, A, m=16 * D, sketch=family, weights=WEIGHTS, ridge=1e-12)
    assert P.ok and P.rank == D and P.draws == 1
    whitened = np.concatenate([np.sqrt(WEIGHTS)[:, None] * A, 1e-6 * np.eye(D)]) @ P.matrix
    # The singular values are near 1 ± √(d/m).
    assert np.all(np.abs(np.linalg.svd(whitened)[1] - 1) < 0.4)
    for seed in range(2):
        b = normal(N, complex, seed)
        assert_solves(P.solve(b), reference(A, b, WEIGHTS, 1e-12), 1e-8)


def test_vmap_over_targets_in_a_scan_factorises_once():
    B = normal((2, 3, N), seed=4)

    def run(A, B):
        return jax.lax.map(jax.vmap(lambda b: solve(A, b).x), B)

    assert_close(jax.jit(run)(A0, B), reference(A0, B.reshape(6, N).T).T.reshape(2, 3, D))
    assert f"[3,{8 * D},{D}]" not in str(jax.make_jaxpr(run)(A0, B))


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((A0, KEY, B0), {}, TypeError, "key is the first argument"),
        ((0, A0, B0), {}, TypeError, r"jax.random.key\(0\)"),
        ((jax.random.split(KEY), A0, B0), {}, ValueError, "single key"),
        ((KEY, A0[:0], B0[:0]), {}, ValueError, "at least one row"),
        ((KEY, A0[:, :0], B0), {}, ValueError, "one column"),
        ((KEY, A0, B0[1:]), {}, ValueError, "b must have shape"),
        ((KEY, A0, B0), {"m": 100.0}, TypeError, r"int\(m\)"),
        ((KEY, A0, B0), {"m": 5}, ValueError, "shorter side"),
        ((KEY, A0, B0), {"atol": 0}, ValueError, "atol must be"),
        ((KEY, A0, B0), {"sketch": "srht"}, TypeError, "must be a family"),
        ((KEY, A0[:9, :2], B0[:9]), {"sketch": "srht"}, TypeError, "must be a family"),
    ],
)
def test_bad_arguments(arguments, options, error, message):
    with pytest.raises(error, match=message):
        js.lstsq(*arguments, **options)


def test_more_bad_arguments():
    with pytest.raises(TypeError, match="static"):
        jax.jit(lambda m: js.lstsq(KEY, A0, B0, m=m))(100)
    with pytest.raises(ValueError, match="transpose"):
        js.preconditioner(KEY, A0.T)
    with pytest.raises(ValueError, match="at least one row"):
        js.preconditioner(KEY, A0[:0])
    with pytest.raises(TypeError, match="must be a family"):
        js.lstsq(KEY, js.Kronecker(A0[:3, :2], A0[:3, :2]), B0[:9], sketch="srht")
