"""A sparse matrix is its own dense form on every path, and stays sparse in a product."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from quick import quick_jit
from support import KEY, assert_close, normal

import jaxsketch as js

SHAPE = (200, 3)
PLACES = np.array([[0, 1], [0, 1], [-1, 0], [5, -1], [199, 0], [200, 3], [-201, 1], [7, 3]])
VALUES = np.array([200, 100, 3, 4, 5, np.nan, np.inf, np.nan])
ODD = {
    "negative indices and padding": lambda: BCOO((VALUES, PLACES), shape=SHAPE),
    "integers in JAX": lambda: BCOO((VALUES[:5].astype(np.uint8), PLACES[:5]), shape=SHAPE),
    "integers in SciPy": lambda: scipy.sparse.coo_array(
        (VALUES[:5].astype(np.uint8), tuple((PLACES[:5] % SHAPE).T)), shape=SHAPE
    ),
}


@pytest.mark.parametrize("name", ODD)
def test_every_path_sees_the_dense_form(name):
    A = ODD[name]()
    dense, b = np.asarray(A.todense(), float), normal(SHAPE[0])
    for family in (js.sparse_sign, js.srht):
        S = family(KEY, 16, SHAPE[0])
        assert_close(S @ A, S @ dense)
    assert_close(js.KhatriRao(A, np.ones((1, 3))).todense(), dense)
    state = js.streaming.update(js.streaming.init(KEY, 10**6, 3, m=16), A, b)
    assert_close(state.SA, js.mixed_srht(KEY, 16, SHAPE[0]) @ dense)


@pytest.mark.parametrize("kernels", ["auto", "portable"])
def test_a_sparse_sketch_follows_bcoos_rules_without_a_copy(kernels):
    places = np.vstack([PLACES, [[3, -4], [-(2**31), 0]]]).astype(np.int32)
    values, S = jnp.append(VALUES, jnp.full(2, np.nan)), js.sparse_sign(KEY, 16, SHAPE[0])
    dense = S.todense()

    def gradient_of(product):
        return jax.value_and_grad(lambda x: jnp.sum(product(BCOO((x, places), shape=SHAPE)) ** 2))

    with js.use_kernels(kernels):
        found = quick_jit(gradient_of(lambda A: S @ A))(values)
    jax.tree.map(assert_close, found, quick_jit(gradient_of(lambda A: dense @ A.todense()))(values))


@pytest.mark.slow
def test_a_wide_matrix_ignores_its_padding():
    A = ODD["negative indices and padding"]()
    wide = BCOO((A.data, A.indices[:, ::-1]), shape=SHAPE[::-1])
    fit = js.lstsq(KEY, wide, np.ones(3))
    assert fit.ok
    assert_close(fit.x, np.linalg.lstsq(wide.todense(), np.ones(3))[0])


@pytest.mark.parametrize("convert", [scipy.sparse.csr_array, BCOO.fromdense])
def test_nan_in_a_row_of_weight_zero_is_left_out(convert):
    A, b, weights = normal(SHAPE), normal(SHAPE[0], seed=1), np.arange(SHAPE[0]) > 1
    A[0, 1], A[1, 2], b[0] = np.nan, np.inf, np.nan
    fit = js.sketched_lstsq(KEY, convert(A), b, weights=weights, m=40, sketch=js.sparse_sign)
    S = js.sparse_sign(KEY, 40, SHAPE[0]).todense()[:, 2:]
    assert fit.ok
    assert_close(fit.x, np.linalg.lstsq(S @ A[2:], S @ b[2:])[0])


@pytest.mark.parametrize("kind", [js.Kronecker, js.KhatriRao])
def test_a_product_of_sparse_factors_is_the_dense_one(kind, monkeypatch):
    monkeypatch.setattr(js.operators.products, "TILE_ENTRIES", 1)
    first = scipy.sparse.random_array((6, 11), density=0.4, rng=0)
    second = normal((4, 11))
    lazy, dense = kind(first, second), np.asarray(kind(first.toarray(), second).todense())
    assert isinstance(lazy.factors[0], BCOO)
    x, y, S = normal(dense.shape[1]), normal(24), js.tensor_srht(KEY, 8, lazy)
    results = quick_jit(lambda A: (A.todense(), A @ x, y @ A, S @ A, S @ dense))(lazy)
    for actual, expected in zip(results, (dense, dense @ x, y @ dense, results[4]), strict=False):
        assert_close(actual, expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [js.Kronecker, js.KhatriRao])
def test_least_squares_with_sparse_factors(kind):
    factors = [scipy.sparse.random_array((12, 2), density=0.6, rng=seed) for seed in (0, 1)]
    A, b = kind(*factors), normal(144)
    assert_close(js.lstsq(KEY, A, b).x, np.linalg.lstsq(A.todense(), b)[0])


def test_sketching_a_product_never_forms_a_sparse_factor():
    n, d = 20_000, 1000
    factor = scipy.sparse.random_array((n, d), density=1e-3, rng=0)
    A = js.KhatriRao(factor, factor)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(A)) < 10**6
    program = jax.jit(lambda A: js.tensor_srht(KEY, 64, A) @ A).lower(A).compile()
    assert program.memory_analysis().temp_size_in_bytes < n * d * jnp.dtype(float).itemsize / 2
