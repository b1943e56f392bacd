"""The one-pass kernels for AᴴW(B - AX) and AᴴWA, against NumPy."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, assert_close, needs_native, normal

import jaxsketch as js
from jaxsketch.kernels.normal import dense_residual, gram
from jaxsketch.operators.conversion import as_operand

PATHS = [name for name in js.kernel_info().available if name not in ("auto", "native")]
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


@jax.jit
def both(A, X, B, weights):
    return *dense_residual(A, X, B, weights), gram(A, weights)


def check(n, d, r, dtype, weighted, real_matrix=False):
    real = np.finfo(dtype).dtype
    A = normal((n, d), real if real_matrix else dtype)
    X, B = normal((d, r), dtype, 1), normal((n, r), dtype, 2)
    weights = np.abs(normal(n, real, 3))
    found = both(A, X, *((B, weights) if weighted else (None, None)))
    A, w = A.astype(np.result_type(A, float)), weights[:, None] if weighted else 1.0
    residuals = B * weighted - A @ X
    assert_close(found[0], A.conj().T @ (w * residuals), 30)
    assert_close(found[1], np.sum(w * np.abs(residuals) ** 2, axis=0), 30)
    assert_close(found[2], (w * A).conj().T @ (w * A), 30)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    "case",
    [
        (1, 1, 1, np.float64, True),
        (300, 3, 1, np.float32, True),
        (9001, 37, 2, np.float64, True),
        (2500, 67, 1, np.float32, False),
        (131, 9, 3, np.complex64, True),
        (1700, 139, 13, np.float64, True),
    ],
)
def test_every_path_matches_numpy(path, case, strict):
    with js.use_kernels(path):
        check(*case)


@given(
    st.integers(1, 700),
    st.integers(1, 40),
    st.sampled_from([1, 2, 9, 70]),
    st.sampled_from(DTYPES),
    st.booleans(),
    st.booleans(),
)
def test_any_shape_and_dtype(n, d, r, dtype, weighted, real_matrix):
    check(n, d, r, dtype, weighted, real_matrix)


@pytest.mark.parametrize("path", PATHS)
def test_gram_of_a_sample_in_single_precision(path):
    A, scale = normal((1400, 21), complex), normal(1400, seed=1)
    with js.use_kernels(path):
        found = jax.jit(lambda A, scale: gram(A, scale, every=3, single=True))(A, scale)
    rows = (scale[:, None] * A)[::3]
    expected = rows.conj().T @ rows
    assert found.dtype == A.dtype
    assert 1e-10 < np.abs(found - expected).max() / np.abs(expected).max() < 2e-6


def test_vmap_with_shared_and_mapped_operands():
    A, X, w = normal((2, 300, 5)), normal((3, 5, 1), seed=1), np.abs(normal((3, 300), seed=2))
    inner = jax.vmap(both, (None, 0, None, 0))
    sums, _, grams = jax.vmap(inner, (0, None, None, None))(A, X, None, w)
    assert_close(sums, -np.einsum("ani,bn,anj,bjr->abir", A, w, A, X))
    assert_close(grams, np.einsum("ani,bn,anj->abij", A, w**2, A))


@pytest.mark.parametrize("path", ["auto", "portable", "sparse"])
def test_float32_sums_do_not_drift(path):
    n = 2**21 + 1
    A, X = np.full((n, 1), 0.1, np.float32), np.ones((1, 1), np.float32)
    expected = n * float(A[0, 0]) ** 2
    if path == "sparse":
        found = as_operand("A", scipy.sparse.coo_array(A))._normal_residual(
            jax.numpy.asarray(X), None, None
        )
    else:
        with js.use_kernels(path):
            found = both(A, X, None, None)
    # One running sum would be off by a hundredth.
    np.testing.assert_allclose([abs(value.item()) for value in found], expected, rtol=3e-5)


@needs_native
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("order", "CF")
def test_many_targets_leave_out_rows_of_weight_zero(dtype, order):
    A, X, B = normal((301, 101), dtype), normal((101, 27), dtype, 1), normal((301, 27), dtype, 2)
    kept = np.arange(301) % 7 > 0
    residuals = B[kept] - A[kept] @ X
    A[~kept], B[~kept] = np.nan, np.inf
    found = dense_residual(np.asarray(A, order=order), X, B, kept.astype(A.real.dtype))
    assert_close(found[0], A[kept].conj().T @ residuals, 30)
    assert_close(found[1], np.sum(abs(residuals) ** 2, axis=0), 30)


@needs_native
def test_float32_sums_for_many_targets_do_not_drift():
    A, X = np.full((2**20, 5), 0.1, np.float32), np.eye(5, 8, dtype=np.float32)
    sums, squares = dense_residual(A, X, None, None)
    np.testing.assert_allclose([-sums[0, 0], squares[0]], len(A) * float(A[0, 0]) ** 2, rtol=3e-6)


@needs_native
@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs processor affinity")
def test_one_thread_gives_the_same_bits():
    script = """
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax.numpy as jnp
import numpy as np
from jaxsketch.kernels.normal import dense_residual
from jaxsketch.kernels.normal import gram
A = jnp.asarray(np.random.default_rng(0).normal(size=(50_000, 20)).astype(np.float32))
short = A.reshape(-1, 200)  # Threads share its triangle, not its rows.
for value in dense_residual(A, A[:20, :1], None, None)[0], gram(A, None), gram(short, None):
    print(np.asarray(value).tobytes().hex())
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, check=True)
    A = normal((50_000, 20), np.float32)
    sums, _, products = both(A, A[:20, :1], None, None)
    results = sums, products, gram(jax.numpy.asarray(A.reshape(-1, 200)), None)
    assert run.stdout.decode().split() == [np.asarray(x).tobytes().hex() for x in results]
