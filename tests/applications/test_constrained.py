"""The constrained and Lasso solvers. Most cases share one shape, to be compiled once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from optax import projections
from sklearn.linear_model import Lasso
from support import KEY, assert_close, normal

import jaxsketch as js

pytestmark = pytest.mark.usefixtures("strict")

N, D, M = 1025, 8, 256
NON_NEGATIVE = projections.projection_non_negative
lasso = functools.partial(js.sketched_lasso, KEY, m=M)
constrained = functools.partial(js.sketched_constrained_lstsq, KEY, m=M)


def regression(n=N, d=D, dtype=np.float64):
    """Correlated columns, of which three matter."""
    A = normal((n, d), dtype) + normal((n, 1), dtype, 1)
    return A, A[:, :3] @ np.array([2, -1, 1], dtype) + normal(n, dtype, 2) / 2


def sketched(A, b, m=M):
    S = js.mixed_srht(KEY, m, A)
    return np.asarray(S @ A, float), np.asarray(S @ b, float)


def scikit_lasso(A, b, penalty, weights=None):
    total = len(A) if weights is None else weights.sum()
    model = Lasso(penalty / (2 * total), fit_intercept=False, tol=1e-14, max_iter=10**6)
    return model.fit(A, b, sample_weight=weights).coef_


def in_float32(A, b):
    with jax.enable_x64(False):
        return constrained(A.astype(np.float32), b.astype(np.float32), NON_NEGATIVE)


def assert_solves(fit, expected, rtol=1e-8):
    assert js.Status(int(fit.status)) == js.Status.OK
    np.testing.assert_allclose(fit.x, expected, rtol=rtol, atol=1e-300)


@pytest.mark.parametrize("scale", [1, 1e6, 1e-3])
def test_both_forms_solve_the_sketched_lasso(scale):
    A, b = regression()
    A[:, 1] *= scale
    expected = scikit_lasso(*sketched(A, b), 300)
    assert 0 < np.count_nonzero(expected) < D
    assert_solves(lasso(A, b, penalty=300.0), expected)
    fit = lasso(A, b, radius=np.abs(expected).sum())
    assert_solves(fit, expected)
    np.testing.assert_allclose(fit.residual_norm, np.linalg.norm(A @ expected - b))
    assert not fit.exact and not fit.guaranteed and fit.m == M and fit.rank == D
    assert np.all(np.abs(lasso(A, b, penalty=300.0).x - scikit_lasso(A, b, 300)) <= fit.error_bound)


@pytest.mark.parametrize("scale", [1, 1e6, 1e-6])
def test_a_box_converges_whatever_the_column_norms(scale):
    A, b = regression()
    A[:, 2] *= scale
    assert_solves(in_float32(A, b), scipy.optimize.nnls(*sketched(A, b))[0], 1e-3)


@pytest.mark.parametrize("name", ["simplex", pytest.param("l2_ball", marks=pytest.mark.slow)])
def test_projections_of_optax_work_as_they_are(name):
    A, b = regression()
    A *= np.linspace(1, 10, D)
    X, y = sketched(A, b)
    fit = constrained(A, b, getattr(projections, f"projection_{name}"))
    x = np.asarray(fit.x)
    gradient = X.T @ (X @ x - y)
    # At the optimum, no feasible point has a lower inner product with the gradient.
    size, lowest = {
        "simplex": (x.sum() if x.min() >= 0 else np.inf, gradient.min()),
        "l2_ball": (np.linalg.norm(x), -np.linalg.norm(gradient)),
    }[name]
    assert fit.ok
    np.testing.assert_allclose([size, gradient @ x], [1, lowest], rtol=1e-8)


@pytest.mark.parametrize("family", ["mixed_srht", pytest.param("less", marks=pytest.mark.slow)])
def test_a_sparse_solution_needs_fewer_rows_than_columns(family):
    """Corollary 10 of Dereziński: the excess loss follows s log d / m, and not d / m."""
    A, b = regression(1500, 400)
    exact = scikit_lasso(A, b, 300)
    best, support = np.sum((A @ exact - b) ** 2), np.count_nonzero(exact)
    options = {"radius": np.abs(exact).sum(), "m": 150, "sketch": getattr(js, family)}
    fits = [js.sketched_lasso(key, A, b, **options) for key in jax.random.split(KEY, 8)]
    assert all(fit.ok and np.isinf(fit.error_bound).all() for fit in fits)
    # The squared Gaussian width of the ℓ1 ball's cone takes the place of d in d / (m - d).
    width = support * (2 * np.log(400 / support) + 1.25)
    assert 1 < np.mean([fit.residual_norm**2 / best for fit in fits]) < 150 / (150 - width)
    if family == "mixed_srht":
        assert lasso(A, b, radius=1e3, m=150).status == js.Status.RANK_LOST.value


@pytest.mark.parametrize(("d", "m"), [pytest.param(D, 64, marks=pytest.mark.slow), (200, 60)])
def test_refinement_reaches_the_exact_lasso(d, m):
    A, b = regression(N, d)
    weights = np.random.default_rng(0).integers(0, 3, N).astype(float)
    expected = scikit_lasso(A, b, 200, weights)
    A[np.flatnonzero(weights == 0)[0], 0] = b[np.flatnonzero(weights == 0)[1]] = np.nan
    fit = lasso(A, b, penalty=200, weights=weights, m=m, refine=True)
    assert_solves(fit, expected, 1e-7)
    assert fit.exact and np.all(np.abs(fit.x - expected) <= fit.error_bound + 1e-12)
    assert d > m or fit.error_bound.max() < 1e-9


@pytest.mark.slow
def test_refinement_of_a_constraint_in_float32_on_sparse_input():
    A, b = regression()
    A *= normal(A.shape, seed=5) > 0
    with jax.enable_x64(False):
        fit = constrained(scipy.sparse.csr_array(A), b, NON_NEGATIVE, m=24, refine=True)
    assert fit.x.dtype == np.float32
    assert_solves(fit, scipy.optimize.nnls(A, b)[0], 1e-3)


def test_the_iteration_limit_is_reported():
    A = normal((N, D)) * np.logspace(0, -7, D) @ np.linalg.qr(normal((D, D)))[0]
    fit = lasso(A, normal(N, seed=1), penalty=0.0)
    assert fit.status == js.Status.NOT_CONVERGED.value and fit.iterations == 20_000
    assert np.all(np.isinf(fit.error_bound))


@pytest.mark.parametrize("offset", [3, 30, 300, 3000, 30_000])
def test_float32_is_never_wrong_and_ok(offset):
    """Nearly parallel columns, whose difference explains b: its gradient is lost in rounding."""
    A = normal((N, D))
    b = A[:, 0] + normal(N, seed=1) / 2
    A[:, 0], A[:, 1] = A[:, 0] + offset, -offset
    X, y = sketched(A, b)
    fit, best = in_float32(A, b), scipy.optimize.nnls(X, y)[1]
    assert fit.ok or offset > 30
    assert not fit.ok or np.linalg.norm(X @ np.asarray(fit.x) - y) <= 1.001 * best


@pytest.mark.parametrize(("size_of_A", "size_of_b"), [(1e20, 1e20), (1e-20, 1e-20), (1e20, 1)])
def test_float32_at_the_ends_of_its_range(size_of_A, size_of_b):
    A, b = regression()
    expected = scipy.optimize.nnls(*sketched(A, b))[0] * size_of_b / size_of_A
    assert_solves(in_float32(A * size_of_A, b * size_of_b), expected, 1e-3)


@pytest.mark.slow
def test_float32_intercept_beside_a_large_column():
    t = np.arange(10_000.0)
    assert_solves(in_float32(np.stack([t**0, t], 1), 2020 + 2020 * t), [2020, 2020], 3e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_intercept_beside_a_year(dtype):
    n, rng = 20_000, np.random.default_rng(0)
    A = np.c_[np.ones(n), rng.integers(2000, 2025, n), rng.normal(size=n)].astype(dtype)
    b = (A @ [-1000, 0.5, 2] + rng.normal(size=n)).astype(dtype)
    # No coefficient is zero, so the optimality conditions are a linear system.
    pulls = np.linalg.lstsq(A.T.astype(float), [-2.0, 2, 2])[0]
    expected = np.linalg.lstsq(A.astype(float), b - pulls)[0]
    with jax.enable_x64(False):
        fit = lasso(A, b, penalty=4.0, refine=True)
    assert fit.x.dtype == np.float32
    assert np.all(np.abs(np.asarray(fit.x) - expected) <= np.asarray(fit.error_bound))
    assert_solves(fit, expected, 1e-4 if dtype == np.float32 else 1e-6)


@pytest.mark.parametrize("dtype", [pytest.param(np.float64, marks=pytest.mark.slow), np.float32])
def test_a_tiny_penalty_on_noiseless_data_is_certified_or_flagged(dtype):
    A, x = normal((120, 300), dtype), np.r_[np.ones(8), np.zeros(292)].astype(dtype)
    b, verdicts = A @ x, []
    for penalty in 10.0 ** np.arange(1, -8, -1):
        with jax.enable_x64(False):
            fit = lasso(A, b, penalty=penalty)
        found = np.asarray(fit.x, float)
        # The objective at x itself is no less than the minimum.
        objective = np.sum((A @ found - b) ** 2) + penalty * np.abs(found).sum()
        assert not fit.ok or objective <= 1.001 * (
            8 * penalty + np.sum((A @ x.astype(float) - b) ** 2)
        )
        verdicts.append(bool(fit.ok))
    assert verdicts[0] and not verdicts[-1]


def test_degenerate_problems():
    A, b = regression()
    for fit in (
        lasso(0 * A, b, penalty=1.0),
        lasso(A, 0 * b, penalty=0.0),
        lasso(A, b, penalty=1e9),
        lasso(A, b, radius=0.0),
        in_float32(0 * A, 0 * b),
    ):
        assert fit.ok and np.abs(fit.x).max() < 1e-15
        assert not np.isnan(fit.error_bound).any() and np.isfinite(fit.residual_norm)
    x = np.arange(1.0, D + 1)
    assert_solves(lasso(A, A @ x, radius=1e3), x)
    assert_solves(lasso(A, A @ x, penalty=0.0), x)

    A[:, 1], A[:, 7] = A[:, 0], 0
    fit = lasso(A, b, penalty=0.0)
    assert_solves(fit, np.linalg.lstsq(*sketched(A, b))[0].round(14))
    assert fit.rank == D - 2


def test_bad_values_set_the_status():
    A, b = regression()
    broken = np.where(np.arange(N) == 77, np.inf, 1)
    for fit, status in [
        (lasso(A * broken[:, None], b, penalty=1.0), js.Status.NON_FINITE),
        (in_float32(A, b * broken), js.Status.NON_FINITE),
        (lasso(A, b, radius=np.nan), js.Status.NON_FINITE),
        (lasso(A, b, radius=-1.0), js.Status.NEGATIVE_WEIGHT),
        (lasso(A, b, penalty=-1.0), js.Status.NEGATIVE_WEIGHT),
    ]:
        assert fit.status == status.value and np.isnan(fit.x).all()


@settings(max_examples=2)
@given(st.integers(1, 30), st.integers(1, 12), st.sampled_from([np.float32, np.complex128]))
def test_small_problems_are_solved_exactly_for_each_right_hand_side(n, d, dtype):
    A, B = normal((n, d), dtype), normal((n, 2), dtype, 1)
    fit = lasso(A, B, penalty=1.0)
    x = np.asarray(fit.x)
    assert fit.ok and fit.exact and fit.m == n and x.dtype == dtype
    pull = 2 * A.conj().T @ (B - A @ x)
    assert np.abs(pull).max() <= 1 + 1e-3
    np.testing.assert_allclose(pull[x != 0], np.sign(x[x != 0]), atol=1e-3)


def test_a_path_under_vmap_equals_a_loop():
    A, b = regression()
    penalties = jnp.array([10.0, 300.0, 3000.0])
    path = jax.vmap(lambda penalty: lasso(A, b, penalty=penalty))(penalties)
    assert path.ok.all()
    assert_close(path.x, [lasso(A, b, penalty=penalty).x for penalty in penalties], 1e6)


@pytest.mark.parametrize(
    "case", ["closure", pytest.param("complex, refined", marks=pytest.mark.slow)]
)
def test_gradients_equal_finite_differences(case):
    dtype = np.complex128 if case == "complex, refined" else np.float64
    A, b = regression(dtype=dtype)
    dA, B = normal(A.shape, dtype, 3), np.stack([b, A[:, 4] - b], 1)
    solve = {
        "complex, refined": lambda A, B, t: lasso(A, B, radius=2 * t, refine=True),
        "closure": lambda A, B, t: constrained(
            A, B, lambda x: projections.projection_l2_ball(x, t)
        ),
    }[case]

    @jax.jit
    @jax.value_and_grad
    def reading(t):
        shifts = t.astype(dtype)
        fit = solve(A + shifts[0] * dA, B + shifts[1] * dA[:, :2], 1 + t[2])
        return jnp.sum(jnp.abs(fit.x + 1) ** 2) + fit.residual_norm.sum() / 100

    steps = 1e-4 * np.eye(3)
    differences = [(reading(step)[0] - reading(-step)[0]) / 2e-4 for step in steps]
    np.testing.assert_allclose(reading(np.zeros(3))[1], differences, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A, b: lasso(A, b), "exactly one"),
        (lambda A, b: lasso(A, b, radius=1, penalty=1), "exactly one"),
        (lambda A, b: lasso(A, b, penalty=[1, 2]), "vmap"),
        (lambda A, b: lasso(A, b, penalty=1, m=100.0), "int"),
        (lambda A, b: lasso(A, b, penalty=1, tol=0), "tol"),
        (lambda A, b: lasso(A, b, penalty=1, refine=3), "True or False"),
        (lambda A, b: lasso(A[:0], b[:0], penalty=1), "at least one row"),
        (lambda A, b: constrained(A, b, 1.0), "must be a function"),
        (lambda A, b: constrained(A, b, jnp.sum), "shape"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(*regression())
