"""Whatever holds a matrix gives the same floats, or an error that names the argument.

Every function converts its arguments here, as test_everywhere.py checks.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from quick import quick_jit
from support import KEY

import jaxsketch as js
from jaxsketch._core.inputs import as_argument

A = np.arange(12.0).reshape(4, 3) % 5
HALVES = np.tile(A.ravel() / 2, 2)[::-1], np.tile(np.indices(A.shape).reshape(2, -1), 2)[:, ::-1]
REPEATED = scipy.sparse.coo_array((HALVES[0], tuple(HALVES[1])), shape=A.shape)
UNSORTED = np.tile(A[:, ::-1] / 2, 2).ravel(), np.tile([2, 1, 0], 8), 6 * np.arange(5)

CONTAINERS = {
    "integers": A.astype(np.uint8),
    "lists": A.tolist(),
    "column-major": np.asfortranarray(A),
    "strided": np.repeat(A, 2, axis=0)[::2],
    "read-only": np.broadcast_to(A, A.shape),
    "big-endian": A.astype(">f8"),
    "unmasked": np.ma.array(A),
    "frame": pd.DataFrame(A),
    "mixed frame": pd.DataFrame(A).astype({0: "Int64", 1: "float32"}),
    "repeated entries": REPEATED,
    "unsorted rows": scipy.sparse.csr_matrix(UNSORTED, shape=A.shape),
    **{kind: REPEATED.copy().asformat(kind) for kind in ("csc", "bsr", "dia", "dok", "lil")},
}


def as_seen(value, rows=4):
    """What a function of the library makes of `value`."""
    return js.operator(lambda x: x, (rows, rows)) @ value


def as_sketched(value, rows=4):
    """The same, by way of the operator that it becomes."""
    S = js.srht(KEY, rows, rows, replace=False)
    return S.T @ (S @ value)


@pytest.mark.parametrize("name", CONTAINERS)
def test_containers_hold_the_same_matrix(name):
    for converted in (as_seen(CONTAINERS[name]), as_sketched(CONTAINERS[name])):
        assert converted.dtype == np.float64 and np.array_equal(converted, A)


def test_every_layout_of_a_jax_sparse_matrix_is_flattened():
    for matrix in (BCSR.fromdense(A), BCOO.fromdense(A, n_batch=1), BCOO.fromdense(A, n_dense=1)):
        assert np.array_equal(as_sketched(matrix), A)


def test_a_repeated_true_is_one():
    places = np.array([[0, 1], [0, 1], [1, 0]])
    on_host = scipy.sparse.coo_array((np.ones(3, bool), tuple(places.T)), shape=(4, 2))
    for matrix in (on_host, BCOO((jnp.ones(3, bool), jnp.asarray(places)), shape=(4, 2))):
        assert as_sketched(matrix)[:2].tolist() == [[0, 1], [1, 0]]
    assert on_host.nnz == 3


def test_large_integers_do_not_wrap_without_64_bit_mode():
    with jax.enable_x64(False):
        assert as_seen(np.array([2**40]), 1).tolist() == [2.0**40]


def test_a_missing_entry_is_a_real_nan():
    np.testing.assert_array_equal(as_seen([1.0, None], 2), [1.0, np.nan], strict=True)


def test_eight_bit_floats_are_solved_in_float32():
    narrow = A.astype(jnp.float8_e4m3fn)
    assert jax.eval_shape(js.lstsq, KEY, narrow, narrow[:, 0]).x.dtype == np.float32


def test_a_sketch_on_the_right_takes_arrays_and_products():
    S, product = js.rademacher(KEY, 2, 3), js.KhatriRao(A, A[:1])
    for left, dense in ((A, A), (REPEATED.tocsr(), A), (product, A * A[0])):
        np.testing.assert_allclose(left @ S.T, dense @ S.todense().T, atol=1e-13)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (None, "got None"),
        ([[1.0], [1.0, 2.0]], "rows of equal length"),
        (pd.DataFrame({"size": [1.0], "colour": ["red"]}), "column 'colour'"),
        (np.ma.masked_equal(A, 0), "masked entries"),
        (np.broadcast_to(np.int8(1), (2**31, 2)), r"js\.streaming"),
        (jax.ShapeDtypeStruct((2**31, 2), float), "limit on an axis"),
        (A[0], r"A\[:, None\]"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_matrix_is_named(value, message):
    with pytest.raises((TypeError, ValueError), match=f"^A .*{message}"):
        js.lstsq(KEY, value, A[:, 0])


def test_a_sparse_matrix_is_not_made_dense_beyond_memory():
    with pytest.raises(ValueError, match=r"dense copy of b.*GiB"):
        js.lstsq(KEY, A, scipy.sparse.coo_array((10**9, 10**6)))


def test_masks_inside_lists_are_not_lost():
    masked = np.ma.masked_equal(A, 0)
    for value in list(masked), tuple(masked), [list(row) for row in masked]:
        with pytest.raises(ValueError, match="masked entries"):
            as_seen(value)
    assert np.array_equal(as_seen(list(np.ma.array(A))), A)


@pytest.mark.parametrize("container", [np.array, pd.Series, list])
def test_integers_for_a_function_of_the_users_stay_so_only_if_they_fit(container):
    with jax.enable_x64(False):
        small, large = (as_argument("y", container([1, top])) for top in (2**31 - 1, 2**33))
    assert (small.dtype, small.tolist()) == (np.int32, [1, 2**31 - 1])
    assert (large.dtype, large.tolist()) == (np.float32, [1, 2**33])


def test_timestamps_in_a_jax_array_of_integers_keep_their_digits():
    t = 1_700_000_000 + np.arange(100)
    with jax.enable_x64(False):
        fit = js.lstsq(KEY, jnp.asarray(np.c_[np.ones_like(t), t]), np.arange(100.0))
    assert fit.ok and fit.x[1] == pytest.approx(1)


@pytest.mark.parametrize(("size", "word"), [(1e-50, "small"), (1e50, "large")])
def test_what_float32_cannot_hold_is_not_lost_silently(size, word):
    with jax.enable_x64(False), pytest.warns(UserWarning, match=f"operand has values too {word}"):
        as_seen(A * [1, size, 1])


@pytest.mark.filterwarnings("error")
def test_tiny_entries_beside_ordinary_ones_may_vanish():
    with jax.enable_x64(False):
        assert as_seen([1.0, 1e-50], 2).tolist() == [1, 0]


def test_tiny_host_data_under_jit_is_flagged():
    tiny = np.full(4, 1e-50)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="too small for float32"):
        fit = quick_jit(lambda key: js.sketched_lstsq(key, A, A[:, 0], weights=tiny))(KEY)
    assert fit.status == js.Status.ILL_CONDITIONED


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("transposed", [False, True])
def test_tiny_weights_beside_float32_data_are_right_or_flagged(convert, transposed):
    matrix = (A.T if transposed else A).astype(np.float32)
    b = matrix[:, 0]
    fit = js.lstsq(KEY, matrix, b, weights=convert(np.full(len(b), 1e-50)))
    assert not fit.ok or np.allclose(fit.x, np.linalg.lstsq(matrix, b)[0], atol=1e-5)


@pytest.mark.parametrize("convert", [pd.DataFrame, BCOO.fromdense, BCSR.fromdense])
def test_the_spelling_of_a_sketch_on_the_right_that_the_manual_gives(convert):
    S, X = js.sparse_sign(KEY, 2, 3, nonzeros=1), convert(A)
    X = X.to_bcoo() if isinstance(X, BCSR) else X
    np.testing.assert_allclose((S @ X.T).T, A @ S.todense().T, atol=1e-13)
    np.testing.assert_allclose(S @ pd.Series(A[0]), A[0] @ S.todense().T, atol=1e-13)
