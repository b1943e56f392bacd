"""The families that transform whole columns: their native kernel, tiles and short blocks."""

import definitions
import numpy as np
import pytest
import scipy.linalg
from blocks import check_block, each_instruction_set
from support import KEY, assert_close, normal

import jaxsketch as js
from jaxsketch.kernels import columns, counter

TRANSFORMS = ["srft", "srct", "fjlt"]


def check(name, m, n, k, dtype, start=0, stop=None):
    dense = getattr(definitions, name)(KEY, m, n)
    check_block(lambda key: getattr(js, name)(key, m, n), dense, k, dtype, start, stop)


@pytest.mark.parametrize("name", TRANSFORMS)
@each_instruction_set
def test_native_kernel_with_own_and_shared_tiles(name, path):
    with js.use_kernels(path):
        check(name, 9, 2000, 37, np.float32, 100, 1700)
        check(name, 3, 2**17 + 1, 5, np.complex128)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_portable_kernel_with_a_ragged_last_tile(name):
    with js.use_kernels("portable"):
        check(name, 5, 40_000, 7, np.complex64, 3)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_short_block_is_multiplied_by_the_entries(name):
    check(name, 5, 40_000, 2, np.float64, 33_333, 33_400)


@pytest.mark.parametrize("path", ["auto", "portable"])
def test_zero_rows_past_the_last_column_change_nothing(path):
    S, A = js.srft(KEY, 5, 64), normal((24, 2))
    with js.use_kernels(path):
        padded = np.pad(A, ((0, 3), (0, 0)))
        result = columns.apply(S._kernel(), (S.signs, S.rows), padded, None, counter.words(40))
    assert_close(result, definitions.srft(KEY, 5, 64)[:, 40:] @ A)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_columns_do_not_leak_into_each_other(name):
    sizes = np.float32([1e20, 1e-20, 0, 1, np.nan, 1e6, 1, 1, 1e-6, 1e20] * 2)
    A = normal((2000, 20), np.float32)
    result = np.asarray(getattr(js, name)(KEY, 9, 2000) @ (A * sizes))
    kept = sizes > 0
    expected = getattr(definitions, name)(KEY, 9, 2000) @ A
    assert_close(result[:, kept] / sizes[kept], expected[:, kept], 50)
    assert np.all(result[:, sizes == 0] == 0) and np.isnan(result[:, np.isnan(sizes)]).all()


def test_srct_rows_are_those_of_a_circulant_matrix():
    S = js.srct(KEY, 8, 64)
    g, signs = (np.asarray(counter.unpack_signs(bits, float)) for bits in (S.generator, S.signs))
    assert_close(S.todense(), scipy.linalg.circulant(g).T[S.rows] * signs / np.sqrt(8))


@pytest.mark.parametrize("name", TRANSFORMS)
def test_length_past_the_index_type_is_refused(name):
    with pytest.raises(ValueError, match="at most 1,073,741,824"):
        getattr(js, name)(KEY, 8, 2**30 + 1)


@pytest.mark.parametrize("n", [1, 2, 5, 9])
def test_shortest_transforms(n):
    check("srft", 3, n, 2, np.float64)
    check("fjlt", 2, n, 1, np.float32)
    if n >= 5:
        check("srct", 1, n, 1, np.float32)
