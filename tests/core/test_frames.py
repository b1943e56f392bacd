"""Data frames: types for each column, missing entries, codes, and labels for the rows."""

import functools
import tracemalloc
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from support import KEY, assert_close, needs_native, normal

import jaxsketch as js

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N = 400
A = np.c_[normal(N), np.arange(N) % 7, np.arange(N) % 2]
b = normal(N, seed=1)
FRAME, X = pd.DataFrame(A, columns=["size", "zip", "flag"]), np.linalg.lstsq(A, b)[0]


def streamed(key, A, b, weights=None):
    state = js.streaming.init(key, N, 3, m=N)
    return js.streaming.solve(js.streaming.update(state, A, b, weights=weights))


def consumed(key, A, b, weights=None):
    state, source = js.streaming.init(key, N, 3, m=N), (A, b, weights)
    return js.streaming.solve(js.streaming.consume(state, source, progress=False))


SOLVERS = [js.lstsq, functools.partial(js.sketched_lstsq, m=N), streamed, consumed]


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize(
    "types",
    [
        {"zip": "int8", "flag": bool},
        {"size": "Float64", "zip": "UInt16", "flag": "boolean"},
        {"zip": object, "flag": pd.SparseDtype(float, 0)},
    ],
    ids=str,
)
def test_columns_of_any_numeric_types(solve, types):
    assert_close(solve(KEY, FRAME.astype(types), pd.Series(b)).x, X)


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("kind", [str, object, "category"])
def test_a_column_of_codes_keeps_its_result_and_is_named(solve, kind):
    codes = FRAME["zip"].astype(int)
    codes = (codes if kind == "category" else codes.astype(str)).astype(kind)
    with pytest.warns(UserWarning, match="Column 'zip' of A.*get_dummies") as caught:
        assert_close(solve(KEY, FRAME.assign(zip=codes), b).x, X)
    assert [warning.filename for warning in caught] == [__file__]


def test_text_in_a_series_or_an_array_of_objects_is_named():
    with pytest.warns(UserWarning, match=r"b \(the series 'zip'\) holds text"):
        js.lstsq(KEY, A, FRAME["zip"].astype(str))
    with pytest.warns(UserWarning, match="Column 1 of A holds text"):
        assert_close(js.lstsq(KEY, FRAME.astype({"zip": str}).to_numpy(), b).x, X)


@pytest.mark.parametrize("dtype", ["datetime64[s]", "timedelta64[s]"])
def test_a_column_of_times_is_refused_by_name(dtype):
    with pytest.raises(TypeError, match="column 'zip' has dtype"):
        js.lstsq(KEY, FRAME.assign(zip=np.arange(N).astype(dtype)), b)


@pytest.mark.parametrize("dtype", ["Float64", "Int64", "boolean", object])
def test_a_missing_entry_is_a_nan(dtype):
    column = FRAME["flag"].astype(dtype)
    column[3] = pd.NA
    holed, weights = FRAME.assign(flag=column), np.arange(N) != 3
    for arguments in (holed, b), (holed.to_numpy().tolist(), b), (A, column), (A, column.array):
        assert js.lstsq(KEY, *arguments).status == js.Status.NON_FINITE
    fit = js.lstsq(KEY, holed, b, weights=weights)
    assert fit.ok
    assert_close(fit.x, np.linalg.lstsq(A[weights], b[weights])[0])


@pytest.mark.parametrize("solve", SOLVERS)
def test_index_labels_in_another_order_keep_the_result_and_warn(solve):
    backwards = np.arange(N)[::-1]
    with pytest.warns(UserWarning, match=r"index labels of b.*b\.loc\[A\.index\]"):
        assert_close(solve(KEY, FRAME, pd.Series(b, backwards)).x, X)
    with pytest.warns(UserWarning, match="index labels of weights.*those of b"):
        solve(KEY, A, pd.Series(b), weights=pd.Series(1.0, backwards))
    # The same labels, and labels that suggest no other pairing, are fine.
    solve(KEY, FRAME.set_axis(backwards), pd.Series(b, backwards))
    solve(KEY, FRAME.set_axis(pd.date_range("2000", periods=N)), pd.Series(b))


def test_other_functions_check_index_labels_too():
    backwards = pd.Series(A[:, 2], np.arange(N)[::-1])
    for call in (
        lambda: js.preconditioner(KEY, FRAME, weights=backwards),
        lambda: js.sketched_classifier(KEY, FRAME, backwards, 2),
        lambda: js.sketched_lasso(KEY, FRAME, backwards, m=0, penalty=1.0),
    ):
        with warnings.catch_warnings(), pytest.raises(UserWarning, match="index labels"):
            call()


@needs_native
def test_a_frame_of_separate_columns_is_not_copied():
    n, d = 2**17, 32
    frame = pd.DataFrame(normal((n, d))).astype({0: "float32", 5: "Float64"})
    frame[7] = np.arange(n) % 3
    target = frame.to_numpy(float) @ np.arange(d)
    tracemalloc.start()
    try:
        fit = jax.block_until_ready(js.lstsq(KEY, frame, target))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_close(fit.x, np.arange(d))
    assert peak < n * d * 8 / 2
