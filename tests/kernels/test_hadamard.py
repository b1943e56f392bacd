"""The Hadamard kernels on every path, against the dense definition."""

import concurrent.futures

import definitions
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.extend.random import threefry_2x32
from support import KEY, assert_close, mean_is, needs_native, normal

import jaxsketch as js

PATHS = [name for name in js.kernel_info().available if name not in ("auto", "native")]
# (m, n, k): narrow rows, widths around each vector length, several panels, blocks and chunks.
SHAPES = [
    (1, 1, 1),
    (7, 1025, 1),
    (9, 70_001, 1),
    (33, 4099, 2),
    (5, 40_000, 3),
    (19, 2047, 7),
    (2100, 1030, 9),
    (11, 17_000, 17),
    (6, 1500, 131),
    (3, 100, 531),
]


@pytest.fixture(params=PATHS)
def path(request):
    with js.use_kernels(request.param):
        yield request.param


def test_reference_hash_is_threefry():
    expected = threefry_2x32(np.uint32([1, 2]), np.uint32([3, 4]))
    assert (
        definitions.threefry(1 | 2 << 32, 3 | 4 << 32) == int(expected[0]) | int(expected[1]) << 32
    )


@pytest.mark.parametrize("family", ["srht", "mixed_srht"])
def test_equals_the_definition_at_odd_sizes(path, family):
    # The portable path has one code path for all widths, and compiles far more slowly.
    shapes = SHAPES[2::4] if path == "portable" else SHAPES
    both = jax.jit(lambda S, operands: [(S @ A, S.T @ Y) for A, Y in operands])
    for m, n, k in shapes:
        dense = getattr(definitions, family)(KEY, m, n)
        operands = [(normal((n, k), t), normal((m, k), t)) for t in (np.float32, np.float64)]
        results = both(getattr(js, family)(KEY, m, n), operands)
        for (A, Y), (forward, backward) in zip(operands, results, strict=True):
            assert_close(forward, dense @ A, 50)
            assert_close(backward, dense.T @ Y, 50)


@needs_native
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_alignment_of_the_operand_changes_no_bit(dtype):
    # Panels of columns meet where a pair of cache lines begins.
    m, A = 100, normal((4200, 288), dtype)
    raw = np.empty(A.nbytes + 256, np.uint8)
    expected, S = definitions.mixed_srht(KEY, m, len(A)) @ A, js.mixed_srht(KEY, m, A)
    for name in set(PATHS) - {"portable"}:
        results = []
        for offset in (0, 64, 120):
            view = raw[-raw.ctypes.data % 128 + offset :][: A.nbytes].view(dtype).reshape(A.shape)
            view[:] = A
            with js.use_kernels(name):
                results.append(np.asarray(S @ view))
        assert_close(results[0], expected, 50)
        assert all(np.array_equal(results[0], result) for result in results[1:])


def test_every_path_draws_the_same_words(path):
    keys = jax.random.split(KEY, 2)
    rows = jax.vmap(lambda key: js.srht(key, 37, 5).rows)(keys)
    for key, drawn in zip(keys, np.asarray(rows, np.uint64), strict=True):
        expected = definitions.threefry(definitions.seed_for(key, "hadamard rows"), np.arange(37))
        np.testing.assert_array_equal(drawn[:, 0] | drawn[:, 1] << 32, expected)


def test_srht_samples_rows_of_the_sylvester_matrix():
    dense = np.asarray(js.srht(KEY, 9, 64).todense()) * 3
    # A product of two rows cancels D, and rows of H are closed under products.
    matches = (dense * dense[0]) @ scipy.linalg.hadamard(64)
    assert np.allclose(np.sort(matches), [0] * 63 + [64])


@pytest.mark.parametrize("start", [1, 2**32 - 700, 2**45 + 3])
def test_scaled_block_far_along_without_64_bit_mode(path, start):
    A, scale = normal((2500, 9), np.float32), normal(2500, np.float32, seed=1)
    with jax.enable_x64(False):
        result = js.mixed_srht(KEY, 12, 2**50).apply(A, scale=scale, start=start)
    assert_close(result, definitions.mixed_srht(KEY, 12, 2500, start) * scale @ A, 50)


def test_nested_vmap_and_its_gradient(path):
    keys, A, scales = jax.random.split(KEY, 3), normal((2, 1100, 5), complex), normal((2, 1100))
    dense = np.stack([definitions.mixed_srht(key, 8, 1100) for key in keys])

    def batched(A, scales):
        one = jax.vmap(lambda k, A, w: js.mixed_srht(k, 8, A).apply(A, scale=w), (None, 0, 0))
        return jax.vmap(one, (0, None, None))(keys, A, scales)

    def with_pullback(function):
        result, pullback = jax.vjp(function, A, scales)
        return result, *pullback(result)

    actual = jax.jit(lambda: with_pullback(batched))()
    expected = with_pullback(lambda A, w: jnp.einsum("kmn,bn,bnc->kbmc", dense, w, A))
    for left, right in zip(actual, expected, strict=True):
        assert_close(left, right)


@needs_native
@pytest.mark.parametrize("family", ["srht", "mixed_srht"])
def test_many_sketches_of_one_operand_equal_the_definition(family):
    # Single columns, whole and partial tiles, one run to a block and several.
    keys = jax.random.split(KEY, 8)
    for m, n, widths in [(5, 2100, (1, 7, 18)), (530, 1030, (17,))]:
        S = jax.vmap(lambda key, m=m, n=n: getattr(js, family)(key, m, n))(keys)
        dense = np.stack([getattr(definitions, family)(key, m, n) for key in keys[::7]])
        operands = [normal((n, k), t) for k in widths for t in (np.float32, np.float64)]
        for name in set(PATHS) - {"portable"}:
            with js.use_kernels(name):
                results = jax.jit(jax.vmap(lambda S, xs: [S @ x for x in xs], (0, None)))(
                    S, operands
                )
            for A, result in zip(operands, results, strict=True):
                assert_close(np.asarray(result)[::7], dense @ A, 50)


def test_linear_transpose_is_the_transposed_sketch():
    S, Y = js.srht(KEY, 8, 50), normal((8, 2))
    (transposed,) = jax.linear_transpose(lambda A: S @ A, np.zeros((50, 2)))(Y)
    assert_close(transposed, definitions.srht(KEY, 8, 50).T @ Y)


def test_a_small_batch_gives_the_same_bits_as_single_calls(path):
    if path == "portable":
        pytest.skip("XLA promises no order of summation")
    keys, A = jax.random.split(KEY, 3), jnp.asarray(normal((30_000, 40), np.float32))
    batch = jax.vmap(lambda key: js.mixed_srht(key, 16, A) @ A)(keys)
    np.testing.assert_array_equal(batch[1], js.mixed_srht(keys[1], 16, A) @ A)


@pytest.mark.parametrize(("family", "n"), [(js.srht, 32), (js.mixed_srht, 1024)])
def test_sampling_every_row_without_replacement_is_orthogonal(family, n):
    dense = np.asarray(family(KEY, n, n, replace=False).todense())
    assert_close(dense.T @ dense, np.eye(n))
    with pytest.raises(ValueError, match="replace=False"):
        family(KEY, n + 1, n, replace=False)


def test_sampling_without_replacement_is_unbiased():
    draw = jax.vmap(lambda key: js.srht(key, 3, 7, replace=False).todense())
    dense = np.asarray(draw(jax.random.split(KEY, 4000)))
    assert mean_is(dense.mT @ dense, np.eye(7))


@needs_native
def test_concurrent_and_nested_calls_finish():
    A = jnp.asarray(normal((20_000, 16)))

    @jax.jit
    def nested(key):
        # XLA runs independent calls on its own pool, where each then asks for more threads.
        def step(total, key):
            return total + sum(js.srht(key, 32, A) @ (A * i) for i in range(1, 5)), None

        return jax.lax.scan(step, jnp.zeros((32, 16)), jnp.stack([key] * 5))[0]

    expected = 50 * definitions.srht(KEY, 32, len(A)) @ np.asarray(A)

    def call(_):
        with jax.enable_x64(True):
            return np.asarray(nested(KEY))

    call(0)
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        for result in pool.map(call, range(32), timeout=900):
            assert_close(result, expected)


def test_fwht_equals_the_hadamard_matrix(path):
    shapes = [
        (1, 1, 1),
        (3, 2, 1),
        (2, 8, 3),
        (5, 512, 1),
        (2, 1024, 5),
        (1, 64, 37),
        (1, 512, 300),
    ]
    operands = [normal(shape, dtype) for shape in shapes for dtype in (np.float32, np.complex128)]
    results = jax.jit(lambda xs: [js.fwht(x, axis=1) for x in xs])(operands)
    for x, result in zip(operands, results, strict=True):
        assert_close(result, scipy.linalg.hadamard(x.shape[1], float) @ x, 50)


def test_fwht_longer_than_the_cache(path):
    x, H = normal((128, 128)), scipy.linalg.hadamard(128, float)
    assert_close(js.fwht(x.ravel()), (H @ x @ H).ravel())


@hypothesis.given(
    bits=st.lists(st.integers(0, 4), min_size=1, max_size=3),
    axis=st.integers(-1, 0),
    dtype=st.sampled_from([np.float32, np.float64, np.complex64]),
)
def test_normalised_fwht_is_its_own_inverse(bits, axis, dtype):
    x = normal([2**b for b in bits], dtype)
    assert_close(js.fwht(js.fwht(x, axis, normalize=True), axis, normalize=True), x)


def test_fwht_under_transformations():
    x, H = normal((8, 3)), scipy.linalg.hadamard(8, float)
    assert_close(jax.vmap(js.fwht, in_axes=1, out_axes=1)(x), H @ x)
    hessian = jax.jit(jax.hessian(lambda v: jnp.sum(js.fwht(v) ** 3)))(x[:, 0])
    assert_close(hessian, H * (6 * H @ x[:, 0]) @ H)


def test_fwht_rejects_bad_axes():
    with pytest.raises(ValueError, match="Pad it with zeros to 8"):
        js.fwht(np.ones(5))
    with pytest.raises(ValueError, match="axis 2"):
        js.fwht(np.ones((4, 4)), axis=2)
