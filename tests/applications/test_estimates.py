"""Covariances, loss estimates, the pseudoinverse, thresholding and classification."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.datasets import load_digits
from sklearn.linear_model import Ridge
from support import KEY, assert_close, data_file, mean_is, normal, rate_is_at_most

import jaxsketch as js
from jaxsketch.montecarlo.instances import groups

N, D, M, DELTA = 257, 4, 24, 0.1
KEYS = jax.random.split(KEY, 1000)
ESTIMATORS = {
    "covariance": (js.sketched_covariance, lambda A: A.conj().T @ A),
    "inverse": (js.sketched_inverse_covariance, lambda A: np.linalg.pinv(A.conj().T @ A)),
    "pinv": (js.sketched_pinv, np.linalg.pinv),
}


def design(dtype=np.float64):
    """Correlated columns of unequal norms, and one row of high leverage."""
    A = (normal((N, D), dtype) + normal((N, 1), dtype, 1)) * np.arange(1, D + 1, dtype=dtype)
    A[7] *= 10
    return A


def over_keys(function, keys=KEYS):
    return jax.jit(jax.vmap(function))(keys)


def test_estimates_equal_their_definitions_for_complex_data(strict):
    A = design(np.complex128)
    S = np.asarray(js.mixed_srht(KEY, M, N).todense())
    gram = (S @ A).conj().T @ (S @ A)
    assert_close(js.sketched_covariance(KEY, A, m=M).value, gram)
    inverse = js.sketched_inverse_covariance(KEY, A, m=M)
    assert_close(inverse.value, np.linalg.inv(gram) * (M - D - 1) / M)
    assert not inverse.guaranteed
    block = js.sketched_pinv(KEY, A, rows=[2, -1], columns=[7, -N, 256], m=M)
    assert_close(block.value, (np.linalg.pinv(S @ A) @ S)[np.ix_([2, 3], [7, 0, 256])])


def test_gaussian_estimates_are_unbiased_and_keep_their_bounds():
    A = design()
    estimates = over_keys(
        lambda key: {
            name: estimator(key, A, m=M, delta=DELTA, sketch=js.gaussian)
            for name, (estimator, _) in ESTIMATORS.items()
        }
    )
    for name, estimate in estimates.items():
        exact, value = ESTIMATORS[name][1](A), np.asarray(estimate.value)
        ratios = (np.abs(value - exact) / np.asarray(estimate.error_bound)).max(axis=(1, 2))
        assert estimate.guaranteed and estimate.ok.all() and mean_is(value, exact)
        assert rate_is_at_most(ratios > 1, DELTA) and ratios.max() > 0.3
    uncorrected = np.linalg.inv(estimates["covariance"].value)
    assert not mean_is(uncorrected, ESTIMATORS["inverse"][1](A))


def test_pseudoinverse_keeps_the_additive_bound_on_a_hard_instance():
    n, eps = 2048, 0.8
    A = np.asarray(groups(n, D)[0])
    columns, exact = np.arange(2 * D + 2), np.linalg.pinv(A)
    estimate = over_keys(
        lambda key: js.sketched_pinv(key, A, columns=columns, eps=eps, delta=DELTA), KEYS[:400]
    )
    errors = np.abs(estimate.value - exact[:, columns])
    assert estimate.guaranteed and errors.max() > 0.01
    assert rate_is_at_most(errors.max(axis=(1, 2)) > eps / D**0.5 * np.linalg.norm(exact, 2), DELTA)
    assert rate_is_at_most((errors > estimate.error_bound).any(axis=(1, 2)), DELTA)


def test_pseudoinverse_indices():
    A = design()
    entry = functools.partial(js.sketched_pinv, KEY, scipy.sparse.csc_array(A), m=M)
    assert_close(entry(rows=1, columns=-2).value, js.sketched_pinv(KEY, A, m=M).value[1, -2])
    for row, column in [(D, 0), (-D - 1, 0), (0, N), (0, -N - 1), (0, 2**32)]:
        assert entry(rows=row, columns=column).status == js.Status.NON_FINITE


@pytest.mark.parametrize("name", ESTIMATORS)
def test_hard_inputs_in_float32(name):
    estimator, exact = ESTIMATORS[name]
    with jax.enable_x64(False):
        estimate = functools.partial(estimator, KEY, m=128)
        A = design()
        for hard in (A * [1, 1e6, 1, 1], A[:, [0, 1, 2, 0]], A * [1, 0, 1, 1], 0 * A, A * 1e15):
            result, truth = estimate(hard.astype(np.float32)), exact(hard)
            assert result.ok and result.value.dtype == np.float32
            assert np.all(np.abs(result.value - truth) <= result.error_bound + 1e-14 * truth.max())
        times = np.c_[np.ones(N), 1.7e9 + np.linspace(0, 3600, N), A[:, :2]]
        assert estimate(times.astype(np.float32)).ok == (name == "covariance")
        assert estimate(A * 1e20).ok == (name != "covariance")
        assert estimate(A * 1e-22).ok == (name != "inverse")
        A[5, 2] = np.nan
        result = estimate(A)
        assert result.status == js.Status.NON_FINITE and np.isinf(result.error_bound).all()


@pytest.mark.slow
def test_a_wide_matrix_needs_no_sketch():
    A = normal((3, 7))
    for estimator, exact in ESTIMATORS.values():
        result = estimator(KEY, A, m=3)
        assert_close(result.value, exact(A))
        assert result.guaranteed and result.error_bound.max() < 1e-12


def test_covariance_of_entries_whose_squares_underflow():
    A = np.float32(1e-20 * np.random.default_rng(0).normal(size=(1025, 4)))
    value = js.sketched_covariance(KEY, A, m=len(A)).value
    np.testing.assert_allclose(np.diag(value), np.sum(np.float64(A) ** 2, axis=0), rtol=1e-5)


def test_a_sketch_that_misses_a_column_is_reported():
    A = design() * (np.arange(D) > 0)
    A[-1, 0] = 1
    result = js.sketched_inverse_covariance(KEY, A, m=M, sketch=lambda key, m, A: np.eye(m, N))
    assert result.status == js.Status.RANK_LOST


@pytest.mark.slow
def test_gradients_at_orthonormal_columns_equal_finite_differences():
    Q, direction = np.linalg.qr(design())[0], normal((N, D), seed=2) / 16

    @jax.jit
    def reading(t):
        values = [
            estimator(KEY, Q + t * direction, m=M).value for estimator, _ in ESTIMATORS.values()
        ]
        return jnp.stack([jnp.sin(value).sum() for value in values])

    difference = (reading(1e-5) - reading(-1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jacrev(reading)(0.0), difference, rtol=1e-6)


def test_leave_one_out_loss_equals_refitting_without_each_row(strict):
    A, B = design(), normal((N, 2), seed=2)
    S = js.mixed_srht(KEY, M, N)
    X, Y = np.asarray(S @ A), np.asarray(S @ B)
    refits = [np.linalg.lstsq(np.delete(X, i, 0), np.delete(Y, i, 0))[0] for i in range(M)]
    expected = sum((X[i] @ x - Y[i]) ** 2 for i, x in enumerate(refits))
    assert_close(js.leave_one_out_loss(js.sketch_and_solve(S, A, B)), expected, 1e4)
    assert np.isnan(js.leave_one_out_loss(js.sketch_and_solve(S, A * np.nan, B))).all()


def test_loss_prediction_and_estimate_have_the_exact_gaussian_means():
    A, b = design(), normal(N, seed=2)
    best = np.linalg.lstsq(A, b)[1][0]

    def trial(key):
        fit = js.sketched_lstsq(key, A, b, m=M, sketch=js.gaussian)
        return jnp.sum((A @ fit.x - b) ** 2) / best, js.leave_one_out_loss(fit) / best

    losses, estimates = over_keys(trial)
    assert mean_is(losses, 1 + js.predicted_excess_loss(D, M))
    assert mean_is(estimates, 1 + js.predicted_excess_loss(D, M - 1))
    assert not mean_is(losses, 1 + D / M)


def test_thresholding_gains_the_root_of_k_over_d():
    n, d, k = 2048, 128, 2
    basis = np.linalg.qr(normal((n, d + 1)))[0]
    exact = np.where(np.isin(np.arange(d), [5, 90]), -1.0, 0)
    A, b = basis[:, :d], basis[:, :d] @ exact + basis[:, d]

    def trial(key):
        fit = js.sketched_lstsq(key, A, b, m=512)
        return fit.x, js.top_k(fit, k)

    x, kept = jax.lax.map(trial, KEYS[:60])
    errors = np.asarray(kept.value) - exact
    assert np.all((kept.value != 0) == (exact != 0)) and np.all(np.abs(errors) <= kept.error_bound)
    assert mean_is(np.sum(errors**2, axis=1) / np.sum((x - exact) ** 2, axis=1), k / d)


def test_thresholding_keeps_the_reason_for_a_failure():
    fit = js.sketched_lstsq(KEY, np.eye(3), np.ones(3), weights=-np.ones(3))
    assert js.top_k(fit, 1).status == js.Status.NEGATIVE_WEIGHT


def check_certain_labels(train, labels, test, m, keys):
    """The share of labels that are certain, after checking them against scikit-learn's model."""
    classes = labels.max() + 1
    exact = Ridge(1.0, fit_intercept=False).fit(train, np.eye(classes)[labels]).predict(test)
    result = jax.jit(
        lambda keys, train, test: jax.lax.map(
            lambda key: js.classify(
                js.sketched_classifier(key, train, labels, classes, m=m, ridge=1.0), test
            ),
            keys,
        )
    )(keys, train, test)
    differs, certain = np.asarray(result.labels) != exact.argmax(1), np.asarray(result.certain)
    assert rate_is_at_most((np.abs(result.scores - exact) > result.error_bound).any((1, 2)), 0.01)
    assert differs.any() and not (differs & certain).any()
    return certain.mean()


def test_certain_labels_match_the_exact_model_on_digits():
    images, labels = load_digits(return_X_y=True)
    assert check_certain_labels(images[:1500], labels[:1500], images[1500:], 1200, KEYS[:8]) > 0.1


@pytest.mark.slow
def test_certain_labels_match_the_exact_model_on_diamonds():
    frame = pd.read_csv(data_file("diamonds.csv"))
    features = frame[["carat", "depth", "table", "price", "x", "y", "z"]].to_numpy()
    features = (features - features.mean(0)) / features.std(0)
    A, labels = np.c_[features, np.ones(len(frame))], pd.factorize(frame["cut"])[0]
    assert check_certain_labels(A, labels, A[::50], 8000, KEYS[:8]) > 0.4


def test_bad_labels_and_examples_are_never_certain(strict):
    A = design()
    labels = A[:, :2].argmax(1)
    fit = js.sketched_classifier(KEY, A, labels, 2, m=M)
    result = js.classify(fit, [[np.nan, 0, 0, 0], [0, 0, 0, 0]])
    assert result.labels[0] == -1 and not result.certain.any()
    for bad in (2, -1, 0.5):
        stray = np.where(np.arange(N) == 9, bad, labels)
        with pytest.warns(UserWarning, match=f"from 0 to 1, got {bad}"):
            fit = js.sketched_classifier(KEY, A, stray, 2, m=M)
        assert fit.status == js.Status.NON_FINITE and not js.classify(fit, A[:2]).certain.any()
        assert js.sketched_classifier(KEY, A, stray, 2, m=M, weights=np.arange(N) != 9).ok


@pytest.mark.filterwarnings("error::UserWarning")
def test_classify_matches_the_columns_of_a_frame_by_name():
    A = design()
    frame, labels = pd.DataFrame(A, columns=list("abcd")), A[:, :2].argmax(1)
    fit = js.sketched_classifier(KEY, frame, pd.Series(labels, dtype="category"), 2, m=M)
    state = js.streaming.update(
        js.streaming.init(KEY, N, D, m=M, targets=2), frame, np.eye(2)[labels]
    )
    journeys = fit, jax.jit(lambda fit: fit)(fit), pickle.loads(pickle.dumps(fit))
    for kept in (*journeys, js.streaming.solve(state)):
        assert_close(js.classify(kept, frame[list("dabc")]).scores, A @ fit.x)
    assert_close(js.classify(fit, frame[list("dabc")].iloc[3]).scores, A[3] @ fit.x)
    with pytest.warns(UserWarning, match="'e' in the place of 'b'"):
        assert_close(js.classify(fit, frame.rename(columns={"b": "e"})).scores, A @ fit.x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: js.sketched_covariance(KEY, A[:0], m=M), "at least one row"),
        (lambda A: js.sketched_covariance(0, A, m=M), "jax.random.key"),
        (lambda A: js.sketched_inverse_covariance(KEY, A, m=D + 1), r"d \+ 2"),
        (lambda A: js.sketched_pinv(KEY, A, rows=[0.5]), "integer"),
        (lambda A: js.sketched_pinv(KEY, A, m=D - 1), "at least as many rows"),
        (lambda A: js.predicted_excess_loss(D, D + 1), "at least 6"),
        (lambda A: js.leave_one_out_loss(A), "Solution"),
        (lambda A: js.top_k(A[0], 1), "Solution"),
        (lambda A: js.sketched_classifier(KEY, A * 1j, A[:, 0] > 0, 2), "real"),
        (lambda A: js.sketched_classifier(KEY, A, A[0], 2), "one entry a row"),
        (lambda A: js.sketched_classifier(KEY, A, np.sign(A[:, 0]), 2), "labels.*got -1.*unique"),
        (lambda A: js.sketched_classifier(KEY, A, 1 + np.arange(N) % 3, 3), "labels.*got 3"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(design())
