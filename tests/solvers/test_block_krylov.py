"""`randomized_eigh`, and `randomized_svd` with a tolerance."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from psd_problems import N, by_products, central_difference, hermitian
from quick import quick_jit
from support import KEY, assert_close, normal

import jaxsketch as js

pytestmark = pytest.mark.usefixtures("strict")
forms = pytest.mark.parametrize("form", [np.asarray, by_products])
precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])
SLOW = np.arange(1.0, N + 1) ** -0.2
SIGNS = np.where(np.arange(N) % 3 == 1, -1, 1)
SPECTRA = {
    "slow": SLOW * SIGNS,
    "zero": np.zeros(N),
    "identity": np.ones(N),
    "rank three": np.r_[3.0, -2, 1, np.zeros(N - 3)],
    "ten copies": np.r_[np.full(10, 2.0), SLOW[: N - 10]],
    "one huge": np.r_[1e5, SLOW[1:]],
    "fast": 0.05 ** np.arange(N),
}


def rectangular(s, dtype=np.float64, n=N + 41):
    return (np.linalg.qr(normal((n, N)))[0] @ hermitian(s, dtype)).astype(dtype)


def assert_orthonormal(V):
    V = np.asarray(V)
    assert_close(V.conj().T @ V, np.eye(V.shape[1], dtype=V.dtype), 100)


@forms
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_pairs_and_their_residuals(form, dtype, spectrum):
    expected, tol = SPECTRA[spectrum][:12], 1e-4 if dtype == np.float32 else 1e-9
    noise = 100 * np.finfo(dtype).eps * expected[0]
    A, B = hermitian(SPECTRA[spectrum], dtype), rectangular(SPECTRA[spectrum], dtype)
    pairs = js.randomized_eigh(KEY, form(A), 12, tol=tol)
    triplets = js.randomized_svd(KEY, form(B), 12, tol=tol)
    (values, V), (U, s, Vh) = map(np.asarray, pairs), map(np.asarray, triplets)
    assert pairs.ok and triplets.ok
    np.testing.assert_allclose([values, s], [expected, abs(expected)], rtol=tol, atol=noise)
    for result, errors in ((pairs, A @ V - V * values), (triplets, (U.conj().T @ B).T - Vh.T * s)):
        norms = np.linalg.norm(errors, axis=0)
        np.testing.assert_allclose(result.residual_norm, norms, atol=noise / 4)
        assert np.all(norms <= tol * s + noise)
    assert np.linalg.norm(B @ Vh.conj().T - U * s, axis=0).max() <= noise
    for vectors in (V, U, Vh.T):
        assert_orthonormal(vectors)


@given(st.integers(1, 120), st.integers(1, 120), st.sampled_from([1e-20, 1, 1e20]), st.data())
def test_any_shape_and_size_in_single_precision(n, d, size, data):
    A, rank = normal((n, d), np.complex64) * size, data.draw(st.integers(1, min(n, d, 9)))
    result = js.randomized_svd(KEY, A, rank, tol=1e-4, sketch=js.sparse_sign if n % 2 else None)
    U, s, Vh = map(np.asarray, result)
    assert result.ok
    np.testing.assert_allclose(s, np.linalg.svdvals(A)[:rank], rtol=1e-4)
    assert_close(U.conj().T @ A @ Vh.conj().T, np.diag(s + 0j))


@forms
@precisions
@pytest.mark.parametrize("rank", [3, N])
def test_faults_are_named(form, dtype, rank):
    A = hermitian(SLOW, dtype)

    def statuses(**options):
        results = js.randomized_eigh, js.randomized_svd
        return [js.Status(int(f(KEY, form(A), rank, **options).status)).name for f in results]

    assert statuses(tol=1e-20) == ["NOT_CONVERGED"] * 2
    A[3, 100] += 0.1
    assert statuses(tol=1e-3) == ["NOT_SYMMETRIC", "OK"]
    A[3, 100] = np.nan
    assert statuses(tol=1e-3) == ["NON_FINITE"] * 2


def test_float64_data_in_32_bit_mode_is_judged_after_rounding():
    with jax.enable_x64(False):
        found = [js.randomized_eigh(KEY, hermitian(SLOW), 3, tol=tol).ok for tol in (1e-6, 1e-10)]
    assert found == [True, False]


def test_a_converged_svd_is_still_a_truncated_svd():
    result = js.randomized_svd(KEY, hermitian(SLOW), 3, tol=1e-20)
    for copy in (jax.tree.map(np.asarray, result), pickle.loads(pickle.dumps(result))):
        assert isinstance(copy, js.TruncatedSVD) and len(copy) == 3
        assert not copy.ok and copy.residual_norm.shape == (3,)


def test_hessian_with_a_repeated_value_under_vmap_in_32_bit_mode():
    weights = np.float32([SPECTRA["slow"], SPECTRA["ten copies"]])

    def top(weights):
        H = js.hessian_operator(lambda w: weights @ jnp.cosh(w), jnp.zeros(N))
        return js.randomized_eigh(KEY, H, 12)

    with jax.enable_x64(False):
        pairs = quick_jit(jax.vmap(top))(weights)
    assert pairs.ok.all()
    np.testing.assert_allclose(pairs.eigenvalues, weights[:, :12], rtol=1e-5)


def _by_eigh(A, exact):
    values, V = np.linalg.eigh(A) if exact else js.randomized_eigh(KEY, A, 4, tol=1e-10)
    order = np.argsort(-abs(values))[:4] if exact else slice(None)
    return V[:, order], values[order], V[:, order].conj().T


def _by_svd(A, exact, **options):
    U, s, Vh = np.linalg.svd(A) if exact else js.randomized_svd(KEY, A, 4, **options)
    return U[:, :4], s[:4], Vh[:4]


@pytest.mark.parametrize(
    ("method", "build", "dtype"),
    [
        (_by_eigh, hermitian, float),
        (lambda *args: _by_svd(*args, tol=1e-10), rectangular, complex),
        pytest.param(
            lambda *args: _by_svd(*args, power_iterations=30),
            rectangular,
            float,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_gradients_are_right_where_values_repeat(method, build, dtype):
    direction = build(normal(N), dtype) + build(np.ones(N), dtype) @ np.diag(normal(N, seed=1))
    direction = (direction + direction.T) / 2 if build is hermitian else direction
    probe = normal(direction.shape, dtype, 2)

    def reading(A, exact=False):
        U, s, Vh = method(A, exact)
        # The first term needs only the subspaces, and the second the values with them.
        return (U @ Vh * probe + (U * (s**3).astype(dtype)[None]) @ Vh * probe).sum().real

    gradient = quick_jit(jax.grad(reading))
    for top in ([3, 2.5, 2, 1.5], [3, 2, 2, 2], [2, 2 + 1e-10, 2 + 3e-9, 2 + 1e-7]):
        A = build(np.r_[top, SLOW[4:] * SIGNS[4:]], dtype)
        expected = central_difference(lambda t, A=A: reading(A + t * direction, True), 1e-5)
        np.testing.assert_allclose(np.sum(gradient(A) * direction).real, expected, rtol=2e-6)


@pytest.mark.slow
def test_gradient_of_values_that_equal_those_left_out():
    gradient = quick_jit(jax.grad(lambda A: js.randomized_eigh(KEY, A, 3).eigenvalues.sum()))
    assert_close(jnp.trace(gradient(np.eye(N))), 3.0)
