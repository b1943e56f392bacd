"""Every hard problem against every function, in each form that a matrix can take.

All problems have one shape, so a function is compiled once for each form. The precision is single,
where scaling does the most harm, and where NumPy's double precision can be the referee.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hard_functions import (
    FUNCTIONS,
    assert_within,
    given_family,
    judge_deviations,
    judge_minimiser,
    judge_solution,
    streamed,
)
from hard_problems import Case, D, M, cases, spoiled
from jax.experimental.sparse import BCOO
from quick import quick_jit
from support import KEY, normal

import jaxsketch as js
from jaxsketch import montecarlo as mc

pytestmark = pytest.mark.optimized


@pytest.fixture(autouse=True)
def _x64():
    with jax.enable_x64(False):
        yield


def untidy(A):
    """A as a sparse matrix with each entry in two halves, shuffled among some padding."""
    n, d = A.shape
    places = np.indices(A.shape).reshape(2, -1).T
    places = np.concatenate([places, places, [[n, d], [n, 0], [0, d]]]).astype(np.int32)
    values = np.concatenate([A.ravel() / 2, A.ravel() / 2, np.ones(3, A.dtype)])
    order = np.random.default_rng(0).permutation(len(values))
    return BCOO((jnp.asarray(values[order]), jnp.asarray(places[order])), shape=A.shape)


FORMS = {
    "real": (np.float32, np.asarray),
    "complex": (np.complex64, np.asarray),
    "sparse": (np.float32, untidy),
    # It has the range of float32, so the same problems fit. Its results must be float32's.
    "bfloat16": (jnp.bfloat16, np.asarray),
}
RUNS = [
    pytest.param(name, form, marks=[] if form == "real" else [pytest.mark.slow])
    for form in FORMS
    for name, function in FUNCTIONS.items()
    if form not in function.refuses
]


def judge_all(call, judge, problems):
    """Reports all the problems that fail, and not only the first."""
    failures = []
    for name, case in problems.items():
        try:
            judge(jax.device_get(call(*case.given)), case)
        except AssertionError as error:
            error.add_note(f"The problem is {name!r}.")
            failures.append(error)
    if failures:
        raise ExceptionGroup("wrong results", failures)


@pytest.mark.parametrize(("name", "form"), RUNS)
def test_hard_values(name, form):
    function, (dtype, convert) = FUNCTIONS[name], FORMS[form]
    compiled = quick_jit(function.call)
    judge_all(lambda A, b: compiled(convert(A), b), function.judge, cases(dtype))
    for (where, what), (A, b) in spoiled(dtype).items():
        if where in function.reads:
            assert function.objects(compiled(convert(A), b)), f"{what} in {where} went unnoticed"


ON_HOST = [
    *("sketched_lstsq", "sketched_lstsq without a sketch", "sketched_lstsq with weights"),
    *("lstsq", "lstsq with weights", "sketch_and_solve", "preconditioner", "randomized_svd"),
    *("leverage_scores", "approximate_leverage_scores", "mixed_srht", "sparse_sign"),
]


@pytest.mark.parametrize("form", ["real", "complex", "bfloat16"])
@pytest.mark.parametrize("name", ON_HOST)
def test_hard_values_without_jit(name, form):
    function, dtype = FUNCTIONS[name], FORMS[form][0]
    judge_all(lambda A, b: function.call(np.asfortranarray(A), b), function.judge, cases(dtype))
    for (where, what), (A, b) in spoiled(dtype).items():
        if where in function.reads:
            assert function.objects(function.call(A, b)), f"{what} in {where} went unnoticed"


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve",
    [functools.partial(js.sketched_lstsq, KEY, m=M), functools.partial(js.lstsq, KEY), streamed],
)
def test_hard_values_with_a_ridge(solve):
    compiled = quick_jit(solve)
    for name, case in cases(np.float32).items():
        for ridge in np.clip(np.array([1e-4, 1]) * case.norms.max() ** 2, 1e-36, 1e38):
            fit = compiled(*case.given, ridge=np.float32(ridge))
            rows = np.vstack([case.A, np.float32(ridge) ** 0.5 * np.eye(D)])
            padded = Case((rows, np.append(case.b, np.zeros(D))), D)
            assert fit.ok and fit.rank == D, name
            assert_within(fit.x, padded.x, fit.error_bound + 1e-37)


def test_consume_on_hard_values():
    def consumed(A, b):
        blocks = zip(np.split(A, [1, 700]), np.split(b, [1, 700]), strict=True)
        state = js.streaming.init(KEY, 2**20, D, m=M)
        return js.streaming.solve(js.streaming.consume(state, blocks))

    judge_all(consumed, judge_solution, cases(np.float32))
    for A, b in spoiled(np.float32).values():
        assert consumed(A, b).status == js.Status.NON_FINITE


@pytest.mark.slow
def test_sweeps_and_their_plots_on_hard_values():
    def swept(A, b):
        measures = "linf", "l2", "excess_loss"
        tables = [mc.sweep(KEY, A, b, M, 1, sketch=given_family, measure=x) for x in measures]
        left, right = pytest.importorskip("matplotlib.figure").Figure().subplots(1, 2)
        mc.plot_failure(tables[0], ax=left)
        mc.plot_deviations(tables[0]["mean"], m=M, d=D, ax=right)
        assert np.isfinite([left.axis(), right.axis()]).all()
        return np.concatenate([table["mean"] for table in tables])

    judge_all(swept, judge_deviations, cases(np.float32))
    for A, b in spoiled(np.float32).values():
        with pytest.raises(ValueError, match="NaN or Inf"):
            swept(A, b)


@pytest.mark.slow
def test_smallest_m_on_hard_values():
    def search(A, b):
        options = {"sketch": js.gaussian, "measure": "excess_loss", "rtol": 0.6, "num_trials": 200}
        return mc.smallest_m(KEY, A, b, eps=0.25, delta=0.1, **options)

    def judge(found, case):
        if case.residual <= case.rounding or case.rank == 0:
            assert found.failure.estimate == 0
            return

        # With a Gaussian sketch the excess loss has an F law, whatever A is.
        def rate(m):
            freedom = m - case.rank + 1
            return scipy.stats.f.sf(0.25 * freedom / case.rank, case.rank, freedom)

        assert rate(found.m) <= 0.1 and rate(found.m / 4) > 0.1

    judge_all(search, judge, cases(np.float32))
    for A, b in spoiled(np.float32).values():
        with pytest.raises(ValueError, match="NaN or Inf"):
            search(A, b)


@pytest.mark.parametrize("solver", [js.sketched_lstsq, js.lstsq])
def test_many_dependent_columns_of_unequal_sizes(solver):
    rng, columns, problems = np.random.default_rng(0), normal((600, 24)), {}
    for rank in (1, 4, 20):
        for spread in (3, 6, 10):
            A = columns[:, np.arange(24) % rank] * 2.0 ** rng.integers(-spread, spread + 1, 24)
            problems[rank, spread] = Case((np.float32(A), np.float32(A @ normal(24))), rank)

    def judge(results, case):
        fit, bound = results
        # Sizes a million apart may be past what float32 resolves, but then the status says so.
        if case.null_condition > 1e5 and fit.status == js.Status.ILL_CONDITIONED:
            return
        judge_solution(fit, case)
        assert_within(np.sum(np.float64(fit.x)), case.x.sum(), bound)

    def call(A, b):
        fit = solver(KEY, A, b, m=M)
        return fit, fit.prediction_bound(np.ones(24))

    compiled = quick_jit(call)
    judge_all(compiled, judge, problems)
    # Beside a dependency among large columns, one among small ones cannot be resolved.
    A = columns[:, np.arange(24) % 20] * np.where(np.arange(24) % 2, 2.0**20, 2.0**-20)
    fit, _ = compiled(np.float32(A), np.float32(columns[:, 0]))
    assert fit.status == js.Status.ILL_CONDITIONED


def test_a_wide_matrix_is_solved_exactly():
    A, b = normal((3, 7), np.float32), normal(3, np.float32, seed=1)
    solve = quick_jit(lambda A, b: js.sketched_lstsq(KEY, A, b))
    for rows in np.float32([[1, 1, 1], [1, 1e6, 1], [1e20] * 3, [1e-20] * 3]):
        fit = solve(rows[:, None] * A, rows * b)
        assert fit.ok and fit.exact and fit.m == fit.rank == 3
        assert_within(fit.x, np.linalg.pinv(np.float64(A)) @ b, np.minimum(fit.error_bound, 1e-5))


@pytest.mark.slow
def test_sums_over_many_similar_rows_do_not_stall():
    n = 2**19
    A = np.float32(1.1 + 0.5 * np.eye(3, 2)[np.arange(n) % 3])
    case = Case((A, np.float32(A @ [1, 2] + 0.01 * normal(n))), 2)
    for function, exact in (
        (js.sketched_covariance, case.A.T @ case.A),
        (js.sketched_inverse_covariance, case.pinv @ case.pinv.T),
    ):
        result = function(KEY, A, m=n)
        assert_within(result.value, exact, np.minimum(result.error_bound, 1e-5 * np.abs(exact)))
    scores = np.sum(case.basis**2, axis=1)
    assert_within(js.leverage_scores(A), scores, 2e-5 * scores)
    fit = js.sketched_lasso(KEY, *case.given, m=n, penalty=0.0)
    judge_minimiser(fit, case)
