"""`nystrom`, `pivoted_cholesky` and their preconditioner."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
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
from support import FALSE_ALARM, KEY, assert_close, normal

import jaxsketch as js

pytestmark = pytest.mark.usefixtures("strict")
both = pytest.mark.parametrize("method", [js.nystrom, js.pivoted_cholesky])
DECAYING = 0.8 ** np.arange(N)


def formed(approximation):
    U = np.asarray(approximation.eigenvectors)
    return (U * np.asarray(approximation.eigenvalues)) @ U.conj().T


def assert_orthonormal(U):
    assert_close(np.asarray(U).conj().T @ np.asarray(U), np.eye(U.shape[1], dtype=U.dtype), 50)


@pytest.mark.parametrize(
    ("family", "dtype", "rank"),
    [("mixed_srht", float, 12), ("sparse_sign", complex, 30), ("srft", complex, 12)],
)
def test_nystrom_equals_its_definition(family, dtype, rank):
    A, sketch = hermitian(DECAYING, dtype), getattr(js, family)
    S = np.asarray(sketch(KEY, rank, N) @ np.eye(N))
    expected = A @ S.conj().T @ np.linalg.solve(S @ A @ S.conj().T, S @ A)
    for given_as in (A, by_products(A)):
        result = js.nystrom(KEY, given_as, rank, sketch=sketch)
        assert result.ok and result.trace_error is None
        assert_close(formed(result), expected, 1e4)
        assert_orthonormal(result.eigenvectors)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", [np.asarray, by_products])
def test_pivoted_cholesky_is_exact_on_rank_columns_and_below_elsewhere(form, dtype):
    A = hermitian(0.95 ** np.arange(N), dtype)
    result = js.pivoted_cholesky(KEY, form(A), 70)
    error = A - formed(result)
    assert result.ok and np.sum(np.abs(error).max(axis=0) < 1e-13) == 70
    assert np.linalg.eigvalsh(error)[0] > -1e-13
    np.testing.assert_allclose(result.trace_error, np.trace(error).real, rtol=1e-10)


def test_accelerated_pivots_have_the_law_of_one_at_a_time():
    A = dense_gaussian_kernel(np.array([[0.0], [0.3], [0.7], [3.0]])) * np.outer(
        *[[2, 1, 1, 1]] * 2
    )
    law = dict.fromkeys(itertools.combinations(range(4), 2), 0.0)
    for i, j in itertools.permutations(range(4), 2):
        left = np.diag(A) - A[i] ** 2 / A[i, i]
        law[min(i, j), max(i, j)] += A[i, i] / np.trace(A) * left[j] / left.sum()
    counts = dict.fromkeys(law, 0)
    for key in jax.random.split(KEY, 400):
        error = np.diag(A - formed(js.pivoted_cholesky(key, A, 2)))
        counts[tuple(np.flatnonzero(error < 1e-10))] += 1
    observed, expected = np.array([*counts.values()]), 400 * np.array([*law.values()])
    assert scipy.stats.chisquare(observed, expected).pvalue > FALSE_ALARM
    assert scipy.stats.chisquare(observed).pvalue < FALSE_ALARM


def test_pivoted_cholesky_reads_only_the_diagonal_and_rank_columns():
    read = []

    class Columns(js.Operator):
        matrix: jax.Array

        def matmat(self, x):
            return self.matrix @ x

        def diagonal(self):
            return self.matrix.diagonal()

        def columns(self, indices):
            jax.debug.callback(lambda indices: read.extend(indices.tolist()), indices)
            return self.matrix[:, indices]

    A = hermitian(DECAYING)
    error = A - formed(js.pivoted_cholesky(KEY, Columns((N, N), jnp.asarray(A)), 9))
    jax.effects_barrier()
    assert len(read) == 9 and np.abs(error[:, read]).max() < 1e-14


@both
@given(
    st.integers(1, 40),
    st.sampled_from([np.float32, np.float64, np.complex64]),
    st.sampled_from([1e-20, 1.0, 1e20]),
    st.data(),
)
def test_recovers_a_matrix_of_low_rank(method, n, dtype, size, data):
    rank = data.draw(st.integers(0, n))
    A = hermitian(size * np.linspace(1, 2, rank), dtype, n)
    result = method(KEY, A, min(2 * rank + 4, n))
    assert result.ok and result.eigenvectors.dtype == dtype
    assert_close(formed(result), A, 1000)
    assert_orthonormal(result.eigenvectors)


@both
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_faults_are_named(method, dtype):
    A = hermitian(DECAYING, dtype)
    cases = {
        js.Status.INDEFINITE: hermitian(DECAYING * np.where(np.arange(N) == 2, -1, 1), dtype),
        js.Status.NOT_SYMMETRIC: A + np.triu(A, 1) / 10,
        js.Status.NON_FINITE: np.where(np.eye(N) * np.arange(N) == 5, dtype(np.nan), A),
    }
    assert {code: int(method(KEY, case, 20).status) for code, case in cases.items()} == {
        code: code.value for code in cases
    }


def test_repeated_points_in_a_float32_kernel():
    points = np.repeat(POINTS[:8], N // 8, axis=0)
    with jax.enable_x64(False), jax.debug_nans():
        result = js.pivoted_cholesky(KEY, gaussian_kernel(points), 20)
    assert result.ok and np.count_nonzero(np.asarray(result.eigenvalues)) == 8
    assert_close(formed(result), dense_gaussian_kernel(points))
    assert_orthonormal(result.eigenvectors)


@both
def test_compiled_derivatives_equal_finite_differences(method):
    probe, direction = normal((N, 2), seed=1), hermitian(normal(3))

    def reading(A):
        U = (result := method(KEY, A, 12)).eigenvectors
        return jnp.sum(jnp.sin(result @ probe)) + jnp.sum((U.T @ probe) ** 2)

    gradient = quick_jit(jax.grad(reading))
    # The second matrix has its twelve eigenvalues in two clusters, and keeps its rank.
    for A in (hermitian(DECAYING), hermitian([2.0] * 5 + [1.0] * 7)):

        def moved(t, A=A):
            return (np.eye(N) + t * direction) @ A @ (np.eye(N) + t * direction)

        expected = central_difference(lambda t: float(reading(moved(t))), 1e-5)
        found = np.vdot(gradient(A), direction @ A + A @ direction)
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@both
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_preconditioner_is_close_to_a_multiple_of_the_inverse(method, dtype):
    A, shift = hermitian(DECAYING, dtype), 1e-4
    M = np.asarray(method(KEY, A, 70).preconditioner(shift) @ np.eye(N, dtype=dtype))
    values = np.linalg.eigvals(np.float64(M) @ (A + shift * np.eye(N))).real
    assert 0 < values.max() < 1.5 * values.min()


@pytest.mark.slow
def test_preconditioner_serves_jax_and_lineax():
    lx = pytest.importorskip("lineax")
    A, b = hermitian(DECAYING), jnp.asarray(normal(N))
    M, shifted = js.nystrom(KEY, A, 70).preconditioner(1e-4), jnp.asarray(A + 1e-4 * np.eye(N))
    expected, tag = np.linalg.solve(shifted, b), lx.positive_semidefinite_tag
    assert_close(jax.scipy.sparse.linalg.cg(shifted, b, M=M, tol=0, maxiter=12)[0], expected, 1e6)
    with jax.numpy_dtype_promotion("standard"):
        options = {"preconditioner": lx.FunctionLinearOperator(M, jax.eval_shape(lambda: b), tag)}
        solver = lx.CG(rtol=1e-9, atol=1e-9, max_steps=12)
        fit = lx.linear_solve(lx.MatrixLinearOperator(shifted, tag), b, solver, options=options)
    assert_close(fit.value, expected, 1e7)


@both
def test_bad_arguments(method):
    with pytest.raises(ValueError, match="at most 4"):
        method(KEY, np.eye(4), 5)
    with pytest.raises(ValueError, match="must be square"):
        method(KEY, np.ones((5, 4)), 2)
    with pytest.raises(TypeError, match="first argument"):
        method(np.eye(4), KEY, 2)


def test_pivots_at_the_level_of_rounding_do_not_magnify_it():
    A = dense_gaussian_kernel(normal((600, 6)), 10.0)
    for key in jax.random.split(KEY, 4):
        result = js.pivoted_cholesky(key, np.float32(A), 150)
        assert result.ok and np.diag(A - formed(result)).min() > -1e-5
