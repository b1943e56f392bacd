"""Every public function of a matrix, beside a judge that knows the right answer for any `Case`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import scipy.linalg
from calls import FAMILIES
from hard_problems import M, widened
from support import KEY, normal

import jaxsketch as js
from jaxsketch import montecarlo as mc
from jaxsketch.lineax import SketchedLeastSquares

# Rounding errors allowed, in epsilons, and sketching errors, in standard errors.
ROUNDING, SPREAD = 16, 5


class Function(NamedTuple):
    """How to call a function on (A, b), judge its result, and see that it noticed a NaN."""

    call: Callable
    judge: Callable
    objects: Callable = lambda result: result.status == js.Status.NON_FINITE
    reads: str = "Ab"
    refuses: tuple[str, ...] = ()


def assert_within(actual, expected, tolerance):
    """Results below the smallest normal float32 are flushed to zero."""
    error = np.abs(widened(actual) - expected)
    assert error.shape == np.shape(expected)
    assert np.all(error <= tolerance + 2e-38), f"off by {np.max(error / (tolerance + 2e-38)):.3g}x"


def has_no_number(result):
    return all(np.isnan(leaf).all() for leaf in jax.tree.leaves(result))


def _allowed(case, exact):
    """The error allowed in A x."""
    return ROUNDING * case.rounding + (0 if exact else SPREAD * case.residual / M**0.5)


def _judge_fit(fit, case, allowed):
    assert fit.ok, js.Status(int(fit.status))
    assert fit.rank == case.rank
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(fit))
    assert_within(fit.x, case.x, fit.error_bound + 1e-6 * case.eps * np.abs(case.x).max())
    assert_within(fit.residual_norm, case.residual, allowed)


def judge_solution(fit, case):
    _judge_fit(fit, case, _allowed(case, fit.exact))
    along_null_space = case.eps * case.null_condition * np.linalg.norm(case.x)
    assert_within(fit.x, case.x, case.sensitivity * _allowed(case, fit.exact) + along_null_space)


def judge_minimiser(fit, case):
    """With a constraint or a penalty, any minimiser will do, and it comes from an iteration."""
    allowed = 2 * _allowed(case, fit.exact)
    # Gradient steps square the condition number. Where that passes 1/eps, as with heavy rows, they
    # may fail, but then the status must say so.
    if case.condition**2 * case.eps > 1 and fit.status == js.Status.ILL_CONDITIONED:
        return
    _judge_fit(fit, case, allowed)
    assert np.linalg.norm(case.A @ (widened(fit.x) - case.x)) <= allowed


def streamed(A, b, weights=None, ridge=0.0):
    dtype = jnp.promote_types(b.dtype, np.float32)
    state = js.streaming.init(KEY, 2**20, A.shape[1], m=M, dtype=dtype)
    return js.streaming.solve(js.streaming.update(state, A, b, weights=weights), ridge=ridge)


def weighted(solve):
    """The same problem in disguise: weights undo a scaling of the rows, and drop some outliers."""

    def call(A, b):
        roots = 2.0 ** (np.arange(len(b)) % 5 - 2)
        A, b = A / roots[:, None].astype(A.dtype), b / roots.astype(b.dtype)
        A, b = jnp.concatenate([A, 8 * A[:9]]), jnp.concatenate([b, -8 * b[:9]])
        return solve(A, b, weights=np.append(roots**2, np.zeros(9)))

    return Function(call, judge_solution, refuses=("sparse",))


def judge_top_k(result, case):
    assert result.ok and np.count_nonzero(result.value) <= 2
    assert_within(result.value, case.x, result.error_bound + 1e-6 * case.eps * np.abs(case.x).max())


def judge_fwht(result, case):
    expected, eps = scipy.linalg.hadamard(1024) @ case.A[:1024], float(jnp.finfo(result.dtype).eps)
    assert_within(result, expected, ROUNDING * case.eps * case.norms + eps * np.abs(expected))


def by_lineax(A, b):
    operator = lineax.MatrixLinearOperator(A)
    solution = lineax.linear_solve(operator, b, SketchedLeastSquares(KEY, m=M), throw=False)
    return solution.value, solution.result == lineax.RESULTS.successful


def judge_lineax(result, case):
    assert result[1]
    along_null_space = case.eps * case.null_condition * np.linalg.norm(case.x)
    assert_within(result[0], case.x, case.sensitivity * _allowed(case, True) + along_null_space)


def classified(A, b):
    labels = jnp.arange(A.shape[0]) % 2
    return js.classify(js.sketched_classifier(KEY, A, labels, 2, m=M), A)


def judge_classes(result, case):
    scores = case.basis @ (case.basis.T @ np.eye(2)[np.arange(len(case.A)) % 2])
    assert np.isfinite(result.error_bound).all()
    assert_within(result.scores, scores, result.error_bound + 1e-6 * case.eps)
    assert np.all((result.labels == scores.argmax(axis=1)) | ~result.certain)


def estimate(function, exact, size, **options):
    """An `Estimate` of `exact(case)`, whose entries have errors in proportion to `size(case)`."""

    def judge(result, case):
        expected = exact(case)
        if np.abs(expected).max() > np.finfo(result.value.dtype).max:
            assert result.status == js.Status.NON_FINITE
            return
        assert result.ok
        assert_within(result.value, expected, result.error_bound + 1e-12 * np.abs(expected).max())
        rounding = ROUNDING * case.eps * case.condition
        assert_within(result.value, expected, (SPREAD / M**0.5 + rounding) * size(case))

    return Function(lambda A, b: function(KEY, A, m=M, **options), judge, reads="A")


def leverage(call, share):
    def judge(scores, case):
        exact = np.sum(np.abs(case.basis) ** 2, axis=1)
        tolerance = share + ROUNDING * case.eps * case.condition
        assert_within(scores, exact, tolerance * exact + case.eps**2)

    return Function(lambda A, b: call(A), judge, has_no_number, reads="A")


def judge_svd(result, case):
    (U, s, Vh), exact = map(widened, result), np.linalg.svd(case.A, compute_uv=False)
    for rows in (U.T, Vh):
        assert_within(rows @ rows.conj().T, np.eye(len(s)), ROUNDING * case.eps)
    best = exact[len(s)] if len(s) < len(exact) else 0
    assert np.linalg.norm(case.A - U * s @ Vh, 2) <= 1.1 * best + 4 * ROUNDING * case.eps * exact[0]


def newton(optimizer, curvature, refuses):
    """One step from zero on least squares, which should remove most of the excess loss."""

    def objective(w, inputs, targets):
        return optax.l2_loss(inputs @ w, targets).mean()

    def call(A, b):
        opt, w = optimizer(KEY, curvature, m=M), jnp.zeros(A.shape[1])
        grad = jax.grad(objective)(w, A, b)
        return opt.update(grad, opt.init(w), w, value_fn=objective, inputs=A, targets=b)

    def judge(result, case):
        (step, state), n = result, len(case.A)
        fitted = np.linalg.norm(case.A @ case.x)
        assert np.isfinite(step).all()
        # The gradient and the loss are the user's, and they do square the data.
        squares = np.linalg.norm(case.b) * np.array([np.linalg.norm(case.b), case.norms.max()])
        if np.any((squares > 1e38) | ((squares > 0) & (squares < 1e-30))):
            return
        moved = widened(step) * (1 if optimizer is js.sketched_newton else -1)
        assert np.linalg.norm(case.A @ (moved - case.x)) <= SPREAD * 2 / M**0.5 * fitted
        assert_within(state.decrement, fitted / n**0.5, 0.3 * fitted / n**0.5)

    def objects(result):
        return result[1].fallback and not np.any(result[0])

    return Function(call, judge, objects, refuses=refuses)


def family(draw):
    """Beside its own dense matrix, which the contract tests compare with the definition."""

    def call(A, b):
        S = draw(KEY, M, A)
        return S @ A, S.todense(jnp.result_type(A.dtype, np.float32))

    def judge(result, case):
        S, eps = widened(result[1]), float(jnp.finfo(result[0].dtype).eps)
        # Fast transforms err in proportion to a whole column, whatever entries S has.
        size = (np.abs(S) @ np.abs(case.A)).max(axis=0) + case.norms / M**0.5
        expected = S @ case.A
        assert_within(result[0], expected, ROUNDING * case.eps * size + eps * np.abs(expected))

    def objects(result):
        SA, S = result
        return not np.isfinite(SA).all() or not np.asarray(S).any(axis=0).all()

    return Function(call, judge, objects, reads="A")


@functools.cache
def given(n):
    """A sketch that NumPy knows too."""
    return normal((M, n), np.float32, seed=2) / M**0.5


def given_family(key, m, A):
    return given(A.shape[0])


def deviations(A, b):
    measures = mc.linf_deviations, mc.l2_deviations, mc.excess_losses
    return jnp.concatenate([f(KEY, A, b, M, 1, sketch=given_family) for f in measures])


def judge_deviations(result, case):
    S, U = widened(given(len(case.A))), case.basis
    if case.residual <= case.rounding or case.rank == 0:
        assert np.all(result < 1)
        return
    y = np.linalg.lstsq(S @ U, S @ (case.b - case.A @ case.x))[0] / case.residual
    error = case.pinv @ U @ y / np.linalg.norm(case.pinv, 2)
    expected = [len(error) ** 0.5 * np.abs(error).max(), np.linalg.norm(error), y.conj() @ y]
    assert_within(result, expected, ROUNDING * case.rounding / case.residual)


def distortions(A, b):
    S = given(A.shape[0])
    bias = mc.inversion_bias(KEY, A, M, 1, sketch=given_family).mean
    found = mc.subspace_distortion(S, A), mc.jl_distortion(S, A), mc.product_error(S, A, A), bias
    return jnp.stack(found)


def judge_distortions(result, case):
    S, A, norms = widened(given(len(case.A))), case.A, case.norms
    s = np.linalg.svd(S @ case.basis, compute_uv=False) if case.rank else np.ones(1)
    lengths = np.linalg.norm(S @ A, axis=0)[norms > 0] / norms[norms > 0]
    product = np.linalg.norm((S @ A).conj().T @ (S @ A) - A.conj().T @ A) / (norms @ norms or 1)
    expected = [np.abs(s - 1).max(), np.abs(lengths - 1).max(initial=0), product, np.mean(s**-2)]
    assert_within(result, expected, ROUNDING * case.eps * case.condition)


def judge_tail(result, case):
    Z = widened(given(len(case.A))) @ case.basis
    values = np.sort(np.abs(M * np.sum(np.abs(Z) ** 2, axis=1) - case.rank))
    expected = values[M - np.round(M * result.probabilities).astype(int)]
    assert np.isfinite(result.constant)
    assert_within(result.thresholds, expected, ROUNDING * case.eps * case.condition * values[-1])


def _solver(function, judge=judge_solution, **options):
    return Function(lambda A, b: function(KEY, A, b, **options), judge)


def _outer(sizes):
    return np.outer(sizes, sizes)


_LINEAR = js.linear_curvature(optax.l2_loss)
_GAUSS_NEWTON = js.gauss_newton_curvature(lambda w, inputs: inputs @ w, optax.l2_loss)

SOLVERS = {
    "sketched_lstsq": _solver(js.sketched_lstsq, m=M),
    "sketched_lstsq without a sketch": _solver(js.sketched_lstsq, m=10**6),
    "sketch_and_solve": Function(
        lambda A, b: js.sketch_and_solve(js.sparse_sign(KEY, M, A), A, b), judge_solution
    ),
    "lstsq": _solver(js.lstsq),
    "preconditioner": Function(
        lambda A, b: js.preconditioner(KEY, A, m=M).solve(b), judge_solution
    ),
    "streaming": Function(streamed, judge_solution),
    "sketched_lstsq with weights": weighted(functools.partial(js.sketched_lstsq, KEY, m=M)),
    "lstsq with weights": weighted(functools.partial(js.lstsq, KEY)),
    "streaming with weights": weighted(streamed),
    "sketched_lstsq of a lazy product": Function(
        lambda A, b: js.sketched_lstsq(KEY, js.Kronecker(A, jnp.ones((1, 1), A.dtype)), b, m=M),
        judge_solution,
        refuses=("sparse",),
    ),
    "sketched_lasso": _solver(js.sketched_lasso, judge_minimiser, m=M, penalty=0.0),
    "sketched_constrained_lstsq": _solver(
        js.sketched_constrained_lstsq, judge_minimiser, projection=jnp.asarray, m=M, refine=True
    ),
    # lineax wants the solution in the operator's own type, so bfloat16 would round it.
    "lineax": Function(
        by_lineax, judge_lineax, lambda result: not result[1], refuses=("sparse", "bfloat16")
    ),
}
APPLICATIONS = {
    "classify": Function(
        classified, judge_classes, lambda result: np.all(result.labels == -1), "A", ("complex",)
    ),
    "top_k": Function(lambda A, b: js.top_k(js.sketched_lstsq(KEY, A, b, m=M), 2), judge_top_k),
    "fwht": Function(
        lambda A, b: js.fwht(A[:1024], axis=0), judge_fwht, reads="", refuses=("sparse",)
    ),
    "sketched_covariance": estimate(
        js.sketched_covariance, lambda c: c.A.conj().T @ c.A, lambda c: _outer(c.norms)
    ),
    "sketched_inverse_covariance": estimate(
        js.sketched_inverse_covariance,
        lambda c: c.pinv @ c.pinv.conj().T,
        lambda c: _outer(c.sensitivity) + 1e-12 * c.sensitivity.max() ** 2,
    ),
    "sketched_pinv": estimate(
        js.sketched_pinv,
        lambda c: c.pinv,
        lambda c: c.sensitivity[:, None] + 1e-12 * c.sensitivity.max(),
    ),
    "leverage_scores": leverage(js.leverage_scores, 0),
    "approximate_leverage_scores": leverage(lambda A: js.approximate_leverage_scores(KEY, A), 1),
    "randomized_svd": Function(
        lambda A, b: js.randomized_svd(KEY, A, 1, oversample=1, power_iterations=30),
        judge_svd,
        reads="A",
    ),
    "sketched_newton": newton(js.sketched_newton, _LINEAR, ("complex",)),
    "scale_by_sketched_newton": newton(
        js.scale_by_sketched_newton, _GAUSS_NEWTON, ("complex", "sparse")
    ),
    "deviations": Function(deviations, judge_deviations, has_no_number),
    "distortions": Function(distortions, judge_distortions, has_no_number, reads="A"),
    "hanson_wright": Function(
        lambda A, b: mc.hanson_wright(KEY, A, np.eye(A.shape[1]), M, 1, sketch=given_family),
        judge_tail,
        lambda result: has_no_number(result[:2]),
        reads="A",
    ),
}
SKETCHES = {name: family(draw) for name, draw in FAMILIES.items()}
FUNCTIONS = SOLVERS | APPLICATIONS | SKETCHES
