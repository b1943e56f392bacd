import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from psd_problems import central_difference
from quick import quick_jit
from support import KEY, assert_close, normal

import jaxsketch as js
from jaxsketch.linalg.pivoting import by_gram_schmidt
from jaxsketch.solvers.low_rank import qr as module

pytestmark = pytest.mark.usefixtures("strict")
either = pytest.mark.parametrize("pivoting", [False, True])
N, D = 1500, 12


def conditioned(condition, dtype=np.float64):
    U, V = (np.linalg.qr(normal((n, D), dtype, n))[0] for n in (N, D))
    return ((U * np.geomspace(1, 1 / condition, D)) @ V).astype(dtype)


def hard_matrices(dtype):
    A, columns = normal((N, D), dtype), np.arange(D)
    one_hot = np.arange(N)[:, None] % (D - 1) == columns
    matrices = {
        "random": A,
        "zero": 0 * A,
        "zero column": A * (columns != 2),
        "repeated columns": A[:, columns // 3],
        "one-hot beside an intercept": one_hot | (columns == D - 1),
        "coherent": np.eye(N, D),
        "powers": np.vander(np.linspace(1, 2, N), D),
        "uneven columns": A[:, columns // 2 * 2] * np.geomspace(1e-20, 1e20, D),
        "huge rows": A * np.where(np.arange(N) < 3, 1e6, 1)[:, None],
        "column-major": np.asfortranarray(A + 5),
    }
    matrices |= {f"condition {c:g}": conditioned(c, dtype) for c in (1e3, 1e7, 1e14, 1e16, 1e30)}
    return {name: matrix.astype(dtype) for name, matrix in matrices.items()}


def assert_is_qr(A, result, name=""):
    eps, wide = np.finfo(result.Q.dtype).eps, np.result_type(A.dtype, float)
    Q, R = (np.asarray(x).astype(wide) for x in result[:2])
    A, pivots = np.asarray(A, wide), R.diagonal().real
    if len(result) == 3:
        assert sorted(result.order.tolist()) == list(range(A.shape[1]))
        assert np.all(pivots[1:] <= pivots[:-1] * (1 + 1e-3)), name
        A = A[:, result.order]
    assert result.ok and np.all(pivots >= 0) and not np.tril(R, -1).any(), name
    assert np.linalg.norm(Q.conj().T @ Q - np.eye(len(R)), 2) < 50 * eps, name
    assert np.all(np.linalg.norm(A - Q @ R, axis=0) <= 50 * eps * np.linalg.norm(A, axis=0)), name


@either
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
def test_any_condition_and_rank_without_householder(dtype, pivoting, monkeypatch):
    monkeypatch.setattr(module, "_by_householder", None)
    for name, A in hard_matrices(dtype).items():
        assert_is_qr(A, js.qr(KEY, A, pivoting=pivoting), name)


def test_compiled_and_batched_in_32_bit_mode():
    matrices = hard_matrices(np.float32)
    with jax.enable_x64(False):
        factorize = quick_jit(jax.vmap(lambda A: js.qr(KEY, A, pivoting=True)))
        results = jax.device_get(factorize(np.stack([*matrices.values()])))
    for i, (name, A) in enumerate(matrices.items()):
        assert_is_qr(A, js.PivotedQR(*(part[i] for part in results)), name)


@given(st.sampled_from([1, 3, 40, 1025]), st.integers(1, 20), st.booleans())
def test_equals_lapack_in_any_shape(n, d, pivoting):
    A = normal((n, d))
    result, expected = js.qr(KEY, A, pivoting=pivoting), scipy.linalg.qr(A, pivoting=pivoting)
    assert_is_qr(A, result)
    assert_close(abs(result.R[:, : min(n, d)]), abs(expected[1][: min(n, d), : min(n, d)]))


@either
def test_a_sketch_that_misses_rows_does_no_harm(pivoting):
    for A in (np.eye(N, D), np.eye(N, D) + conditioned(1e3) * 1e-9):
        assert_is_qr(A, js.qr(KEY, A, pivoting=pivoting, sketch=js.uniform_sampling))


def test_portable_pivots_are_those_of_lapack():
    A = normal((D, D), complex)
    assert quick_jit(by_gram_schmidt)(A).tolist() == scipy.linalg.qr(A, pivoting=True)[2].tolist()


@pytest.mark.parametrize("rows", [N, 5])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_non_finite_input_is_reported(value, rows):
    A = normal((rows, D))
    A[3, 7] = value
    for pivoting in (False, True):
        assert int(js.qr(KEY, A, pivoting=pivoting).status) == js.Status.NON_FINITE


@pytest.mark.parametrize(
    ("rows", "dtype", "pivoting"),
    [(N, float, True), pytest.param(5, complex, False, marks=pytest.mark.slow)],
)
def test_derivatives_equal_finite_differences(rows, dtype, pivoting):
    A, direction = (normal((rows, D), dtype, i) * np.geomspace(1e-9, 1e9, D) for i in (0, 1))

    def factors(A):
        return js.qr(KEY, A, pivoting=pivoting)[:2]

    found = quick_jit(lambda A: jax.jvp(factors, (A,), (jnp.asarray(direction),))[1])(A)
    for i in (0, 1):
        expected = central_difference(lambda t, i=i: np.asarray(factors(A + t * direction)[i]))
        sizes = abs(expected).max(axis=0)
        assert_close(np.asarray(found[i]) / sizes, expected / sizes, 1e9)


@pytest.mark.slow
def test_a_large_compiled_matrix_with_its_gradient():
    A = normal((2**16, 32))[:, ::-1].cumsum(axis=1)

    def log_volume(A):
        result = js.qr(KEY, A)
        return jnp.log(jnp.diag(result.R)).sum(), result

    gradient, result = quick_jit(jax.grad(log_volume, has_aux=True))(A)
    assert_is_qr(A, result)
    assert_close(gradient, np.linalg.pinv(A).T, 1e4)
