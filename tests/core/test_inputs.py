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
from support import KEY

import jaxsketch as js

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
