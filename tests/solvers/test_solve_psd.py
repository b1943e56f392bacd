import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from psd_problems import (
    POINTS,
    N,
    by_products,
    central_difference,
    dense_gaussian_kernel,
    gaussian_kernel,
    hermitian,
)
from quick import quick_jit
from support import KEY, assert_close, normal

import jaxsketch as js

pytestmark = pytest.mark.usefixtures("strict")
forms = pytest.mark.parametrize("form", [np.asarray, by_products])
precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])
DECAYING = 0.8 ** np.arange(N)


def residual_norm(A, shift, b, fit):
    x = np.asarray(fit.x).astype(np.result_type(fit.x.dtype, float))
    return np.linalg.norm(b - A @ x - shift * x, axis=0)


@forms
@given(
    st.sampled_from([1, 2, 17, N]),
    st.sampled_from([np.float32, np.float64, np.complex128]),
    st.sampled_from([1e-20, 1.0, 1e20]),
    st.sampled_from([(), (1,), (3,)]),
)
def test_equals_a_direct_solve(form, n, dtype, size, columns):
    A, b = hermitian(size * DECAYING[:n], dtype, n), size * normal((n, *columns), dtype)
    fit = js.solve_psd(KEY, form(A), b, shift=size / 100)
    assert fit.ok and fit.x.dtype == dtype and fit.residual_norm.shape == columns
    expected = np.linalg.solve(A + size / 100 * np.eye(n), b)
    assert_close(fit.x, expected, 1e3 if dtype == np.float32 else 1e6)


@forms
def test_the_preconditioner_saves_iterations_and_finds_its_rank(form):
    A, b = hermitian(0.7 ** np.arange(N)), normal(N)
    options = {"shift": 1e-7, "rtol": 1e-6}
    fit, plain = (js.solve_psd(KEY, form(A), b, rank=rank, **options) for rank in (None, 0))
    assert fit.ok and plain.ok and 10 * int(fit.iterations) < int(plain.iterations)
    assert np.sum(0.7 ** np.arange(N) > 1e-7) <= int(fit.rank) <= 96 and int(plain.rank) == 0
    np.testing.assert_allclose(plain.residual_norm, residual_norm(A, 1e-7, b, plain), rtol=1e-2)
    assert residual_norm(A, 1e-7, b, fit) <= 1e-6 * np.linalg.norm(b)
    again = js.solve_psd(KEY, form(A), b, preconditioner=js.nystrom(KEY, A, 70), **options)
    assert again.ok and int(again.iterations) <= 5


@forms
def test_an_even_spectrum_gets_no_preconditioner(form):
    fit = js.solve_psd(KEY, form(hermitian(np.linspace(1, 3, N))), normal(N))
    assert fit.ok and int(fit.rank) == 0


def test_right_hand_sides_are_independent_and_may_be_complex():
    A, b = hermitian(DECAYING), normal((N, 3), complex) * np.array([1e-30, 0, 1e30])
    fit = js.solve_psd(KEY, A, b, shift=0.01, rank=10)
    expected = np.linalg.solve(A + 0.01 * np.eye(N), b)
    assert fit.ok
    for found, column in zip(np.asarray(fit.x).T, expected.T, strict=True):
        assert_close(found, column, 1e6)


@forms
@precisions
@pytest.mark.parametrize("rank", [None, 0, 30])
def test_singular_matrices(form, dtype, rank):
    A, x = hermitian(np.linspace(1, 9, 12), dtype), normal(N, dtype)
    fit = js.solve_psd(KEY, form(A), A @ x, rank=rank)
    assert fit.ok
    assert_close(
        fit.x,
        np.linalg.pinv(np.float64(A), rtol=1e-4) @ (A @ x),
        1e3 if dtype == np.float32 else 1e6,
    )
    for matrix, b in ((A, x), (A, A @ x + x / 1000), (0 * A, x)):
        assert int(js.solve_psd(KEY, form(matrix), b, rank=rank).status) == js.Status.SINGULAR
    assert_close(js.solve_psd(KEY, form(0 * A), x, shift=4, rank=rank).x, x / 4)
    fit = js.solve_psd(KEY, form(0 * A), 0 * x, rank=rank)
    assert fit.ok and not np.any(fit.x)


@forms
@precisions
def test_faults_are_named(form, dtype):
    A, b = hermitian(DECAYING, dtype), normal(N, dtype)

    def status(A=A, b=b, shift=0.01, **options):
        return js.Status(int(js.solve_psd(KEY, form(A), b, shift=shift, **options).status)).name

    spoiled = A.copy()
    spoiled[3, 100] += 0.1
    assert status(spoiled) == "NOT_SYMMETRIC"
    spoiled[3, 100] = np.nan
    assert status(spoiled) == status(b=b * np.inf) == status(shift=np.nan) == "NON_FINITE"
    assert status(-A) == status(hermitian([3, 2, -1], dtype)) == "INDEFINITE"
    assert status(hermitian([3, 2, -1], dtype), shift=2) == "OK"
    assert status(shift=-1) == "NEGATIVE_WEIGHT"
    assert status(rank=0, max_iterations=3) == status(rtol=1e-20) == "NOT_CONVERGED"
    assert status(hermitian([3, 2], dtype), shift=1e-20) == "ILL_CONDITIONED"


def test_float64_data_in_32_bit_mode_is_judged_after_rounding():
    A, b = hermitian(DECAYING), normal(N)
    with jax.enable_x64(False):
        fit, strict = (js.solve_psd(KEY, A, b, shift=1e-4, rtol=rtol) for rtol in (None, 1e-9))
    assert fit.ok and not strict.ok
    np.testing.assert_allclose(fit.residual_norm, residual_norm(A, 1e-4, b, fit), rtol=1e-4)


def test_float32_kernel_with_repeated_points_under_vmap():
    points, shifts = np.repeat(POINTS[: N // 2], 2, axis=0), np.float32([1e-3, 1, 0])
    b = np.float32(np.sin(points[:, 0]) + normal(N) / 10)
    with jax.enable_x64(False):
        K = gaussian_kernel(points)
        fits = quick_jit(jax.vmap(lambda shift: js.solve_psd(KEY, K, b, shift=shift)))(shifts)
    assert fits.status.tolist()[:2] == [0, 0] and fits.status.tolist()[2] == js.Status.SINGULAR
    for x, shift in zip(np.asarray(fits.x)[:2], shifts, strict=False):
        expected = np.linalg.solve(dense_gaussian_kernel(points) + shift * np.eye(N), b)
        assert_close(x, expected, 1e4)


def test_derivatives_equal_finite_differences():
    b, weights, distances = (
        normal(N),
        normal(N, seed=1),
        np.linalg.norm(POINTS[:, None] - POINTS, axis=2),
    )

    def reading(p):
        # This kernel has no derivative in points that coincide, and none is asked for.
        K = js.kernel_operator(lambda x, y: jnp.exp(-jnp.linalg.norm(x - y) / p[0]), POINTS)
        return weights @ js.solve_psd(KEY, K, b + p[2], shift=p[1], rank=20).x

    def dense(p):
        return weights @ np.linalg.solve(np.exp(-distances / p[0]) + p[1] * np.eye(N), b + p[2])

    point = np.array([2.0, 0.1, 0.5])
    expected = [central_difference(lambda t, e=e: dense(point + t * e)) for e in np.eye(3)]
    np.testing.assert_allclose(quick_jit(jax.grad(reading))(point), expected, rtol=1e-6)


@pytest.mark.slow
def test_second_derivatives_of_a_complex_operator():
    A, b = jnp.asarray(hermitian(DECAYING, complex)), normal(N, complex)

    def ours(t):
        operator = js.operator(lambda x: (A @ x) * (t + 0j), (N, N), complex)
        return js.solve_psd(KEY, operator, b, shift=t * t).x

    def dense(t):
        return jnp.linalg.solve(t * A + t * t * jnp.eye(N), b)

    with jax.numpy_dtype_promotion("standard"):
        found, expected = (
            quick_jit(jax.jacfwd(jax.grad(lambda t, f=f: jnp.sum(f(t) ** 2).real)))(0.3)
            for f in (ours, dense)
        )
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.slow
def test_sparse_integer_input():
    A = scipy.sparse.diags_array([-1, 2, -1], offsets=[-1, 0, 1], shape=(N, N), dtype=int)
    fit = js.solve_psd(KEY, A, list(range(N)))
    assert fit.ok
    assert_close(fit.x, np.linalg.solve(A.toarray(), np.arange(N)), 1e6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 5}, "at most 4"),
        ({"rtol": 0}, "rtol must be"),
        ({"shift": np.ones(4)}, "shift must be a real scalar"),
        ({"preconditioner": np.eye(4)}, "result of js.nystrom"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.solve_psd(KEY, np.eye(4), np.ones(4), **options)
