"""Diagnostics against NumPy and exact Gaussian values, and the hard instances."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FALSE_ALARM, KEY, assert_close, mean_is, normal, rate_is_at_most

import jaxsketch as js
from jaxsketch import montecarlo as mc
from jaxsketch.montecarlo import instances

pytestmark = pytest.mark.optimized

N, D, M = 129, 4, 24
A = normal((N, D)) @ np.triu(np.ones((D, D)))
REACH = scipy.stats.norm.isf(FALSE_ALARM / 2)


def test_diagnostics_of_one_sketch_equal_their_definitions(strict):
    S, B = normal((M, N), seed=1) / math.sqrt(M), normal((N, 2), seed=2)
    for matrix, rank in [(A, D), (A[:, [0, 1, 2, 0]], 3)]:
        values = np.linalg.svd(S @ np.linalg.qr(A)[0][:, :rank], compute_uv=False)
        assert_close(mc.subspace_distortion(S, matrix), np.abs(values - 1).max())
    assert mc.subspace_distortion(S * (np.arange(M) < 3)[:, None], A) == pytest.approx(1)
    assert np.isnan(mc.subspace_distortion(S, A * np.nan))
    assert np.isnan(mc.subspace_distortion(S * np.nan, A))

    ratios = np.linalg.norm(S @ A, axis=0) / np.linalg.norm(A, axis=0)
    assert_close(mc.jl_distortion(S, A * [0, 1e200, 1e-200, 1]), np.abs(ratios[1:] - 1).max())
    error = np.linalg.norm(A.T @ S.T @ S @ B - A.T @ B) / np.linalg.norm(A) / np.linalg.norm(B)
    assert_close(mc.product_error(S, 1e200 * A, 1e200 * B), error)
    assert mc.product_error(S, A, 0 * B) == 0
    assert_close(mc.column_norms(S), np.linalg.norm(S, axis=0))
    S = normal((2, 2100))  # Too wide for one block of inner products.
    assert_close(mc.max_inner_product(S), np.abs(np.triu(S.T @ S, 1)).max())


@pytest.mark.slow
def test_float32_sums_over_many_rows_do_not_stall():
    n = 2**20
    X = np.stack([np.full(n, 1.1), np.tile([0.3, 0.7], n // 2)], axis=1).astype(np.float32)

    class Kinds(js.Sketch):
        """Keeps one row of each kind, which distorts nothing."""

        def matmat(self, x):
            return x[:2] * (n // 2) ** 0.5

    with jax.enable_x64(False):
        S = Kinds((2, n))
        assert mc.product_error(S, X, X) < 2e-5
        assert mc.subspace_distortion(S, X) < 2e-5
        assert abs(mc.coordinatewise_embedding(KEY, *X.T, 2, 1, sketch=lambda *_: S).bias) < 2e-5


@pytest.mark.slow
def test_diagnostics_of_complex_sketches_conjugate(strict):
    S, X = normal((5, 9), complex), normal((9, 2), complex, seed=1)
    gram = S.conj().T @ S
    error = np.linalg.norm(X.conj().T @ (gram - np.eye(9)) @ X) / np.linalg.norm(X) ** 2
    assert_close(mc.product_error(S, X, X), error)
    assert_close(mc.max_inner_product(S, dtype=complex), np.abs(np.triu(gram, 1)).max())


def test_dense_columns_are_nearly_orthogonal_and_countsketch_columns_are_not():
    # Assumption 3.4 of Song et al., with the constant of Hoeffding's inequality.
    def measures(key):
        dense, sparse = js.srht(key, 128, 64), js.count_sketch(key, 128, 64)
        return mc.column_norms(dense), mc.max_inner_product(dense), mc.max_inner_product(sparse)

    norms, dense, sparse = mc.trials(KEY, measures, 100)
    assert_close(norms, np.ones((100, 64)))
    assert rate_is_at_most(dense > math.sqrt(2 * math.log(64**2 / 0.01) / 128), 0.01)
    np.testing.assert_array_equal(sparse, 1)


def test_gaussian_moments_and_coordinatewise_embedding(strict):
    count, options = 40_000, {"sketch": js.gaussian}
    second, fourth = mc.jl_moments(KEY, A[:, 0], M, count, **options)
    law = scipy.stats.chi2(M, loc=-1, scale=1 / M)
    for order, found in {2: second, 4: fourth}.items():
        exact = law.moment(order)
        assert abs(found**order - exact) < REACH * math.sqrt(law.moment(2 * order) / count)

    g, h = np.eye(2, N)
    for other, cosine in [(3 * h, 0), (3 * g + 4 * h, 0.6), (g, 1)]:
        oce = mc.coordinatewise_embedding(KEY, g, other, M, count, confidence=0.9999, **options)
        assert oce.alpha == pytest.approx(1 + cosine**2, rel=REACH * math.sqrt(3 / count))
        assert abs(oce.bias) < REACH * math.sqrt(2 / M / count)
    beta = oce.beta
    outside = [law.sf(x / M**0.5) + law.cdf(-x / M**0.5) for x in (beta.upper, beta.lower)]
    assert outside[0] < 0.01 < outside[1]


def test_a_wrongly_scaled_family_shows_its_bias():
    def doubled(key, m, data):
        return 2 * jnp.eye(m, N)

    oce = mc.coordinatewise_embedding(KEY, np.eye(N)[0], np.eye(N)[0], M, 10, sketch=doubled)
    assert (oce.bias, oce.alpha, oce.beta.estimate) == pytest.approx((3, 9 * M, 3 * M**0.5))


def test_gaussian_inversion_bias(strict):
    count = 20_000
    for matrix, rank in [(A, D), (A[:, [0, 1, 2, 0]], 3)]:
        bias = mc.inversion_bias(KEY, matrix, M, count, sketch=js.gaussian)
        # An entry of the inverse Wishart matrix has a relative variance of at most 2/(m - d - 3).
        error = REACH * math.sqrt(2 / (M - rank - 3) / count)
        assert bias.mean == pytest.approx(M / (M - rank - 1), rel=error / math.sqrt(2))
        assert bias.smallest < bias.mean < bias.largest < bias.smallest * (1 + 2 * error)
        assert bias.rank_lost == 0
    assert np.isnan(mc.inversion_bias(KEY, A * np.nan, M, count, sketch=js.gaussian)).all()


def test_a_singular_trial_makes_the_inversion_bias_infinite():
    bias = mc.inversion_bias(KEY, np.eye(N, D), M, 2000, sketch=js.count_sketch)
    collision = 1 - math.perm(M, D) / M**D
    assert bias.mean == np.inf
    assert scipy.stats.binomtest(round(2000 * float(bias.rank_lost)), 2000, collision).pvalue > 1e-4


def test_hanson_wright_tail_equals_its_definition(strict):
    S, B = normal((M, N), seed=1), normal((D, D), seed=2)
    tail = mc.hanson_wright(KEY, A, B, M, 1, sketch=lambda key, m, data: S / math.sqrt(M))
    U, _, Vh = np.linalg.svd(A, full_matrices=False)
    values = np.abs(np.einsum("ij,jk,ik->i", S @ U @ Vh, B, S @ U @ Vh) - np.trace(B))
    t, p, K = (np.asarray(x) for x in (tail.thresholds, tail.probabilities, tail.constant))
    np.testing.assert_allclose(p, np.mean(values >= t[:, None] * (1 - 1e-9), axis=1))
    exponent = np.minimum(t**2 / K**4 / np.sum(B**2), t / K**2 / np.linalg.norm(B, 2))
    assert np.max(p / (2 * np.exp(-exponent))) == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.jl_moments(KEY, A, M, 5), r"x must have shape \(n,\)"),
        (lambda: mc.jl_moments(KEY, A[:, 0], M, 5, orders=2), "sequence"),
        (lambda: mc.coordinatewise_embedding(KEY, A[:, 0], A[1:, 0], M, 5), "g and h"),
        (lambda: mc.inversion_bias(KEY, A, 2, 5), "at least the 4 columns"),
        (lambda: mc.inversion_bias(KEY, np.eye(2, 10**5), 10**9, 5), "GiB"),
        (lambda: mc.hanson_wright(KEY, A, A, M, 5), "B must have shape"),
        (lambda: mc.hanson_wright(KEY, A, np.eye(D), 2, 5), "from 20"),
        (lambda: mc.jl_distortion(np.eye(3), A), "3 rows"),
        (lambda: mc.subspace_distortion(np.eye(3), np.ones((3, 0))), "at least one"),
        (lambda: instances.groups(17, 8), "at least 18"),
        (lambda: instances.count_sketch_trap(10, 8), "at least 16"),
        (lambda: instances.leverage_trap(8, beta=9), "at most 8"),
        (lambda: instances.groups(10**9, 10**4), "GiB"),
        (lambda: instances.conditioned(KEY, 100, 4, coherence=0.5), "from 1 to 25"),
        (lambda: instances.conditioned(KEY, 100, 4, condition=0.5), "condition"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def solved(A, b):
    """x*, the norm of the residual and the leverages."""
    A, b = np.asarray(A, float), np.asarray(b, float)
    x = np.linalg.lstsq(A, b)[0]
    return x, np.linalg.norm(A @ x - b), np.sum(np.linalg.qr(A)[0] ** 2, axis=1)


@given(d=st.integers(1, 9), size=st.integers(1, 5), stride=st.integers(1, 12))
def test_groups_are_disjoint_and_evenly_spaced(d, size, stride):
    joined = np.column_stack(instances.groups(200, d, size=size, stride=stride))
    np.testing.assert_array_equal(joined.T @ joined, size * np.eye(d + 1))
    for column in joined.T:
        np.testing.assert_array_equal(np.diff(np.flatnonzero(column)), [stride] * (size - 1))


def test_the_papers_instances_have_their_stated_solutions():
    x, residual, _ = solved(*instances.count_sketch_trap(100, 16, alpha=5))
    np.testing.assert_allclose([*x, residual], [0.25] * 16 + [1])

    A, b = instances.leverage_trap(8, alpha=2, beta=3)
    x, _, leverages = solved(A, b)
    np.testing.assert_allclose(x, 1 / 8 + (np.arange(8) < 3) / math.sqrt(2 * 3 * 8))
    np.testing.assert_allclose(leverages, [1 / 8] * 8 + [1 / 16] * (2 * 8 * 7))

    A, b = instances.stacked_identities(26, 4)
    assert_close(A, np.vstack([np.eye(4)] * 6 + [np.zeros((2, 4))]) / math.sqrt(6))
    assert solved(A, b)[1] == pytest.approx(1)


def test_random_instances_have_their_laws(strict):
    joined = np.asarray(
        mc.trials(KEY, lambda key: jnp.column_stack(instances.random_orthonormal(key, 5, 2)), 2000)
    )
    np.testing.assert_allclose(joined.mT @ joined, [np.eye(3)] * 2000, atol=1e-12)
    assert mean_is(joined, 0) and mean_is(joined**2, 1 / 5)

    A, b = (np.asarray(x) for x in instances.heavy_tailed(KEY, 5000, 3, dof=2))
    assert scipy.stats.kstest(b - A.sum(1), scipy.stats.t(2).cdf).pvalue > FALSE_ALARM
    assert scipy.stats.kstest(np.mean(A**2, 1), scipy.stats.f(3, 2).cdf).pvalue > FALSE_ALARM


@settings(max_examples=2)
@given(
    d=st.integers(2, 7),
    extra=st.integers(1, 40),
    share=st.floats(0, 0.999),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_conditioned_has_the_chosen_condition_and_coherence(d, extra, share, dtype):
    n = 2 * d + extra
    coherence = 1 + share * (n / d - 1)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        A, b = instances.conditioned(
            KEY, n, d, condition=30, coherence=coherence, residual=0.5, dtype=dtype
        )
    x, residual, leverages = solved(A, b)
    found = [np.linalg.cond(A), leverages.max() * n / d, residual, np.linalg.norm(x)]
    assert A.dtype == b.dtype == dtype
    np.testing.assert_allclose(found, [30, coherence, 0.5, 1], rtol=1000 * np.finfo(dtype).eps)
