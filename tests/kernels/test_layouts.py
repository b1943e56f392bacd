"""Kernels read NumPy arrays where they lie, and leave out the rows of weight zero."""

import functools
import tracemalloc

import jax
import numpy as np
import pytest
from layouts import layouts
from support import KEY, assert_close, needs_native, normal

import jaxsketch as js
from jaxsketch.kernels import columns, counter, direct
from jaxsketch.kernels.normal import dense_residual, gram

NATIVE = [name for name in js.kernel_info().available if name not in ("auto", "native", "portable")]
N, M, START = 2300, 20, 77
CASES = [(d, np.float32) for d in (1, 2, 3, 6, 9, 70)] + [(d, np.float64) for d in (1, 4, 5, 37)]
CASES += [(1, np.complex64), (2, np.complex128), (19, np.complex128)]


@functools.cache
def drawn(family):
    """A sketch with NumPy leaves, and its matrix by the portable kernel."""
    S = family(KEY, M, N + START)
    with js.use_kernels("portable"):
        return jax.tree.map(np.asarray, S), np.asarray(S.todense())[:, START:]


def apply(S, A, scale):
    return columns.apply(S._kernel(), tuple(jax.tree.leaves(S)), A, scale, counter.words(START))


def spoiled(d, dtype):
    """A clean matrix, a copy with NaN and infinity in the rows of weight zero, and the weights."""
    A = normal((N, d), dtype)
    weights, dirty = np.abs(normal(N, A.real.dtype, 1)), A.copy()
    weights[::7] = weights[-1] = 0
    dirty[::7], dirty[-1] = np.nan, np.inf
    return A, dirty, weights


@pytest.mark.parametrize("path", NATIVE)
@pytest.mark.parametrize(("d", "dtype"), CASES)
def test_every_layout_gives_the_dense_definition(path, d, dtype):
    A, dirty, weights = spoiled(d, dtype)
    X, wide = normal((d, 2), dtype, 2), A.astype(complex)
    B = np.where(weights[:, None] == 0, np.nan, normal((N, 2), dtype, 3))
    residuals, scaled = np.nan_to_num(B) - wide @ X, wide * weights[:, None]
    sketches = [drawn(family) for family in (js.mixed_srht, js.sparse_sign, js.count_sketch)]
    with js.use_kernels(path):
        for view in layouts(dirty).values():
            for S, matrix in sketches:
                assert_close(apply(S, view, weights), matrix @ scaled)
            assert_close(gram(view, weights), scaled.conj().T @ scaled)
            assert_close(gram(view, weights, every=3), scaled[::3].conj().T @ scaled[::3])
            for r in (1, 2):
                gradient, squares = dense_residual(view, X[:, :r], B[:, :r], weights)
                assert_close(gradient, scaled.conj().T @ residuals[:, :r])
                assert_close(squares, weights @ np.abs(residuals[:, :r]) ** 2)
        for view in layouts(A).values():
            assert_close(apply(sketches[0][0], view, None), sketches[0][1] @ wide)
            assert_close(dense_residual(view, X, None, None)[0], -wide.conj().T @ (wide @ X))
            np.testing.assert_array_equal(direct.row_major(view), A, strict=True)


@pytest.mark.parametrize("path", NATIVE)
def test_a_sketch_too_large_for_wide_panels_agrees_with_single_columns(path):
    S, A = jax.tree.map(np.asarray, js.mixed_srht(KEY, 9000, 10**5)), normal((17_000, 91))
    with js.use_kernels(path):
        expected = np.hstack([apply(S, column[:, None], A[:, 0]) for column in A.T])
        for view in A, A.copy("F"):
            assert_close(apply(S, view, A[:, 0]), expected)


@pytest.mark.parametrize("path", ["auto", "portable"])
@pytest.mark.parametrize(
    "family", [js.srht, js.sparse_sign, js.gaussian, js.rademacher, js.srft, js.less_uniform]
)
def test_no_sketch_reads_a_row_of_scale_zero(path, family):
    A, dirty, weights = spoiled(3, np.float64)
    S, matrix = drawn(family)
    with js.use_kernels(path):
        assert_close(apply(S, dirty, weights), matrix @ (A * weights[:, None]))


def test_the_portable_normal_equations_leave_those_rows_out_too():
    A, dirty, weights = spoiled(3, np.float64)
    with js.use_kernels("portable"):
        assert_close(gram(dirty, weights), (A.T * weights**2) @ A)
        assert_close(dense_residual(dirty, np.eye(3), 2 * dirty, weights)[0], (A.T * weights) @ A)


@needs_native
def test_a_mapped_file_is_not_copied(tmp_path):
    np.save(tmp_path / "A.npy", normal((N, 200)).copy("F"))
    A = np.load(tmp_path / "A.npy", mmap_mode="r")
    sketches = [drawn(family)[0] for family in (js.mixed_srht, js.sparse_sign)]
    tracemalloc.start()
    try:
        results = gram(A, None), dense_residual(A, np.ones((200, 1)), None, None)
        results += tuple(apply(S, A, None) for S in sketches)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < A.nbytes / 5
    assert_close(results[0], A.T @ A)


@needs_native
def test_other_kernels_copy_a_few_columns_at_a_time(monkeypatch):
    monkeypatch.setattr(columns, "_SMALL_COPY_BYTES", 0)
    (S, matrix), A = drawn(js.srft), normal((N, 35)).copy("F")
    assert_close(apply(S, A, None), matrix @ A)
