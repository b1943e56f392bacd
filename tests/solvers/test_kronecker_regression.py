import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import KEY, ROOT, assert_close, normal, rate_is_at_most

import jaxsketch as js
from jaxsketch.montecarlo.instances import groups

SIZES, M = (33, 20), 200


def factors(*shapes, dtype=np.float64):
    return [normal(shape, dtype, seed) for seed, shape in enumerate(shapes, start=len(shapes[0]))]


def pair():
    return factors((33, 2), (20, 3)), [normal(size, seed=9) for size in SIZES]


def solve_sketched(S, A, b):
    S = np.asarray(S.todense())
    return np.linalg.lstsq(S @ A, S @ b)[0]


def test_products_and_full_vectors_give_the_solution_of_the_tensor_sketch(strict):
    A, b = pair()
    expected = solve_sketched(js.tensor_srht(KEY, M, SIZES), np.kron(*A), np.kron(*b))
    for rhs in (js.Kronecker(*b), np.kron(*b)):
        fit = js.sketched_lstsq(KEY, js.Kronecker(*A), rhs, m=M)
        assert fit.ok and not fit.exact
        assert_close(fit.x, expected)


@pytest.mark.slow
def test_complex_khatri_rao_design_with_three_factors_and_two_targets():
    A, B = factors((9, 3), (8, 3), (7, 3), dtype=np.complex128), factors((9, 2), (8,), (7,))
    design, rhs = js.KhatriRao(*A), js.Kronecker(*B)
    dense = functools.reduce(scipy.linalg.khatri_rao, A), np.kron(B[0], np.kron(*B[1:])[:, None])
    S = js.tensor_srct(KEY, 60, design)
    assert_close(js.sketch_and_solve(S, design, rhs).x, solve_sketched(S, *dense))
    fit = js.sketched_lasso(KEY, design, rhs, m=60, penalty=0.0, refine=True)
    x, squares = np.linalg.lstsq(*dense)[:2]
    assert_close(fit.x, x, 1e6)
    assert_close(fit.residual_norm, squares**0.5)


@pytest.mark.slow
def test_weights_ridge_and_the_exact_path():
    (A, b), roots = pair(), np.arange(660.0) % 3
    design, rhs = js.Kronecker(*A), js.Kronecker(*b)
    S = js.tensor_srht(KEY, M, SIZES)
    expected = solve_sketched(S, np.kron(*A) * roots[:, None], np.kron(*b) * roots)
    assert_close(js.sketched_lstsq(KEY, design, rhs, m=M, weights=roots**2).x, expected)
    fit, A = js.sketched_lstsq(KEY, design, rhs, ridge=5.0), np.kron(*A)
    assert fit.exact
    assert_close(fit.x, np.linalg.solve(A.T @ A + 5 * np.eye(6), A.T @ np.kron(*b)))


def test_dependent_columns_are_told_from_a_lost_rank(strict):
    (A1, A2), b = pair()
    S, rhs = js.tensor_srht(KEY, M, SIZES), js.Kronecker(*b)
    for deficient, rank in [(A2[:, [0, 1, 0]] * [1, 1, 100], 4), (A2 * [1, 0, 1], 4), (0 * A2, 0)]:
        fit = js.sketch_and_solve(S, js.Kronecker(A1, deficient), rhs)
        assert fit.ok and fit.rank == rank
        assert_close(fit.x, solve_sketched(S, np.kron(A1, deficient), np.kron(*b)), 1e4)
    # With one row repeated, the second factor's sketch has rank one.
    first, second = S.factors
    second = type(second)(second.shape, second.seeds, 0 * second.rows, second.mixed)
    blind = type(S)(S.shape, (first, second))
    assert js.sketch_and_solve(blind, js.Kronecker(A1, A2), rhs).status == js.Status.RANK_LOST.value
    A1[3, 0] = np.nan
    assert js.sketch_and_solve(S, js.Kronecker(A1, A2), rhs).status == js.Status.NON_FINITE.value


@pytest.mark.parametrize(
    "family", [js.tensor_srht, pytest.param(js.tensor_srct, marks=pytest.mark.slow)]
)
def test_delta_is_kept_on_the_kronecker_square_of_groups(family):
    """Theorem B.1 of Song et al. The exact solution is zero."""
    eps, delta, (A, b) = 1.0, 0.01, groups(64, 3)
    design, rhs = js.Kronecker(A, A), js.Kronecker(b, b)
    limit = eps / 3 * np.linalg.norm(b) ** 2 * np.linalg.norm(np.linalg.pinv(A), 2) ** 2

    def fits(count, **size):
        solve = functools.partial(js.sketched_lstsq, A=design, b=rhs, sketch=family, **size)

        def trial(key):
            fit = solve(key, delta=delta)
            assert fit.guaranteed == ("eps" in size) and not fit.exact
            return ~(jnp.abs(fit.x).max() <= limit), jnp.any(jnp.abs(fit.x) > fit.error_bound)

        return jax.lax.map(trial, jax.random.split(KEY, count))

    failed, missed = fits(1000, eps=eps)
    assert rate_is_at_most(failed, delta) and rate_is_at_most(missed, delta)
    if family is js.tensor_srht:
        gaussian_count = js.linf_rows(9, eps, delta, sketch=js.gaussian)
        assert not rate_is_at_most(fits(300, m=gaussian_count)[0], delta)


@pytest.mark.slow
def test_gradient_in_the_factors_equals_finite_differences():
    (A1, A2), (b1, b2) = pair()

    @jax.jit
    @jax.value_and_grad
    def reading(t):
        design, rhs = js.Kronecker(A1 + t * A1[::-1], A2), js.Kronecker(b1, b2 + t)
        fit = js.sketched_lasso(KEY, design, rhs, m=M, penalty=1.0)
        return fit.x.sum() + fit.residual_norm

    difference = (reading(1e-5)[0] - reading(-1e-5)[0]) / 2e-5
    np.testing.assert_allclose(reading(0.0)[1], difference, rtol=1e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_three_billion_rows_fit_in_a_gibibyte_without_64_bit_mode():
    script = """
import jax, numpy as np, jaxsketch as js
rng = np.random.default_rng(0)
A = [rng.normal(size=(n, 4)) for n in (50_000, 60_000)]
b = [factor.sum(1) + rng.normal(size=len(factor)) for factor in A]
fit = js.sketched_lstsq(jax.random.key(0), js.Kronecker(*A), js.Kronecker(*b))
exact = np.kron(*(np.linalg.lstsq(*parts)[0] for parts in zip(A, b)))
assert fit.ok and fit.guaranteed and fit.x.dtype == np.float32 and not jax.config.x64_enabled
assert np.all(abs(fit.x - exact) <= fit.error_bound) and fit.error_bound.max() < 0.2
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT)
    assert int(output) * 1024 < 2**30


def test_a_problem_too_large_to_form_is_refused():
    A = js.Kronecker(np.ones((50_000, 300)), np.ones((60_000, 300)))
    b = js.Kronecker(np.ones(50_000), np.ones(60_000))
    with pytest.raises(ValueError, match="GiB"):
        js.sketched_lstsq(KEY, A, b)
    with pytest.raises(ValueError, match="b must have shape"):
        js.sketched_lstsq(KEY, A, js.Kronecker(np.ones(5), np.ones(6)))
