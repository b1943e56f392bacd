"""What the base class gives every sketch: operands, composition and sketches of one's own."""

import definitions
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse
from support import KEY, assert_close, normal

import jaxsketch as js

M, N = 6, 40
DENSE = definitions.mixed_srht(KEY, M, N)
WHOLE = np.random.default_rng(0).integers(-3, 4, size=(N, 3))


@pytest.fixture
def S():
    return js.mixed_srht(KEY, M, N)


def read_only(array):
    array = array.astype(float)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.ndarray.tolist,
        pd.DataFrame,
        lambda A: pd.DataFrame(A).astype({0: float, 1: "Int64"}),
        lambda A: np.asfortranarray(A, float),
        lambda A: np.repeat(A.astype(float), 2, axis=0)[::2],
        lambda A: A.astype(">f8"),
        read_only,
        jnp.asarray,
        lambda A: sparse.BCOO.fromdense(jnp.asarray(A), nse=A.size + 5),
        lambda A: sparse.BCSR.fromdense(jnp.asarray(A)),
        *(getattr(scipy.sparse, f"{name}_matrix") for name in ("csr", "csc", "lil", "dok", "bsr")),
    ],
)
def test_operands_of_every_kind(S, convert):
    assert_close(S @ convert(WHOLE), DENSE @ WHOLE)


def test_booleans_and_large_integers(S):
    assert_close(S @ (WHOLE > 0), DENSE @ (WHOLE > 0))
    with jax.enable_x64(False):
        assert_close(S @ (WHOLE * 2**40), DENSE @ WHOLE * 2**40)


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray, scipy.sparse.csr_array])
def test_operands_on_the_left(S, convert):
    assert_close(convert(WHOLE.T) @ S.T, WHOLE.T @ DENSE.T)


@pytest.mark.parametrize("operand", ["text", None, [[1, 2], [3]], KEY])
def test_operands_that_are_not_numbers(S, operand):
    with pytest.raises(TypeError, match="numeric array"):
        S @ operand


def test_empty_operands(S):
    assert (S @ np.zeros((N, 0))).shape == (M, 0)
    assert_close(js.srht(KEY, M, 0) @ np.zeros((0, 2)), np.zeros((M, 2)))


def test_half_precision_sums_do_not_stall():
    S, x = js.srht(KEY, 4, 2**15), np.ones(2**15, np.float16)
    signs = definitions.srht(KEY, 4, 2**15)[0] * 2
    assert float((S @ (x * signs.astype(np.float16)))[0]) == 2**14


def test_composition(S):
    outer, A = js.gaussian(KEY, 4, M), normal((N, 2))
    dense = definitions.gaussian(KEY, 4, M) @ DENSE
    product = outer @ S
    assert isinstance(product, js.Sketch) and product.shape == (4, N)
    assert_close(jax.jit(lambda S: S @ A)(product), dense @ A)
    assert_close(product.T.todense(), dense.T)
    assert_close((S.T @ S).todense(), DENSE.T @ DENSE)
    assert_close(product.apply(A[5:], scale=A[5:, 0], start=5), dense[:, 5:] * A[5:, 0] @ A[5:])
    with pytest.raises(ValueError, match="do not compose"):
        S @ outer


class EveryOther(js.Sketch):
    signs: jax.Array

    def matmat(self, x):
        return self.signs[:, None] * x[::2]


def test_a_subclass_needs_only_matmat():
    signs, A = jnp.array([1.0, -1.0, 1.0]), normal((6, 2))
    S, dense = EveryOther((3, 6), signs), np.asarray(signs)[:, None] * np.eye(6)[::2]
    assert_close(jax.jit(lambda S: S.T @ (S @ A))(S), dense.T @ dense @ A)
    assert_close(S.apply(A[1:4], start=1), dense[:, 1:4] @ A[1:4])
    assert repr(S) == "EveryOther(shape=(3, 6))"


def test_block_out_of_range(S):
    with pytest.raises(ValueError, match="start must be at most 30"):
        S.apply(np.ones(10), start=31)
    traced = jax.jit(lambda start: S.apply(np.ones(10), start=start))
    assert np.isnan(traced(31)).all() and np.isnan(traced(-1)).all()
    assert_close(traced(30), DENSE[:, 30:].sum(axis=1))


def test_sizes_past_the_limits_are_refused_at_once():
    with pytest.raises(ValueError, match="GiB"):
        js.srht(KEY, 10**5, 10**9).todense()
    with pytest.raises(ValueError, match="n must be at most"):
        js.srht(KEY, 4, 2**64)
    with pytest.raises(ValueError, match="must be at most 2,146,435,072"):
        js.srht(KEY, 4, 2**40).T @ np.ones(4)


def test_swapped_key_and_matrix():
    with pytest.raises(TypeError, match="The key is the first argument"):
        js.srht(np.ones((N, 2)), M, KEY)


def test_other_kinds_of_key_give_other_sketches():
    first, second = (js.srht(jax.random.key(i, impl="rbg"), M, N).todense() for i in (0, 1))
    assert not np.allclose(first, second)
    assert_close(js.srht(jax.random.PRNGKey(0, impl="rbg"), M, N).todense(), first)


@pytest.mark.parametrize("family", [js.gaussian, js.rademacher, js.mixed_srht])
def test_neither_the_sketch_nor_a_scaled_operand_is_held_whole(family):
    A, scale = (
        jax.ShapeDtypeStruct((2**20 + 1, 64), float),
        jax.ShapeDtypeStruct((2**20 + 1,), float),
    )
    program = jax.jit(lambda A, scale: family(KEY, 512, A).apply(A, scale=scale)).lower(A, scale)
    assert program.compile().memory_analysis().temp_size_in_bytes < 0.05 * 8 * A.size
