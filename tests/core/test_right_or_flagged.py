"""On messy data, every solver is right within its bound or says that it is not `ok`."""

import functools

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import optax
import pytest
from messy_data import D, N, case, exactly
from support import needs_native

import jaxsketch as js

M, DELTA = 200, 1e-6


def check_fit(c, fit):
    """Returns `ok`, after checking what that promises."""
    if not fit.ok:
        return False
    x = np.asarray(fit.x, float)
    if fit.rank == c.rank:
        assert np.all(np.abs(x - c.x.astype(float)) <= np.asarray(fit.error_bound))
    else:
        # A direction at rounding level may be dropped, if it explains b no better than chance.
        chance = 1 + 100 / (N if fit.exact else M) * (1 if c.weights is None else 30)
        assert fit.rank < c.rank
        assert c.objective(x) <= chance * c.objective(c.x) + 400 * c.rounding_loss(x)
    return True


def lstsq(key, c, **options):
    return check_fit(c, js.lstsq(key, c.given, c.b, weights=c.weights, **options))


def sketched_lstsq(key, c):
    return check_fit(c, js.sketched_lstsq(key, c.given, c.b, weights=c.weights, m=M, delta=DELTA))


def preconditioner(key, c):
    return check_fit(c, js.preconditioner(key, c.given, weights=c.weights, m=M).solve(c.b))


def stream(key, c):
    dtype = np.float32 if c.A.dtype == np.float32 else float
    state = js.streaming.init(key, 2**40, D, m=M, delta=DELTA, dtype=dtype)
    for rows in slice(3), slice(3, 250), slice(250, N):
        weights = None if c.weights is None else c.weights[rows]
        state = js.streaming.update(state, c.given[rows], c.b[rows], weights=weights)
    return check_fit(c, js.streaming.solve(state))


def classifier(key, c):
    labels = c.b > np.median(c.b)
    fit = js.sketched_classifier(key, c.given, labels, 2, m=M, delta=DELTA, weights=c.weights)
    exact = type(c)(c.A, labels.astype(float), c.weights, c.container, c.x64)
    if fit.ok and fit.rank == c.rank:
        result = js.classify(fit, c.given[:20])
        scores = (exactly(c.A[:20]) @ exact.x).astype(float)
        assert np.all(np.abs(np.asarray(result.scores)[:, 1] - scores) <= result.error_bound[:, 1])
    return bool(fit.ok)


def check_estimate(estimate, exact):
    if estimate.ok:
        error = np.abs(np.asarray(estimate.value, float) - exact.astype(float))
        assert np.all(error <= np.asarray(estimate.error_bound) + 1e-300)
    return bool(estimate.ok)


def covariance(key, c):
    return check_estimate(js.sketched_covariance(key, c.given, m=M, delta=DELTA), c.moments[:D, :D])


def is_resolved(c):
    """Whether no direction of A lies between zero and the rounding of its own entries."""
    A = c.A.astype(float)
    values = np.linalg.svdvals(A / np.maximum(np.linalg.norm(A, axis=0), 1e-300))
    return values[c.rank - 1] > 4 * np.finfo(np.result_type(c.A.dtype, np.float32)).eps


def inverse_covariance(key, c):
    estimate = js.sketched_inverse_covariance(key, c.given, m=M, delta=DELTA)
    return is_resolved(c) and check_estimate(estimate, c.inverse)


def pinv(key, c):
    estimate = js.sketched_pinv(key, c.given, columns=np.arange(5), m=M, delta=DELTA)
    return is_resolved(c) and check_estimate(estimate, c.inverse @ exactly(c.A[:5].T))


def leverage_scores(key, c):
    scores, rows = js.approximate_leverage_scores(key, c.given), exactly(c.A[:10])
    exact = ((rows @ c.inverse) * rows).sum(axis=1).astype(float)
    if not is_resolved(c) or np.isnan(scores).all():
        return False
    assert np.all((scores[:10] <= 4 * exact + 1e-6) & (exact <= 4 * scores[:10] + 1e-6))
    return True


def randomized_svd(key, c):
    U, s, Vh = (np.asarray(x, float) for x in js.randomized_svd(key, c.given, 2))
    A = c.A.astype(float)
    values = np.linalg.svdvals(A)
    np.testing.assert_allclose(s, values[:2], rtol=0, atol=100 * c.eps * values[0])
    assert np.linalg.norm(A - U * s @ Vh, 2) <= values[2] + 100 * c.eps * values[0]
    return True


def check_objective(c, fit, penalty, signs):
    if fit.ok:
        # Where the minimum is zero, a loss within one epsilon of ‖b‖² counts as reaching it.
        floor = 0 if penalty else 8 * c.eps * c.moments[D, D] + 16 * c.rounding_loss(fit.x)
        assert c.objective(fit.x, penalty) <= 1.002 * c.minimum(penalty, signs) + floor
    return bool(fit.ok)


REFINED = {"m": M, "refine": True, "max_sketches": 30, "max_iterations": 2000}


def lasso(key, c):
    pull = np.abs(c.moments[:D, D].astype(float))
    penalty = float(np.float32(np.sort(pull)[1] * 0.1 ** int(jax.random.key_data(key)[1] % 8)))
    return check_objective(
        c,
        js.sketched_lasso(key, c.given, c.b, penalty=penalty, weights=c.weights, **REFINED),
        penalty,
        (-1, 0, 1),
    )


def constrained(key, c):
    projection = optax.projections.projection_non_negative
    fit = js.sketched_constrained_lstsq(key, c.given, c.b, projection, weights=c.weights, **REFINED)
    assert not (fit.x < 0).any()
    return check_objective(c, fit, 0, (0, 1))


WEIGHTED = {
    "lstsq": lstsq,
    "lstsq with a sketch": functools.partial(lstsq, m=M),
    **{
        f.__name__: f
        for f in (sketched_lstsq, preconditioner, stream, classifier, lasso, constrained)
    },
}
PLAIN = {
    f.__name__: f for f in (covariance, inverse_covariance, pinv, leverage_scores, randomized_svd)
}
# These compile for each type and mode, so the quick run gives them one.
COMPILED = ("lasso", "constrained", "pinv")


def run(name, seed, **options):
    c = case(seed, **{"weighted": name in WEIGHTED} | options)
    with jax.enable_x64(c.x64):
        return (WEIGHTED | PLAIN)[name](jax.random.key(seed), c)


@needs_native
@pytest.mark.parametrize("name", [name for name in WEIGHTED | PLAIN if name not in COMPILED])
def test_solvers_that_compile_nothing(name):
    check_many(name, 20)


@pytest.mark.parametrize(
    "name", ["lasso", *(pytest.param(n, marks=pytest.mark.slow) for n in COMPILED[1:])]
)
def test_compiled_solvers(name):
    check_many(name, 10, x64=False, dtype="f4", weighted=False)


@pytest.mark.parametrize("seed", [311, 312, 484])
@pytest.mark.parametrize("name", ["lstsq", "sketched_lstsq"])
def test_a_dropped_direction_that_lies_mostly_in_the_range_is_flagged(name, seed):
    assert not run(name, seed)


def check_many(name, count, **options):
    verdicts = []

    @hypothesis.settings(max_examples=count)
    @hypothesis.given(st.integers(0, 2**31 - 1))
    def check(seed):
        verdicts.append(run(name, seed, **options))

    check()
    # Flagging everything would keep the property too.
    assert np.mean(verdicts) >= 0.4
