"""Lazy products, and the sketches that apply to their factors."""

import functools

import definitions
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from blocks import check_block
from quick import quick_jit
from support import KEY, assert_close, normal

import jaxsketch as js

FAMILIES = [(js.tensor_srht, definitions.srht), (js.tensor_srct, definitions.srct)]
each_family = pytest.mark.parametrize(("family", "factor"), FAMILIES, ids=["srht", "srct"])
SIZES = (5, 9, 4)

pytestmark = pytest.mark.usefixtures("strict")


def products():
    """Each kind of product with three factors, and its dense form."""
    A = [normal((n, d), seed=n) for n, d in zip(SIZES, (2, 3, 2), strict=True)]
    B = [normal((n, 3), np.complex128, seed=n) for n in SIZES]
    vectors, mixed = [factor[:, 0] for factor in A], [A[0], A[1][:, 0], np.float32(A[2])]
    return [
        (js.Kronecker(*A), functools.reduce(np.kron, A)),
        (js.KhatriRao(*B), functools.reduce(scipy.linalg.khatri_rao, B)),
        (js.Kronecker(js.Kronecker(*vectors[:2]), vectors[2]), functools.reduce(np.kron, vectors)),
        (js.Kronecker(*mixed), np.kron(np.kron(A[0], A[1][:, :1]), mixed[2])),
    ]


@pytest.mark.parametrize("index", range(4))
def test_product_acts_as_its_dense_form(index):
    product, dense = products()[index]
    assert product.shape == dense.shape and product.dtype == dense.dtype
    X, Y = normal((dense.shape[-1], 2)), normal((2, len(dense)))

    def every_use(A):
        return A @ X, A @ X[:, 0], Y @ A, Y[0] @ A

    *actual, formed = quick_jit(lambda A: (*every_use(A), A.todense()))(product)
    for left, right in zip([*actual, formed], [*every_use(dense), dense], strict=True):
        assert_close(left, right)


@each_family
def test_three_factors_lazy_and_unstructured(family, factor):
    S, dense = family(KEY, 11, SIZES), definitions.tensor(factor, KEY, 11, SIZES)
    lazy, formed = zip(*products(), strict=True)
    scale, Y = normal(180), normal((11, 2))

    @quick_jit
    def every_use(S, lazy):
        return [*(S @ A for A in lazy), S @ formed[0], S.apply(lazy[0], scale=scale), S.T @ Y]

    expected = [*(dense @ A for A in formed), dense @ formed[0], dense * scale @ formed[0]]
    for actual, wanted in zip(every_use(S, lazy), [*expected, dense.T @ Y], strict=True):
        assert_close(actual, wanted)


@each_family
@pytest.mark.parametrize(
    ("sizes", "k", "start", "stop"),
    [
        ((90, 70), 300, 1000, 6100),  # Padded, in several blocks.
        ((5, 16, 8), 3, 130, 601),  # Nothing to pad.
        (
            (3, 2100, 70),
            1,
            146_900,
            147_200,
        ),  # Too small a share for a shortcut.
    ],
)
def test_block_of_an_unstructured_operand(family, factor, sizes, k, start, stop):
    dense = definitions.tensor(factor, KEY, 7, sizes)
    check_block(lambda key: family(key, 7, sizes), dense, k, np.complex128, start, stop)


@each_family
def test_five_billion_rows_without_64_bit_mode(family, factor):
    m, sizes = 6, (70_000, 80_000)
    x, y = (normal(n, np.float32, seed=n) for n in sizes)
    start, block = 69_000 * 80_000 + 79_990, normal(20, np.float32)

    @quick_jit
    def sketch(key, product):
        S = family(key, m, product)
        return S @ product, S.apply(block, start=start)

    with jax.enable_x64(False):
        whole, part = sketch(KEY, js.Kronecker(x, y))
    left, right = definitions.tensor_factors(factor, KEY, m, sizes)
    assert_close(whole, (left @ x) * (right @ y) * np.sqrt(m))
    i, j = np.divmod(start + np.arange(20), sizes[1])
    assert_close(part, left[:, i] * right[:, j] * np.sqrt(m) @ block)


def test_gradients_of_a_batch_of_products():
    S, dense = js.tensor_srht(KEY, 7, (4, 3)), definitions.tensor(definitions.srht, KEY, 7, (4, 3))
    factors = normal((5, 4, 2)), normal((5, 3, 2), seed=1)
    lazy = jax.vmap(jax.grad(lambda A: jnp.sum((S @ A) ** 3)))
    formed = jax.vmap(jax.grad(lambda A: jnp.sum((dense @ jnp.kron(*A)) ** 3)))
    actual = quick_jit(lambda *factors: lazy(jax.vmap(js.Kronecker)(*factors)))(*factors)
    for left, right in zip(actual.factors, quick_jit(formed)(factors), strict=True):
        assert_close(left, right)


def test_plain_matrix_is_a_single_factor():
    A = normal((20, 2))
    expected = definitions.tensor(definitions.srht, KEY, 7, [20]) @ A
    assert_close(quick_jit(lambda key: js.tensor_srht(key, 7, A) @ A)(KEY), expected)


def test_what_cannot_fit_is_refused():
    A = js.Kronecker(np.ones((300_000, 2)), np.ones((400_000, 3)))
    S = jax.eval_shape(lambda: js.tensor_srht(KEY, 8, A))
    for attempt in (A.todense, lambda: A @ np.ones(6), lambda: js.srht(KEY, 8, A) @ A, S.todense):
        with pytest.raises(ValueError, match="limit"):
            attempt()
    with pytest.raises(ValueError, match="rows in the result"):
        S.T @ np.ones(8)


def test_bad_factors():
    with pytest.raises(ValueError, match="two or more"):
        js.Kronecker([np.eye(2), np.eye(2)])
    with pytest.raises(ValueError, match=r"same number of columns, got \[2, 3\]"):
        js.KhatriRao(np.eye(2), np.eye(3))
    with pytest.raises(ValueError, match="Factor 1 of a Kronecker must be a matrix or a vector"):
        js.Kronecker(np.eye(2), 3.0)
    with pytest.raises(TypeError, match="tuple of row counts"):
        js.tensor_srht(KEY, 4, (np.eye(2), np.eye(2)))
    with pytest.raises(ValueError, match="4 entries"):
        js.Kronecker(np.eye(2), np.eye(2)) @ np.ones(3)
