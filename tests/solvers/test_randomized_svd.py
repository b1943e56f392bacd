import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from support import KEY, assert_close, normal

import jaxsketch as js

pytestmark = pytest.mark.usefixtures("strict")

N, D, RANK = 257, 40, 5


def with_spectrum(s, dtype=np.float64, n=N):
    U, V = (np.linalg.qr(normal((size, len(s)), dtype, size))[0] for size in (n, len(s)))
    return ((U * s) @ V.conj().T).astype(dtype)


def product(result):
    U, s, Vh = map(np.asarray, result)
    return (U * s) @ Vh


def assert_orthonormal(result):
    U, _, Vh = map(np.asarray, result)
    identity = np.eye(len(Vh), dtype=U.dtype)
    assert_close(U.conj().T @ U, identity)
    assert_close(Vh @ Vh.conj().T, identity)


def truncated(A, rank):
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    return product((U[:, :rank], s[:rank], Vh[:rank]))


@pytest.mark.parametrize(("dtype", "iterations"), [(np.float64, 2), (np.complex128, 0)])
def test_equals_the_definition(dtype, iterations):
    A = with_spectrum(0.9 ** np.arange(D), dtype)
    result = js.randomized_svd(KEY, A, RANK, power_iterations=iterations)
    rows = np.asarray(js.mixed_srht(KEY, RANK + 10, A) @ A)
    V = np.linalg.qr((rows @ np.linalg.matrix_power(A.conj().T @ A, iterations)).conj().T)[0]
    assert_close(product(result), truncated(A @ V @ V.conj().T, RANK), 1e4)
    assert_orthonormal(result)
    assert result.ok and result.status == js.Status.OK.value


def test_a_large_matrix_has_the_same_factors_and_tangents_under_jit():
    n = 2**23 // 256
    A = normal((n, 256)) * 0.8 ** np.arange(256)
    solve = jax.jit(lambda A: js.randomized_svd(KEY, A, RANK))
    result = solve(A)
    assert_close(result.s, np.linalg.eigvalsh(A.T @ A)[: -RANK - 1 : -1] ** 0.5, 1e6)
    assert_orthonormal(result)
    same, tangents = jax.jvp(solve, (A,), (A,))
    assert_close(same.Vh, result.Vh, 1e3)
    assert_close(tangents.s, result.s)


@settings(max_examples=3)
@given(
    st.integers(1, 60), st.integers(1, 60), st.sampled_from([np.float32, np.complex64]), st.data()
)
def test_recovers_a_matrix_of_low_rank_in_any_shape(n, d, dtype, data):
    rank = data.draw(st.integers(1, min(n, d, 8)))
    A = normal((n, rank), dtype) @ normal((rank, d), dtype, 1)
    result = js.randomized_svd(KEY, A, rank, oversample=4)
    assert result.U.dtype == dtype
    assert_close(product(result), A)
    assert_orthonormal(result)


def test_small_singular_values_survive_the_iterations():
    s = 10.0 ** -(3.0 * np.minimum(np.arange(D), 6))
    result = js.randomized_svd(KEY, with_spectrum(s), RANK)
    np.testing.assert_allclose(result.s, s[:RANK], rtol=1e-3)
    assert_orthonormal(result)


@pytest.mark.parametrize("size", [1e20, 1e-20, 1e35])
def test_many_iterations_in_float32_neither_overflow_nor_underflow(size):
    s = 0.9 ** np.arange(D)
    with jax.enable_x64(False):
        A = with_spectrum(size * s, np.float32)
        result = js.randomized_svd(KEY, A, RANK, power_iterations=50)
    np.testing.assert_allclose(result.s, size * s[:RANK], rtol=1e-5)


@pytest.mark.parametrize("kind", ["zero", "rank two", "identity", "huge row", "huge column"])
def test_degenerate_matrices(kind):
    smooth = with_spectrum(0.3 ** np.arange(D))
    A = {
        "zero": np.zeros((N, D)),
        "rank two": np.repeat(normal((N, 2)), D // 2, axis=1),
        "identity": np.eye(N, D) * (np.arange(D) < 15),
        "huge row": smooth * np.where(np.arange(N) == 3, 1e6, 1)[:, None],
        "huge column": smooth * np.where(np.arange(D) == 3, 1e6, 1),
    }[kind]
    result = js.randomized_svd(KEY, A, RANK)
    assert_close(result.s, np.linalg.svdvals(A)[:RANK])
    assert_orthonormal(result)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_non_finite_input_is_reported(value):
    A = normal((N, D))
    A[100, 7] = value
    result = js.randomized_svd(KEY, A, RANK)
    assert not result.ok and result.status == js.Status.NON_FINITE.value


def test_sums_over_a_million_float32_rows_do_not_stall():
    n = 2**20
    A = np.float32(np.c_[np.full(n, 1.1), np.arange(n) % 3 == 0])
    U, s, _ = js.randomized_svd(KEY, A, 2)
    np.testing.assert_allclose(s, np.linalg.svd(np.float64(A), compute_uv=False), rtol=2e-5)
    np.testing.assert_allclose(np.float64(U).T @ np.float64(U), np.eye(2), atol=2e-5)


def test_sparse_wide_integer_input_equals_dense():
    rng = np.random.default_rng(0)
    entries = rng.integers(1, 9, 900), (rng.integers(D, size=900), rng.integers(N, size=900))
    A = scipy.sparse.coo_array(entries, shape=(D, N))
    expected = product(js.randomized_svd(KEY, A.toarray().T.tolist(), RANK)).T
    assert_close(product(js.randomized_svd(KEY, A, RANK)), expected, 1e4)


def test_gradient_equals_finite_differences():
    probe = normal((N, D), seed=2)

    @jax.jit
    @jax.value_and_grad
    def reading(A):
        U, s, Vh = js.randomized_svd(KEY, A, RANK)
        return jnp.sum(U @ jnp.diag(s) @ Vh * probe)

    for rank in (D, RANK):
        A = with_spectrum(0.8 ** np.arange(D) * (np.arange(D) < rank))
        # Scaling the rows keeps a low rank, so that the oversampled directions stay noise.
        step = 1e-6 * A * normal((N, 1), seed=1)
        difference = (reading(A + step)[0] - reading(A - step)[0]) / 2
        np.testing.assert_allclose(np.vdot(reading(A)[1], step), difference, rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", pytest.param("less", marks=pytest.mark.slow)])
def test_predicted_error_matches_simulation(family):
    """Equation 3 and Corollary 15 of Dereziński, on a matrix with rows of very unequal norms."""
    A = with_spectrum(np.arange(1.0, 101) ** -0.25) * np.linspace(0.05, 1, N)[:, None]
    s, m = np.linalg.svdvals(A), 8
    stable_rank = np.sum(s**2) / s[0] ** 2
    assert m <= stable_rank / 2
    solve = functools.partial(
        js.randomized_svd, oversample=0, power_iterations=0, sketch=getattr(js, family)
    )
    kept = jax.jit(jax.vmap(lambda key: solve(key, A, m).s))(jax.random.split(KEY, 100))
    errors = np.sum(s**2) - np.sum(np.asarray(kept) ** 2, axis=1)
    predicted = float(js.predicted_low_rank_error(s, m))
    # The formula is asymptotic. This is far inside its 1/√r, and excludes the optimal error.
    assert abs(errors.mean() / predicted - 1) < 0.01 < 1 - np.sum(s[m:] ** 2) / predicted


def test_prediction_solves_its_equation():
    s = np.random.default_rng(0).permutation(0.7 ** np.arange(30))
    predict = functools.partial(js.predicted_low_rank_error, m=6)
    root = scipy.optimize.brentq(lambda t: np.sum(s**2 / (s**2 + t)) - 6, 1e-9, 9, xtol=1e-16)
    np.testing.assert_allclose(predict(s), 6 * root, rtol=1e-10)
    # It is homogeneous of degree two.
    np.testing.assert_allclose(np.vdot(jax.grad(predict)(s), s), 12 * root, rtol=1e-10)
    assert predict(s * (s > 0.15)) == 0 and predict(s[:3]) == 0 and predict(0 * s) == 0
    assert np.isnan(predict(-s))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.randomized_svd(KEY, np.ones((9, 4)), 5), "at most 4"),
        (lambda: js.randomized_svd(KEY, np.ones((0, 4)), 1), "at least one row"),
        (lambda: js.randomized_svd(KEY, np.ones((9, 4)), 2.0), "int"),
        (lambda: js.randomized_svd(KEY, np.ones((9, 4)), 2, oversample=-1), "oversample"),
        (lambda: js.randomized_svd(np.ones((9, 4)), KEY, 2), "first argument"),
        (lambda: js.predicted_low_rank_error(np.ones((9, 4)), 2), "svdvals"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
