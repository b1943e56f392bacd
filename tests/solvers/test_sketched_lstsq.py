"""The one-pass solver against NumPy on the same sketch, and on hard inputs."""

import functools

import chex
import definitions
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from jax.test_util import check_grads
from support import KEY, assert_close, normal

import jaxsketch as js

# Most tests share these shapes, and so one compilation for each dtype and path.
N, D, M = 10_000, 5, 300


@pytest.fixture(params=[M, N], ids=["sketched", "exact"])
def solve(request):
    return functools.partial(js.sketched_lstsq, KEY, m=request.param)


def problem(dtype=np.float64):
    A = normal((N, D), dtype)
    return A, (A @ np.arange(1, D + 1) + normal(N, dtype, seed=1)).astype(dtype)


def reference(A, b, weights=None, ridge=0.0, S=None):
    """NumPy's solution in double precision, of the sketched problem if S is given."""
    A, b = (np.asarray(x).astype(np.result_type(A, b, float)) for x in (A, b))
    if weights is not None:
        A, b = (np.sqrt(weights) * A.T).T, (np.sqrt(weights) * b.T).T
    if S is not None:
        A, b = S @ A, S @ b
    d = A.shape[1]
    A = np.concatenate([A, np.sqrt(ridge) * np.eye(d)])
    return np.linalg.lstsq(A, np.concatenate([b, np.zeros((d, *b.shape[1:]))]))[0]


def assert_covers(fit, exact):
    assert fit.ok, fit
    assert np.all(np.abs(fit.x - exact) <= fit.error_bound), (fit, exact)


@hypothesis.settings(max_examples=5)
@hypothesis.given(
    n=st.sampled_from([129, 1021, 2049]),
    d=st.integers(1, 9),
    r=st.sampled_from([(), (1,), (12,)]),
    dtypes=st.sampled_from([("f4", "f4"), ("f8", "f8"), ("c8", "f4"), ("f8", "c16")]),
    ridge=st.sampled_from([30.0, 0.0]),
)
def test_solves_the_sketched_problem(n, d, r, dtypes, ridge):
    A, b = normal((n, d), np.dtype(dtypes[0])), normal((n, *r), np.dtype(dtypes[1]), seed=1)
    weights = normal(n, np.float32, seed=2) ** 2
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        fit = js.sketched_lstsq(KEY, A, b, m=100, weights=weights, ridge=ridge)
    assert fit.x.dtype == np.result_type(A, b) and fit.error_bound.shape == fit.x.shape
    assert fit.residual_norm.shape == r and fit.rank == d and fit.m == 100 and not fit.exact
    S = definitions.mixed_srht(KEY, 100, n)
    assert_close(fit.x, reference(A, b, weights.astype(float), ridge, S))
    assert_covers(fit, reference(A, b, weights, ridge))


def test_bounds_follow_their_formulas():
    A, b = problem()
    b += A[:, 0] * normal(N, seed=3)
    S, directions = definitions.mixed_srht(KEY, M, N), normal((15_000, D))
    fit = js.sketched_lstsq(KEY, A, b, m=M)
    X = S @ A
    pseudoinverse = np.linalg.pinv(X)
    e, h = S @ b - X @ pseudoinverse @ S @ b, np.diag(X @ pseudoinverse)

    def bound(rows):
        influence = (rows @ pseudoinverse) ** 2
        variance = np.maximum(influence.sum(1) * (e @ e) / (M - D), influence @ (e / (1 - h)) ** 2)
        t = scipy.stats.t.isf(0.01 / 2 / len(rows), M - D)
        for_signs = t + t**3 / (M - D) / 6 + 1.1 / (M - D) ** 0.5
        return max(1.02 * t, for_signs) * np.sqrt(variance)

    np.testing.assert_allclose(fit.error_bound, bound(np.eye(D)), rtol=1e-9)
    np.testing.assert_allclose(fit.prediction_bound(directions), bound(directions), rtol=1e-9)
    np.testing.assert_allclose(fit.prediction_bound(directions[0]), bound(directions[:1])[0])
    # The estimate has a relative standard error of about 1/√(2m).
    assert fit.residual_norm == pytest.approx(np.linalg.norm(A @ fit.x - b), rel=4 / (2 * M) ** 0.5)


@pytest.mark.parametrize("condition", [10, 1e10])
def test_large_sketches_with_and_without_the_gram_matrix(condition):
    V = np.linalg.qr(normal((64, 64)))[0]
    A = normal((6000, 64), seed=1) * np.geomspace(1, 1 / condition, 64) @ V
    b = A @ np.ones(64) + 1e-9 * normal(6000, seed=2)
    S = js.mixed_srht(KEY, 4096, A)
    fit, X, y = js.sketch_and_solve(S, A, b), np.asarray(S @ A), np.asarray(S @ b)
    Q, R = np.linalg.qr(X)
    assert_close(fit.x, np.linalg.solve(R, Q.T @ y), 100 * condition)
    np.testing.assert_allclose(fit._errors.noise.leverages, np.sum(Q**2, axis=1), rtol=1e-3)
    assert_covers(fit, reference(A, b))


def test_rows_come_from_eps_and_delta():
    A, b = problem()
    fit = jax.eval_shape(lambda: js.sketched_lstsq(KEY, A, np.stack([b, b], 1), eps=0.3, delta=0.1))
    assert fit.m == js.linf_rows(D, 0.3, 0.1, targets=2) > js.linf_rows(D, 0.3, 0.1)
    assert fit.guaranteed
    assert not jax.eval_shape(lambda: js.sketched_lstsq(KEY, A, b, m=D + 2)).guaranteed


def test_accuracy_that_needs_all_rows_gives_the_exact_solution():
    A, b = problem()
    weights = normal(N) ** 2
    fit = js.sketched_lstsq(KEY, A, b, eps=0.01, weights=weights, ridge=50.0)
    assert fit.exact and fit.m == N and fit.error_bound.max() < 1e-12
    assert_close(fit.x, reference(A, b, weights, 50.0))
    assert fit.residual_norm == pytest.approx(np.sqrt(weights @ (A @ fit.x - b) ** 2))


def test_a_family_of_ones_own():
    A, b = normal((50, 2)), normal(50, seed=1)
    own = lambda key, m, A: jax.random.normal(key, (m, len(A))) / m**0.5  # noqa: E731
    fit = js.sketched_lstsq(KEY, A, b, m=20, sketch=own)
    assert_close(fit.x, reference(A, b, S=np.asarray(own(KEY, 20, A))))
    assert not fit.guaranteed
    with pytest.raises(ValueError, match="Pass m="):
        js.sketched_lstsq(KEY, A, b, eps=0.5, sketch=own)


def test_sketch_that_loses_rank_is_reported():
    A, b = normal((50, 3)), normal(50, seed=1)
    S = np.eye(20, 50)
    for column in (np.eye(50)[40] * 1e-9, A[:, 0] + np.eye(50)[40]):
        A[:, 2] = column
        fit = js.sketch_and_solve(S, A, b)
        assert fit.status == js.Status.RANK_LOST and np.isinf(fit.error_bound).all()


def test_vmap_scan_and_one_trace():
    (A, b), keys = problem(), jax.random.split(KEY, 2)

    @jax.jit
    @chex.assert_max_traces(1)
    def run(A, b):
        fits = jax.vmap(lambda key: js.sketched_lstsq(key, A, b, m=M))(keys)
        return fits, jax.lax.map(lambda key: js.sketched_lstsq(key, A, b, m=M).x, keys)

    run(A, -b)
    fits, scanned = run(A, b)
    assert_close(fits.x, [reference(A, b, S=definitions.mixed_srht(key, M, N)) for key in keys])
    assert_close(scanned, fits.x)
    assert "status=[0 0]" in repr(fits)


@pytest.mark.parametrize("m", [12, 30], ids=["sketched", "exact"])
def test_derivatives_at_repeated_singular_values(m):
    A, b = np.linalg.qr(normal((30, 3)))[0], normal((30, 2), seed=1)

    @jax.jit
    def outputs(A, b, weights, ridge):
        fit = js.sketched_lstsq(KEY, A, b, m=m, weights=weights, ridge=ridge)
        return fit.x, fit.residual_norm, fit.error_bound

    check_grads(outputs, (A, b, np.ones(30), 0.1), order=1, eps=1e-6)


def test_second_derivatives_of_a_minimum_norm_solution():
    b = normal(30, complex, seed=1)

    @jax.jit
    def solution(left, right):
        return js.sketched_lstsq(KEY, left @ right, b, m=12).x

    check_grads(solution, (normal((30, 2), complex), normal((2, 3), complex)), 2, ["fwd"], eps=1e-6)


def test_gradient_of_a_vmapped_solve_equals_a_loop():
    A, B = normal((30, 3)), normal((2, 30, 4), seed=1)
    S = definitions.mixed_srht(KEY, 12, 30)
    batch = lambda A: jax.vmap(lambda b: js.sketched_lstsq(KEY, A, b, m=12).x)(B)  # noqa: E731
    loop = lambda A: jnp.stack([jnp.linalg.pinv(S @ A) @ S @ b for b in B])  # noqa: E731
    actual, expected = (
        jax.jit(jax.grad(lambda A, f=f: jnp.sum(f(A) ** 2)))(A) for f in (batch, loop)
    )
    assert_close(actual, expected, 1000)


def test_badly_scaled_columns_in_float32(solve):
    t = np.arange(N, dtype=np.float32)
    A, b = np.stack([np.ones_like(t), t], axis=1), 2020 + 2020 * t
    with jax.enable_x64(False):
        fit = solve(A, b)
    assert fit.rank == 2
    assert_covers(fit, reference(A, b))
    # Entries of b near 2e7 are themselves rounded by up to 1.
    assert abs(fit.x[0] - 2020) < 2 and abs(fit.x[1] - 2020) < 1e-3


@pytest.mark.parametrize("m", [M, 2**22], ids=["sketched", "exact"])
def test_millions_of_rows_in_float32(m):
    noise = np.random.default_rng(0).standard_normal(2**22, np.float32)
    A = np.stack([np.ones_like(noise), 1 + noise / 512], axis=1)
    b = A @ np.float32([1, 2])
    fit = js.sketched_lstsq(KEY, A, b, m=m)
    assert fit.rank == 2
    assert_covers(fit, reference(A, b))
    np.testing.assert_allclose(fit.x, [1, 2], atol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("part", [np.s_[:, 1], np.s_[[7, 5000]]], ids=["column", "rows"])
def test_one_part_a_million_times_larger(solve, part, dtype):
    A, x = normal((N, D), dtype), np.arange(1.0, D + 1)
    A[part] *= 1e6
    x[1] /= 1e6 if isinstance(part, tuple) else 1
    b = (A @ x).astype(dtype)
    fit = solve(A, b)
    norms = np.linalg.norm(np.float64(A), axis=0)
    assert_covers(fit, reference(A / norms, b) / norms)
    # A sketch spreads the rounding of the large rows, 1e6 eps, over rows of size √n.
    np.testing.assert_allclose(fit.x, x, rtol=2e4 * np.finfo(dtype).eps)


def test_rows_too_large_for_the_dtype_are_reported(solve):
    A, b = problem(np.float32)
    A[7] *= 1e10
    assert solve(A, b).status == js.Status.RANK_LOST


def test_ill_conditioning_is_reported(solve):
    A = np.vander(np.linspace(1, 1.3, N), D).astype(np.float32)
    assert solve(A, A[:, 0]).status == js.Status.ILL_CONDITIONED


@pytest.mark.parametrize(("a", "c"), [(1e20, 1e20), (1e-20, 1e-20), (1e20, 1), (1, 1e-20)])
def test_extreme_magnitudes_in_float32(solve, a, c):
    A, b = problem(np.float32)
    plain, fit = solve(A, b), solve(A * np.float32(a), b * np.float32(c))
    assert fit.ok
    np.testing.assert_allclose(np.float64(fit.x), np.float64(plain.x) * c / a, rtol=1e-5)
    np.testing.assert_allclose(
        np.float64(fit.error_bound), np.float64(plain.error_bound) * c / a, rtol=0.3
    )
    np.testing.assert_allclose(float(fit.residual_norm), float(plain.residual_norm) * c, rtol=1e-4)


def deficient(kind, dtype):
    A, b = problem(dtype)
    if kind == "duplicate":
        A[:, 3] = 1000 * A[:, 0]
    elif kind == "zero":
        A[:, 2] = 0
    else:
        A[:, 0], A[:, 1:4] = 1, np.eye(3)[np.arange(N) % 7 % 3]
    return A, b


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["duplicate", "zero", "one-hot"])
def test_rank_deficient_gives_minimum_norm(solve, kind, dtype):
    A, b = deficient(kind, dtype)
    fit, exact = solve(A, b), reference(deficient(kind, float)[0], b)
    assert fit.rank == D - 1 and fit.ok
    assert np.all(np.abs(fit.x - exact) <= fit.error_bound + 10 * np.finfo(dtype).eps)
    S = None if fit.exact else definitions.mixed_srht(KEY, M, N)
    assert_close(fit.x, reference(deficient(kind, float)[0], b, S=S), 2000)


def test_zeros_and_consistent_systems(solve):
    A, b = problem()
    x = np.arange(1.0, D + 1)
    for fit, expected in [(solve(0 * A, b), 0 * x), (solve(A, 0 * b), 0 * x), (solve(A, A @ x), x)]:
        assert_covers(fit, expected)
        assert fit.error_bound.max() < 1e-12
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(fit))


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (3, 7)])
def test_tiny_and_wide_problems(shape):
    A, b = normal(shape), normal(shape[0], seed=1)
    fit = js.sketched_lstsq(KEY, A, b)
    assert fit.ok and fit.exact and fit.rank == min(shape)
    assert_close(fit.x, reference(A, b))


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("where", [0, 1], ids=["A", "b"])
def test_non_finite_input(solve, where, value):
    arrays = problem()
    arrays[where][-1] = value
    fit = solve(*arrays)
    assert fit.status == js.Status.NON_FINITE and not fit.ok
    assert np.isnan(fit.x).all() and np.isinf(fit.error_bound).all()


def test_weights_of_zero_drop_rows_and_negative_ones_are_reported():
    (A, b), weights = problem(), np.arange(N) % 2.0
    solve = functools.partial(js.sketched_lstsq, KEY, A, m=M)
    assert_covers(
        solve(b + 1e6 * (1 - weights), weights=weights, ridge=1.0), reference(A, b, weights, 1)
    )
    assert solve(b, weights=weights - 0.5, ridge=1.0).status == js.Status.NEGATIVE_WEIGHT
    assert solve(b, weights=weights, ridge=-1.0).status == js.Status.NEGATIVE_WEIGHT
    assert solve(b, weights=weights, ridge=np.nan).status == js.Status.NON_FINITE


def test_other_containers_give_the_same_result(solve):
    A, b = (np.round(array) for array in problem())
    expected = solve(A, b).x
    assert_close(solve(pd.DataFrame(A.astype(int)), pd.Series(b)).x, expected)
    assert_close(solve(A.tolist(), b.tolist()).x, expected)
    assert_close(solve(scipy.sparse.csc_array(A), b).x, expected)
    half = solve(jnp.asarray(A, jnp.bfloat16), jnp.asarray(b, jnp.float16)).x
    assert half.dtype == np.float32
    assert_close(half, expected)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"eps": 0}, ValueError, "eps must be a finite number above 0"),
        ({"eps": np.nan}, ValueError, "eps must be"),
        ({"delta": 1}, ValueError, "delta must be .* below 1"),
        ({"eps": 0.5, "m": 10}, ValueError, "not both"),
        ({"m": 2}, ValueError, "m=2 and d=3"),
        ({"m": 10.0}, TypeError, r"Pass int\(m\)"),
        ({"A": np.ones((0, 3)), "b": np.ones(0)}, ValueError, "at least one row"),
        ({"A": np.ones((20, 0))}, ValueError, "one column"),
        ({"A": np.ones(20)}, ValueError, "must be a matrix"),
        ({"b": np.ones(19)}, ValueError, r"b must have shape \(20,\)"),
        ({"weights": np.ones(3)}, ValueError, "weights must have shape"),
        ({"ridge": [1, 2]}, ValueError, "ridge must be a real scalar"),
        ({"key": np.ones((20, 3)), "A": KEY}, TypeError, "first argument"),
        ({"key": 7}, TypeError, r"jax.random.key\(7\)"),
        ({"sketch": "srht"}, TypeError, "must be a family"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        js.sketched_lstsq(**{"key": KEY, "A": np.ones((20, 3)), "b": np.ones(20), **changes})
