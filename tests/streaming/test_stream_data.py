"""Streams of data as users have it: in frames, offset, tiny, and in float64 without 64-bit mode."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from quick import quick_jit
from support import KEY, assert_close, normal

import jaxsketch as js
from jaxsketch.streaming import consume, init, load, merge, save, solve, update

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N, M = 3000, 80
A, b = normal((N, 3)), normal(N, seed=1)
FRAME = pd.DataFrame(A, columns=["x", "y", "z"])
TIMES = np.c_[np.ones(N), 1.7e9 + np.linspace(0, 3600, N), A[:, 0]]
RAMP = 10 + (TIMES[:, 1] - 1.7e9) / 720


@pytest.fixture
def default_mode():
    with jax.enable_x64(False):
        yield


def empty(**options):
    return init(KEY, 2**40, 3, m=M, **options)


def feed(A, b, size=1000, weights=None, state=None):
    state = state or empty()
    for first in range(0, N, size):
        rows = slice(first, first + size)
        state = update(state, A[rows], b[rows], weights=None if weights is None else weights[rows])
    return state


def saved_and_loaded(state, folder):
    save(folder / "stream", state)
    return load(folder / "stream")


JOURNEYS = {
    "jit": lambda state, _: quick_jit(lambda state: state)(state),
    "pickle": lambda state, _: pickle.loads(pickle.dumps(state)),
    "file": saved_and_loaded,
    "merge": lambda state, _: merge(empty(), state),
}


@pytest.mark.parametrize("journey", JOURNEYS)
def test_columns_are_matched_by_name(journey, tmp_path):
    state = JOURNEYS[journey](update(empty(), FRAME[:1000], b[:1000]), tmp_path)
    state = update(state, FRAME[1000:][["z", "x", "y"]], b[1000:])
    assert_close(state.SA, feed(A, b).SA)


def test_consume_and_merge_match_columns_and_targets_by_name():
    first = FRAME[:1000], FRAME[:1000][["x", "y"]]
    rest = FRAME[1000:][["z", "x", "y"]], FRAME[1000:][["y", "x"]]
    start, expected = empty(targets=2), feed(A, A[:, :2], state=empty(targets=2))
    for state in (
        consume(start, [first, rest], progress=False),
        consume(consume(start, first, progress=False), rest, progress=False),
        merge(update(start, *first), update(start, *rest, start=1000)),
    ):
        assert_close(state.SA, expected.SA)
        assert_close(state.Sb, expected.Sb)


def test_other_names_are_taken_by_position_with_a_warning():
    state = update(empty(), FRAME[:1000], b[:1000])
    with pytest.warns(UserWarning, match="'w' in the place of 'y'"):
        state = update(state, FRAME[1000:].rename(columns={"y": "w"}), b[1000:])
    assert_close(state.SA, feed(A, b).SA)


@pytest.mark.parametrize(
    "make",
    [
        lambda _: feed(TIMES, RAMP),
        lambda _: feed(TIMES, RAMP, size=10),
        lambda _: feed(scipy.sparse.csr_array(TIMES), RAMP),
        lambda _: feed(TIMES, RAMP, state=empty(sketch=js.rademacher)),
        lambda _: consume(empty(), [(pd.DataFrame(TIMES).astype({0: int}), RAMP)], progress=False),
        lambda _: merge(feed(TIMES, RAMP), update(empty(), TIMES, RAMP, start=N)),
        lambda folder: saved_and_loaded(feed(TIMES, RAMP), folder),
    ],
)
def test_timestamps_in_float64_are_right(make, default_mode, tmp_path):
    fit = solve(make(tmp_path))
    assert fit.ok and fit.rank == 3 and fit.x.dtype == np.float32
    expected = np.array([10 - 1.7e9 / 720, 1 / 720, 0])
    assert np.all(np.abs(np.asarray(fit.x) - expected) <= fit.error_bound)
    assert fit.error_bound[1] < 1e-6 / 720


def test_timestamps_in_float32_are_flagged_also_after_one_block(default_mode, tmp_path):
    narrow = TIMES.astype(np.float32)
    for state in feed(narrow, RAMP), update(feed(TIMES, RAMP), narrow[:1], RAMP[:1]):
        assert not solve(saved_and_loaded(state, tmp_path)).ok


@pytest.mark.parametrize("seconds", [300, 1000])
def test_float32_timestamps_that_barely_differ_are_flagged(seconds, default_mode, tmp_path):
    narrow = np.c_[np.ones(N), 1.7e9 + np.linspace(0, seconds, N), A[:, 0]].astype(np.float32)
    fit = solve(saved_and_loaded(feed(narrow, RAMP + b / 10), tmp_path))
    assert fit.status == js.Status.ILL_CONDITIONED and np.isinf(fit.error_bound).all()


def test_a_column_derived_in_float32_is_still_dependent(default_mode):
    narrow = A.astype(np.float32)
    narrow[:, 2] = narrow[:, 0] / 3 + narrow[:, 1]
    for target in b, narrow @ np.float32([1, 2, 3]):
        fit = solve(feed(narrow, target))
        assert fit.ok and fit.rank == 2


@pytest.mark.slow
def test_rounding_in_a_long_stream_does_not_pass_for_a_direction(default_mode):
    dependent = np.c_[A[:, :2], A[:, 0] + A[:, 1]]
    fit, S = solve(feed(dependent, b, size=3)), js.mixed_srht(KEY, M, N)
    assert fit.ok and fit.rank == 2
    assert_close(fit.x, np.linalg.lstsq(np.asarray(S @ dependent), np.asarray(S @ b), 1e-5)[0])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tiny_weights_are_right(dtype, default_mode):
    fit = solve(feed(A.astype(dtype), b, weights=np.full(N, 1e-50)))
    assert fit.ok
    assert_close(fit.x, solve(feed(A, b)).x)


@pytest.mark.parametrize(
    "arguments",
    [(A * 1e-50, b * 1e-50), (A * [1, 1e-50, 1], b), (A, b, 1000, np.full(N, 1e-100))],
)
def test_data_that_float32_cannot_hold_is_flagged(arguments, default_mode, tmp_path):
    assert not solve(saved_and_loaded(feed(*arguments), tmp_path)).ok


def test_a_tiny_block_beside_ordinary_ones_is_harmless(default_mode):
    assert solve(feed(A, b, state=update(empty(), A * 1e-50, b * 1e-50))).ok


def test_tiny_host_data_under_jit_is_flagged(default_mode):
    with pytest.warns(UserWarning, match="too small for float32"):
        state = quick_jit(lambda state: update(state, A[:9] * 1e-50, b[:9] * 1e-50))(empty())
    assert not solve(state).ok


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("dependent", [False, True])
def test_nan_in_a_row_of_weight_zero_is_left_out(convert, dependent):
    clean, weights = A[:, [0, 1, 1]] if dependent else A, np.arange(N) % 100 > 0
    holed = np.where(weights[:, None], clean, np.nan)
    fit = solve(feed(convert(holed), np.where(weights, b, np.inf), weights=weights))
    assert fit.ok
    assert_close(fit.x, solve(feed(clean * weights[:, None], b * weights)).x)
