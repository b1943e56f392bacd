"""Sampling, leverage scores, and the families made from them."""

import definitions
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
from blocks import check_block, each_instruction_set
from jax.experimental.sparse import BCOO
from quick import quick_jit
from support import FALSE_ALARM, KEY, assert_close, mean_is, normal, rate_is_at_most

import jaxsketch as js

N, D = 1500, 6


def reference_scores(A):
    return np.sum(np.abs(scipy.linalg.orth(A)) ** 2, axis=1)


def uneven_rows(n, d, dtype=np.float64):
    return normal((n, d), dtype) * np.exp(normal((n, 1), seed=1)).astype(dtype)


def hard_matrices():
    """Pairs of a float32 matrix and a harmless one with the same column space."""
    A, labels = uneven_rows(N, D, np.float32), np.arange(N) ** 2 % 7 % (D - 1)
    heavy = A * np.where(np.arange(N) < 2, 1e4, 1)[:, None]
    trend = np.c_[np.ones(N), np.arange(N), A[:, 2:]]
    plain = {
        "duplicate and zero columns": np.c_[A[:, :4], A[:, 0], np.zeros(N)],
        "one-hot and intercept": np.c_[np.ones(N), np.eye(D - 1)[labels]],
        "isolated rows": np.eye(N, D),
        "heavy rows": heavy,
        "trend": trend,
        "zero": 0 * A,
    }
    scaled = {"huge": A * 1e20, "tiny": A * 1e-20, "one large column": A * [1e6, 1, 1, 1, 1, 1]}
    return {**{k: (v, v) for k, v in plain.items()}, **{k: (v, A) for k, v in scaled.items()}}


@quick_jit
def both_scores(key, A):
    return js.leverage_scores(A), js.approximate_leverage_scores(key, A)


@pytest.mark.parametrize("name", hard_matrices())
def test_scores_of_hard_matrices_in_float32(name, strict):
    A, same_span = hard_matrices()[name]
    expected = reference_scores(np.float64(same_span))
    exact, estimate = map(np.asarray, both_scores(KEY, np.float32(A)))
    np.testing.assert_allclose(exact, expected, rtol=2e-3, atol=1e-12)
    assert np.all((estimate <= 2 * expected + 1e-12) & (2 * estimate >= expected - 1e-12))
    assert exact.dtype == estimate.dtype == np.float32 and max(exact.max(), estimate.max()) <= 1


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_scores_of_a_matrix_that_is_not_finite(value):
    A = uneven_rows(N, D, np.float32)
    A[17, 2] = value
    assert np.isnan(both_scores(KEY, A)).all()


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (1, 1), (2, 5)])
def test_scores_of_degenerate_shapes(shape):
    for scores in both_scores(KEY, normal(shape)):
        assert_close(scores, np.full(shape[0], float(shape[1] > 0)))


def test_scores_of_a_sparse_complex_matrix(strict):
    A = uneven_rows(N, D, np.complex128) * (normal((N, D), seed=2) > 0.5)
    exact, estimate = both_scores(KEY, BCOO.from_scipy_sparse(scipy.sparse.coo_array(A)))
    assert_close(exact, reference_scores(A))
    assert np.all((estimate <= 2 * exact + 1e-12) & (2 * estimate >= exact - 1e-12))


def test_derivative_of_exact_scores_where_singular_values_repeat():
    A, direction = np.linalg.qr(normal((20, 3)))[0], normal((20, 3), seed=1)
    slope = quick_jit(lambda A: jax.jvp(js.leverage_scores, (A,), (direction,))[1])(A)
    ahead, behind = (reference_scores(A + step * direction) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-7)


def test_estimates_in_random_directions_are_unbiased_and_keep_delta():
    # Wide enough for fewer directions than columns, and of rank 60.
    A = uneven_rows(N, 60) @ normal((60, 70), seed=2)
    estimate = jax.jit(lambda key: js.approximate_leverage_scores(key, A, eps=3.0, delta=0.05))
    expected = reference_scores(A)
    ratios = np.stack([estimate(key) for key in jax.random.split(KEY, 150)]) / expected
    assert rate_is_at_most(np.any((ratios > 4) | (ratios < 1 / 4), axis=1), 0.05)
    assert mean_is(ratios[:, expected < 0.2].mean(axis=1), 1)
    assert ratios.std() > 0.15


def test_sampling_stays_right_over_twenty_million_float32_weights():
    n, m = 20_000_000, 2**18
    # One row has 90% of the weight. Every other row of the rest is 10⁸ times lighter, or zero.
    weights = np.zeros(n, np.float32)
    weights[1::2], weights[0] = 1e-8, 0.9
    with jax.enable_x64(False):
        S = js.sparsified(KEY, m, n, probabilities=weights, nonzeros=1)
    drawn = np.asarray(S.indices[0])
    assert np.all(weights[drawn] > 0)
    counts = np.histogram(drawn, [0, 1, *np.arange(1, 11) * n // 10])[0]
    assert scipy.stats.chisquare(counts, m * np.array([0.9] + [0.01] * 10)).pvalue > FALSE_ALARM
    # Neighbours are told apart, which 24 random bits could not do.
    assert scipy.stats.chisquare(np.bincount(drawn[drawn > 0] // 2 % 16)).pvalue > FALSE_ALARM
    np.testing.assert_allclose(np.abs(S.values[0]), (m * weights[drawn]) ** -0.5, rtol=1e-5)


def test_uniform_sampling_reaches_every_row_of_two_billion():
    n = 3 * 2**29
    with jax.enable_x64(False):
        drawn = np.asarray(js.uniform_sampling(KEY, 2**15, n).indices[0])
    for classes in (drawn % 3, drawn % 16, drawn // (n // 8)):
        assert scipy.stats.chisquare(np.bincount(classes)).pvalue > FALSE_ALARM


@quick_jit
def dense_for(probabilities):
    return js.sparsified(KEY, 9, 3, probabilities=probabilities, nonzeros=2).todense()


def test_probabilities_may_have_any_scale():
    expected = definitions.sparsified(KEY, 9, np.array([1.0, 0, 3]), 2)
    for scale in (1e-30, 1, 1e38):
        assert_close(np.float32(dense_for(np.float32([1, 0, 3]) * np.float32(scale))), expected)


@pytest.mark.parametrize("bad", [[1, -1, 3], [0, 0, 0], [1, np.nan, 1], [1, np.inf, 1]])
def test_invalid_probabilities_poison_every_output(bad):
    assert np.isnan(dense_for(np.float32(bad))).any(axis=1).all()


def test_bad_options():
    with pytest.raises(ValueError, match=r"probabilities must have shape \(5,\)"):
        js.sparsified(KEY, 4, 5, probabilities=np.ones(4))
    with pytest.raises(TypeError, match="must be the matrix"):
        js.less(KEY, 4, 5)
    with pytest.raises(ValueError, match="nonzeros"):
        js.less_uniform(KEY, 2**30, 5, nonzeros=2**20)
    with pytest.raises(TypeError, match="Only the tensor families"):
        js.less_uniform(KEY, 4, (50, 60))


@quick_jit
def sampled_by_leverage(A):
    return js.less(KEY, 20, A), js.leverage_sampling(KEY, 20, A), both_scores.__wrapped__(KEY, A)[1]


def test_less_and_leverage_sampling_use_the_estimated_scores():
    less, sampling, scores = sampled_by_leverage(uneven_rows(N, D))
    scores = np.asarray(scores)
    assert_close(less.todense(), definitions.sparsified(KEY, 20, scores + scores.mean(), D))
    assert_close(sampling.todense(), definitions.sparsified(KEY, 20, scores, 1, signed=False))


def test_zero_matrix_is_sampled_uniformly():
    for S in sampled_by_leverage(np.zeros((N, D)))[:2]:
        assert_close(jnp.abs(S.values), np.full(S.values.shape, np.sqrt(N / S.values.size)))


@each_instruction_set
def test_native_kernel_in_place_and_sorted(path):
    def check(m, n, nonzeros, *block):
        dense = definitions.sparsified(KEY, m, np.ones(n), nonzeros)
        check_block(lambda key: js.less_uniform(key, m, n, nonzeros=nonzeros), dense, *block)

    with js.use_kernels(path):
        check(70, 3000, 5, 131, np.float32, 11, 2900)
        # So many entries are sorted in two passes.
        check(601, 2500, 900, 37, np.complex128, 11, 2400)


def test_guided_search_finds_rows_among_long_runs_of_zeros():
    weights = np.float32(normal(5000) ** 8 * (np.arange(5000) % 1000 < 300))
    S = js.sparsified(KEY, 64, len(weights), probabilities=weights, nonzeros=500)
    assert_close(S.todense(), definitions.sparsified(KEY, 64, np.float64(weights), 500))


def test_sparse_operand_in_several_passes_and_its_gradient():
    m, n, k = 700, 300, 500
    S = js.less_uniform(KEY, m, n, nonzeros=5)
    A = scipy.sparse.random_array((n, k), density=0.02, rng=np.random.default_rng(0))
    dense, Y = definitions.sparsified(KEY, m, np.ones(n), 5), normal((m, k))

    @quick_jit
    def both_ways(S, A, Y):
        result, pull_back = jax.vjp(lambda data: S @ BCOO((data, A.indices), shape=A.shape), A.data)
        return result, pull_back(Y)[0]

    forward, backward = both_ways(S, BCOO.from_scipy_sparse(A), Y)
    assert_close(forward, dense @ A)
    assert_close(backward, (dense.T @ Y)[A.row, A.col])


def test_no_temporary_grows_with_the_number_of_non_zeros():
    m, n, d = 512, 4096, 256
    S = jax.eval_shape(lambda: js.less_uniform(KEY, m, n, nonzeros=d))
    step = jax.value_and_grad(lambda A, scale, S: jnp.sum(S.apply(A, scale=scale) ** 2), (0, 1))
    A, scale = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(n, d), (n,)])
    memory = quick_jit(step).lower(A, scale, S).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 4 * (m * d * d) / 8
