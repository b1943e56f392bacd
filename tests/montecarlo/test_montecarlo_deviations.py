"""Deviations against NumPy on the same sketches and against exact laws; sweeps, searches, plots.

Most tests share one shape, and so one compiled program.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from matplotlib.figure import Figure
from support import FALSE_ALARM, KEY, assert_close, mean_is, normal, rate_is_at_most

import jaxsketch as js
from jaxsketch import montecarlo as mc
from jaxsketch.montecarlo import experiment, search

N, D, M, TRIALS = 129, 4, 24, 30
MANY = 20_000
A, B = normal((N, D)) * [1, 2, 3, 4], normal(N, seed=1)


@functools.cache
def matrices():
    """The sketch of each trial, as a dense matrix."""
    return np.asarray(mc.trials(KEY, lambda key: js.mixed_srht(key, M, N).todense(), TRIALS))


def by_numpy(A, b, direction=None):
    """Each measure from its definition, in float64."""
    A, b = (np.asarray(x).astype(np.result_type(x.dtype, float)) for x in (A, b))
    b = b.reshape(N, -1)
    pinv = np.linalg.pinv(A, rcond=1e-13)
    errors = np.stack([np.linalg.pinv(S @ A, rcond=1e-13) @ S @ b - pinv @ b for S in matrices()])
    residual = np.linalg.norm(A @ pinv @ b - b, axis=0)
    relative = errors / residual / np.linalg.norm(pinv, 2)
    if direction is not None:
        return 2 * np.abs(direction @ relative).max(1) / np.linalg.norm(direction)
    return {
        mc.linf_deviations: 2 * np.abs(relative).max((1, 2)),
        mc.l2_deviations: np.linalg.norm(relative, axis=1).max(1),
        mc.excess_losses: (np.linalg.norm(A @ errors, axis=1) ** 2 / residual**2).max(1),
    }


def linf(A, b, **options):
    return mc.linf_deviations(KEY, A, b, M, TRIALS, **options)


HARD = {
    "plain": A,
    "one huge column": A * [1, 1e6, 1, 1],
    "a few huge rows": A * np.where(np.arange(N) < 2, 1e6, 1)[:, None],
    "duplicated column": A[:, [0, 1, 2, 0]],
    "zero column": A * [1, 0, 1, 1],
    "one-hot and intercept": np.column_stack([np.eye(3)[np.arange(N) % 3], np.ones(N)]),
}


@pytest.mark.parametrize("name", HARD)
def test_deviations_equal_their_definitions(name, strict):
    for function, expected in by_numpy(HARD[name], B).items():
        assert_close(function(KEY, HARD[name], B, M, TRIALS), expected, 1e8)


def test_deviation_along_a_direction(strict):
    a = np.array([1.0, -2, 0, 3])
    assert_close(mc.direction_deviations(KEY, A, B, M, TRIALS, direction=a), by_numpy(A, B, a))


@pytest.mark.slow
def test_complex_problems_with_several_right_hand_sides(strict):
    A, b = normal((N, D), complex), normal((N, 2), complex, seed=1)
    for function, expected in by_numpy(A, b).items():
        assert_close(function(KEY, A, b, M, TRIALS), expected)
    # A real sketch of a complex problem: the shortcut must have the law of the sketch itself.
    A, b = A.real * (1 + 1j), b.real + 0.1j * b.imag
    short, full = (
        mc.excess_losses(KEY, A, b, M, 3000, sketch=family)
        for family in (js.gaussian, functools.partial(js.gaussian))
    )
    assert scipy.stats.ks_2samp(short, full).pvalue > FALSE_ALARM


def test_float32_at_extreme_scales(strict):
    expected = by_numpy(A, B)[mc.linf_deviations]
    ramp = np.column_stack([np.ones(N), 100.0 * np.arange(N), A[:, 2:]])
    with jax.enable_x64(False):
        for a, b in [(1, 1), (1e20, 1e20), (1e-20, 1e20), (1e-20, 1e-20)]:
            found = linf(A * a, B * b)
            assert found.dtype == np.float32
            assert_close(found, expected)
        assert_close(linf(ramp, B), by_numpy(ramp, B)[mc.linf_deviations])
        half = jnp.asarray(A, jnp.bfloat16)
        assert_close(linf(half, B), by_numpy(np.asarray(half, float), B)[mc.linf_deviations])
        unresolved = np.column_stack([A[:, :3], A[:, 0] + 5e-6 * B])
        assert np.isnan(linf(np.float32(unresolved), B)).all()
        # Values in float64 are factorised as they are, although the trials run in float32.
        found = mc.excess_losses(KEY, ramp + np.array([0, 1.7e12, 0, 0]), B, M, TRIALS)
        assert_close(found, by_numpy(ramp, B)[mc.excess_losses])


def test_all_forms_of_input_agree():
    whole = np.round(3 * A)
    expected = linf(whole, B)
    for form in (whole.astype(int), whole.tolist(), pd.DataFrame(whole), np.asfortranarray(whole)):
        assert_close(linf(form, B[:, None]), expected)
    assert_close(linf(scipy.sparse.csc_array(whole), pd.Series(B)), expected)
    assert_close(mc.linf_deviations(KEY, whole, B, np.int16(M), TRIALS, batch_size=7), expected)


def test_problems_without_error_give_zero_and_broken_ones_nan():
    for a, b in [(0 * A, B), (A, 0 * B), (A, A @ [1.0, 2, 3, 4])]:
        np.testing.assert_array_equal(linf(a, b), 0)
    for bad in (np.nan, np.inf):
        spoiled = np.where(np.arange(N) == 77, bad, 1)
        assert np.isnan(linf(A * spoiled[:, None], B)).all()
        assert np.isnan(linf(A, B * spoiled)).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_singular_problems_and_sketches_make_no_nan_on_the_way(dtype):
    matrix, options = np.eye(N, D, dtype=dtype) * dtype([1, 1, 1, 0]), {"sketch": js.count_sketch}
    with jax.debug_nans(True), jax.disable_jit():
        found = mc.linf_deviations(KEY, matrix, B.astype(dtype), 2 * D, 8, **options)
    assert 0 < np.isinf(found).mean() < 1


def test_a_large_solution_costs_no_accuracy():
    assert_close(linf(A, B + A @ np.full(D, 1e9)), linf(A, B), 1e11)


@dataclasses.dataclass
class Picker:
    """A user's family that cannot be hashed. It picks rows, and spoils some of its sketches."""

    def __call__(self, key, m, data):
        rows = jax.random.randint(key, (m,), 0, N)
        return jax.nn.one_hot(rows, N) * jnp.where(rows[0] < 20, jnp.nan, 1)


def test_trials_that_lose_rank_or_give_nan_are_failures():
    # Only a few rows tell the last column from the first.
    rare = np.column_stack([A[:, :3], A[:, 0] + (np.arange(N) % 30 == 0)])
    sketches = np.asarray(mc.trials(KEY, lambda key: Picker()(key, M, rare), TRIALS))
    spoiled = np.isnan(sketches).any((1, 2))
    lost = np.linalg.matrix_rank(np.nan_to_num(sketches, nan=1) @ rare) < D
    assert spoiled.any() and (lost & ~spoiled).any() and not (lost | spoiled).all()
    found = linf(rare, B, sketch=Picker())
    np.testing.assert_array_equal(np.isposinf(found), lost | spoiled)
    assert mc.exceedance(found, 1e9).estimate == np.mean(lost | spoiled)


@pytest.mark.slow
def test_deviations_under_jit_vmap_and_grad(strict):
    def mean(A, b):
        return mc.l2_deviations(KEY, A, b, M, TRIALS).mean()

    orthonormal, step = np.linalg.qr(A)[0], 1e-6
    dA, db = normal(A.shape, seed=2), normal(N, seed=3)
    both = jax.jit(jax.vmap(jax.value_and_grad(mean, (0, 1)), (0, None)))
    values, (by_A, by_b) = both(np.stack([A, orthonormal]), B)
    ahead, behind = (mean(A + h * dA, B + h * db) for h in (step, -step))
    assert_close(values[0], mean(A, B))
    slope = np.sum(by_A[0] * dA) + by_b[0] @ db
    assert slope == pytest.approx(float(ahead - behind) / (2 * step), rel=1e-5)
    assert np.isfinite(by_A[1]).all()


def gaussian(function, A, b, **options):
    return np.asarray(function(KEY, A, b, M, MANY, sketch=js.gaussian, **options))


def test_a_gaussian_coefficient_has_the_student_law():
    gram_inverse, dof = np.linalg.inv(A.T @ A), M - D + 1
    scale = math.sqrt(D * gram_inverse[1, 1] / dof / np.linalg.norm(gram_inverse, 2))
    t = gaussian(mc.direction_deviations, A, B, direction=np.eye(D)[1]) / scale
    assert scipy.stats.kstest(t**2, scipy.stats.f(1, dof).cdf).pvalue > FALSE_ALARM
    assert scipy.stats.kstest(t**2, scipy.stats.chi2(1).cdf).pvalue < FALSE_ALARM


def test_gaussian_excess_loss_and_tails():
    losses = gaussian(mc.excess_losses, A, B)
    assert mean_is(losses, D / (M - D - 1)) and not mean_is(losses, D / (M - D + 1))
    U, b = np.linalg.qr(A)[0], B
    for measure, values in {"excess_loss": losses, "l2": gaussian(mc.l2_deviations, U, b)}.items():
        tails = mc.gaussian_tail(values, M, D, measure=measure)
        assert scipy.stats.kstest(tails, "uniform").pvalue > FALSE_ALARM
    failed, bound = gaussian(mc.linf_deviations, U, b) > 1.1, mc.gaussian_tail(1.1, M, D)
    assert rate_is_at_most(failed, bound) and not rate_is_at_most(failed, bound / 2)
    m = js.linf_rows(D, 0.5, 0.01, sketch=js.gaussian)
    assert mc.gaussian_tail(0.5, m, D) <= 0.01 < mc.gaussian_tail(0.5, m - 1, D)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mc.linf_deviations(A, KEY, B, M, 5), TypeError, "key must be"),
        (lambda: mc.linf_deviations(KEY, A, B, 3, 5), ValueError, "at least the 4 columns"),
        (lambda: mc.linf_deviations(KEY, A, B, 24.0, 5), TypeError, r"int\(m\)"),
        (lambda: linf(A[:0], B[:0]), ValueError, "at least one row"),
        (lambda: linf(A, B[1:]), ValueError, "b must have shape"),
        (lambda: linf(A, A[:, :0]), ValueError, "at least one column"),
        (lambda: linf(A, B, sketch="srht"), TypeError, "a family such as"),
        (lambda: linf(A, B, sketch=np.eye(3)), TypeError, "a family such as"),
        (lambda: mc.direction_deviations(KEY, A, B, M, 5, direction=B), ValueError, "direction"),
        (lambda: mc.sweep(KEY, A, B, [M, 2], 10**8), ValueError, "at least the 4 columns"),
        (lambda: mc.sweep(KEY, A, B, [], 5), ValueError, "m must not be empty"),
        (lambda: mc.sweep(KEY, A, B, range(10**13), 5), ValueError, "GiB"),
        (lambda: mc.sweep(KEY, A, B, M, 5, eps=[1, -1]), ValueError, "eps"),
        (lambda: mc.sweep(KEY, A, B, M, 5, measure="l1"), ValueError, "one of"),
        (lambda: mc.sweep(KEY, A, None, M, 5), TypeError, "b is needed"),
        (lambda: mc.sweep(KEY, A, B * np.nan, M, 5), ValueError, "NaN"),
        (lambda: mc.sweep(KEY, A, B, M, 5, sketch=[js.srht] * 2), ValueError, "same name"),
        (lambda: mc.sweep(KEY, A, B, M, 5, measure=lambda S, A, b: b), ValueError, "scalar"),
        (lambda: jax.jit(lambda: mc.sweep(KEY, A, B, M, 5))(), TypeError, "on the host"),
        (lambda: mc.smallest_m(KEY, A, B, eps=1, num_trials=100), ValueError, "It takes 368"),
        (lambda: mc.gaussian_tail(-1, M, D), ValueError, "eps"),
        (lambda: mc.plot_failure({"m": [1]}), ValueError, "result of sweep"),
        (lambda: mc.plot_deviations([1.0], m=5), ValueError, "both m and d"),
        (lambda: mc.plot_deviations({"none": []}), ValueError, "not empty"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.slow
def test_the_default_family_for_a_product_is_that_of_the_solver():
    product, b = js.Kronecker(A[:16, :2], A[16:24, 2:]), B[:128]
    dense = np.asarray(product.todense())
    x = js.sketched_lstsq(jax.random.fold_in(KEY, 0), product, b, m=M).x
    excess = np.sum((dense @ x - b) ** 2) / np.linalg.lstsq(dense, b)[1] - 1
    np.testing.assert_allclose(mc.excess_losses(KEY, product, b, M, 1), excess)
    assert mc.sweep(KEY, product, b, M, 1)["sketch"] == "tensor_srht"


@pytest.fixture
def small_chunks(monkeypatch, prompt_progress):
    """Makes sweeps run in chunks of TRIALS, and draw their bar at once."""
    monkeypatch.setattr(experiment, "_CHUNK_ENTRIES", 1)
    monkeypatch.setattr(experiment, "_MIN_CHUNK", TRIALS)


def test_a_sweep_summarises_the_trials_of_each_cell(small_chunks, capsys):
    families = {"first": js.mixed_srht, "second": js.gaussian}
    table = mc.sweep(KEY, A, B, [M], 89, eps=[0.3, 0.6], sketch=families, delta=0.2)
    frame = pd.DataFrame(table)
    assert table.complete and frame["sketch"].tolist() == ["first"] * 2 + ["second"] * 2
    assert "178/178 trials" in capsys.readouterr().err
    assert len(repr(table).splitlines()) == 5
    values = gaussian(mc.linf_deviations, A, B)[:89]
    for row in frame[2:].itertuples():
        assert row.failures == np.sum(values > row.eps) > 0
        interval = scipy.stats.binomtest(row.failures, 89).proportion_ci()
        assert (row.lower, row.upper) == pytest.approx(tuple(interval))
        assert (row.mean, row.mean_error) == pytest.approx((values.mean(), scipy.stats.sem(values)))
        assert row.quantile == pytest.approx(np.quantile(values, 0.8, method="inverted_cdf"))
        assert row.quantile_lower < row.quantile < row.quantile_upper


@pytest.mark.parametrize(("chunks", "kept"), [(0, []), (1, [30]), (2, [60]), (3, [60, 30])])
def test_an_interrupted_sweep_keeps_what_it_finished(small_chunks, monkeypatch, chunks, kept):
    real, calls = experiment.error_trials, iter(range(chunks))

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(experiment, "error_trials", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        table = mc.sweep(KEY, A, B, [M, M], 2 * TRIALS, progress=False)
    assert not table.complete and pd.DataFrame(table)["num_trials"].tolist() == kept
    if kept[-1:] == [TRIALS]:
        assert table["mean"][-1] == pytest.approx(linf(A, B).mean())


def test_sweeps_of_distortion_and_of_a_custom_measure(capsys):
    def stretch(S, A, b):
        return jnp.linalg.norm(S @ b)

    values = np.linalg.svd(matrices() @ np.linalg.qr(A)[0], compute_uv=False)
    table = mc.sweep(KEY, A, None, M, TRIALS, measure="distortion", progress=False)
    assert table["mean"] == pytest.approx(np.abs(values - 1).max(1).mean())
    family = functools.partial(js.mixed_srht, replace=True)
    table = mc.sweep(KEY, A, B, M, TRIALS, measure=stretch, sketch=family, progress=False)
    assert table["mean"] == pytest.approx(np.linalg.norm(matrices() @ B, axis=1).mean())
    assert (table["sketch"], table["measure"]) == ("mixed_srht(replace=True)", "stretch")
    assert capsys.readouterr().err == ""


@pytest.mark.slow
def test_smallest_m_agrees_with_the_exact_gaussian_law():
    found = mc.smallest_m(
        KEY,
        A,
        B,
        eps=0.3,
        delta=0.1,
        sketch=js.gaussian,
        measure="excess_loss",
        confidence=0.999,
        rtol=0.1,
    )
    rates = mc.gaussian_tail(0.3, [found.m, 0.65 * found.m], D, measure="excess_loss")
    assert found.failure.lower < rates[0] < found.failure.upper <= 0.1 < rates[1]


def search_with(monkeypatch, rate, rng, **options):
    """`smallest_m` on simulated trials, and the sizes and keys that it asked for."""
    asked = []

    def chunks(self, key, sketch, m):
        asked.append((m, tuple(jax.random.key_data(key).tolist())))
        yield 2.0 * (rng.random(self.schedule.num_trials) < rate(m))

    monkeypatch.setattr(search.Experiment, "chunks", chunks)
    monkeypatch.setattr(search.Experiment, "checked", lambda self, sketch, m: m)
    return mc.smallest_m(KEY, A, B, eps=1.0, delta=0.1, **options), asked


@pytest.mark.parametrize("first", [D, 5, 64, 65, N])
def test_smallest_m_finds_a_sharp_threshold_and_confirms_it_on_fresh_keys(monkeypatch, first):
    found, asked = search_with(
        monkeypatch, lambda m: m < first, np.random.default_rng(0), rtol=1e-3
    )
    assert found.m == first == asked[-1][0] and found.tried[first] == 0
    assert asked[-1][1] not in [key for _, key in asked[:-1]]


def test_smallest_m_keeps_its_confidence_when_many_sizes_fail_narrowly(monkeypatch):
    rng, options = np.random.default_rng(0), {"confidence": 0.7, "max_m": 10**6}
    wrong = [
        search_with(monkeypatch, lambda m: 0.101 * (m < 10**5), rng, **options)[0].m < 10**5
        for _ in range(150)
    ]
    assert any(wrong) and rate_is_at_most(wrong, 0.3)
    with pytest.raises(ValueError, match=r"No m up to 129 .* failed 1,000 of 1,000"):
        search_with(monkeypatch, lambda m: 1, rng)


def test_plots_draw_the_measurements_and_the_theory():
    table = mc.sweep(KEY, A, B, [M], TRIALS, eps=[0.3, 50])
    for source in (table, pd.DataFrame(table)):
        ax = mc.plot_failure(source, ax=Figure().subplots())
        some, none, theory, _ = (line.get_ydata() for line in ax.lines)
        assert some == table["estimate"][0] and np.isnan(none)
        assert theory == pytest.approx(float(mc.gaussian_tail(0.3, M, D)))
        assert ax.collections[-1].get_offsets().tolist() == [[M, table["upper"][1]]]

    values = np.append(linf(A, B), [np.inf, np.nan])
    ax = mc.plot_deviations({"mine": values}, m=M, d=D, ax=Figure().subplots())
    eps, share = ax.lines[0].get_data()
    np.testing.assert_allclose(share, np.mean(~(values <= eps[:, None]), axis=1))
    np.testing.assert_allclose(ax.lines[1].get_ydata(), mc.gaussian_tail(eps, M, D))
