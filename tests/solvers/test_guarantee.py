"""The ℓ∞ guarantee and the error bounds, over thousands of keys on hard and real problems."""

import bisect
import functools

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sklearn.datasets import load_svmlight_file
from support import KEY, data_file, rate_is_at_most

import jaxsketch as js
from jaxsketch.montecarlo import instances

pytestmark = pytest.mark.optimized

EPS, DELTA, TRIALS = 0.5, 0.01, 4000
N, D = 4096, 8


def cpusmall():
    A, b = load_svmlight_file(str(data_file("cpusmall.txt")))
    return A.toarray(), b


def housing():
    table = np.loadtxt(data_file("cal_housing.data"), delimiter=",")
    return table[:, :-1], table[:, -1]


def diamonds():
    table = pd.read_csv(data_file("diamonds.csv"))
    return np.float64(table[["carat", "depth", "table", "x", "y", "z"]].assign(one=1)), np.float64(
        table.price
    )


PROBLEMS = {
    "pairs": lambda: instances.groups(N, D, size=2),
    "fours": lambda: instances.groups(N, D, size=4),
    "eights": lambda: instances.groups(N, D, size=8),
    "strided pairs": lambda: instances.groups(N, D, size=2, stride=32),
    "strided fours": lambda: instances.groups(N, D, size=4, stride=1024),
    "count sketch trap": lambda: instances.count_sketch_trap(N, D, alpha=4),
    "heavy tails": lambda: instances.heavy_tailed(KEY, N, D),
    "cpusmall": cpusmall,
    "housing": housing,
    "diamonds": diamonds,
}


@functools.partial(jax.jit, static_argnames=("sketch", "m", "trials"))
def _run(A, b, ridge, sketch, m, trials):
    def trial(key):
        fit = js.sketched_lstsq(key, A, b, m=m, delta=DELTA, sketch=sketch, ridge=ridge)
        return fit.x, fit.error_bound, fit.prediction_bound(A[0]), fit.ok

    return jax.lax.map(trial, jax.random.split(KEY, trials), batch_size=100)


def simulate(A, b, sketch, m=None, ridge=0.0, trials=TRIALS):
    """For each key: the achieved eps, and the share of each bound that the error uses."""
    A, b, d = np.asarray(A), np.asarray(b), A.shape[1]
    m = m or js.linf_rows(d, EPS, DELTA, sketch=sketch)
    x, bound, prediction, ok = map(np.asarray, _run(A, b, ridge, sketch, m, trials))
    stacked = np.concatenate([A, np.sqrt(ridge) * np.eye(d)])
    exact = np.linalg.lstsq(stacked, np.concatenate([b, np.zeros(d)]))[0]
    error = np.where(ok[:, None], np.abs(x - exact), np.inf)
    unit = np.linalg.norm(A @ exact - b) / np.linalg.svd(A, compute_uv=False)[-1] / np.sqrt(d)
    used = np.where(ok, np.max(np.abs(x - exact) / bound, axis=1), np.inf)
    return error.max(axis=1) / unit, used, np.abs((x - exact) @ A[0]) / prediction


def assert_keeps_delta(achieved, used, predicted):
    assert rate_is_at_most(achieved > EPS, DELTA)
    assert rate_is_at_most(used > 1, DELTA)
    assert rate_is_at_most(predicted > 1, DELTA)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("sketch", [js.mixed_srht, js.srht])
def test_hadamard_families_keep_delta_with_tight_bounds(sketch, name):
    A, b = PROBLEMS[name]()
    achieved, used, predicted = simulate(A, b, sketch, trials=TRIALS if len(A) == N else 2000)
    assert_keeps_delta(achieved, used, predicted)
    if sketch is js.mixed_srht:
        assert np.median(used) > 1 / 3


@pytest.mark.parametrize("sketch", [js.gaussian, js.rademacher])
def test_independent_families_keep_delta(sketch):
    # These sketches pay for every row, so the problems are only just taller than m.
    for A, b in (instances.groups(32, 2, size=2), instances.heavy_tailed(KEY, 32, 2)):
        A, b = np.pad(A, ((0, 96), (0, 0))), np.pad(b, (0, 96))
        assert js.linf_rows(2, EPS, DELTA, sketch=sketch) < len(A)
        assert_keeps_delta(*simulate(A, b, sketch))


def test_plain_srht_fails_at_the_rows_that_suffice_for_the_default():
    achieved, _, _ = simulate(*PROBLEMS["pairs"](), js.srht, m=js.linf_rows(D, EPS, DELTA))
    assert not rate_is_at_most(achieved > EPS, DELTA)


@pytest.mark.parametrize("sketch", [js.mixed_srht, js.srht])
def test_bounds_hold_at_the_fewest_rows_marked_as_guaranteed(sketch):
    def guaranteed(m):
        return js.sketched_lstsq(KEY, np.eye(N, D), np.ones(N), m=m, sketch=sketch).guaranteed

    m = bisect.bisect_left(range(256), True, lo=D, key=guaranteed)
    for name in ("pairs", "fours", "count sketch trap", "heavy tails"):
        assert rate_is_at_most(simulate(*PROBLEMS[name](), sketch, m)[1] > 1, DELTA), name


@pytest.mark.parametrize("ridge", [1e2, 1e6])
def test_bounds_hold_with_a_ridge(ridge):
    A, b = PROBLEMS["heavy tails"]()
    _, used, predicted = simulate(A, b + 3 * A[:, 0], js.mixed_srht, ridge=ridge)
    assert rate_is_at_most(used > 1, DELTA) and rate_is_at_most(predicted > 1, DELTA)


@pytest.mark.parametrize("d", [1, 8, 256, 4096])
@pytest.mark.parametrize("eps", [0.1, 0.5, 1.0])
def test_row_counts(d, eps):
    count = js.linf_rows(d, eps, DELTA, sketch=js.gaussian)

    def union_bound(m):
        return 2 * d * scipy.stats.t.sf(eps * np.sqrt((m - d + 1) / d), m - d + 1)

    assert union_bound(count) <= DELTA < union_bound(count - 1)
    assert count < js.linf_rows(d, eps, DELTA) < js.linf_rows(d, eps, DELTA, sketch=js.srht)
    if d > 1 or eps <= 0.5:
        assert js.linf_rows(d, eps, DELTA) <= 1.5 * count


def test_paper_rows():
    assert js.paper_rows(100, 3, 0.5, 0.1) == np.ceil(12 * np.log(1000) ** 3)
