"""Both promises at very small delta, on instances whose law can be summed exactly.

Each test also shows that the plain Gaussian rule fails there, so that the correction is needed.
"""

import functools
import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
from definitions import field_product
from scipy.stats import binom, norm, t
from support import KEY, normal, rate_is_at_most

import jaxsketch as js
from jaxsketch.montecarlo import instances

pytestmark = pytest.mark.optimized

DELTAS = [1e-2, 1e-3, 1e-6, 1e-9]


@functools.cache
def rules_of(family, m=64, n=16):
    return jax.eval_shape(lambda: family(KEY, m, n))._rules()


def student(delta, m):
    return 1.02 * t.isf(delta / 2, m - 1)


@pytest.mark.parametrize("family", [js.rademacher, js.srht, js.srct])
def test_the_solver_uses_the_quantile_of_its_family(family):
    m, delta, (a, b) = 64, 1e-6, normal((2, 16))
    S = family(KEY, m, 16)
    fit, x, y = js.sketch_and_solve(S, a[:, None], b, delta=delta), *np.asarray(S @ np.c_[a, b]).T
    e = y - x * fit.x[0].item()
    variance = max(e @ e / (m - 1) / (x @ x), np.sum((x * e / (x @ x - x * x)) ** 2))
    quantile = rules_of(family).bound_quantile(delta, m - 1)
    assert fit.error_bound[0] == pytest.approx(quantile * variance**0.5)


@pytest.mark.parametrize("delta", DELTAS)
def test_error_bound_on_two_unit_vectors(delta):
    # The error is a mean of m random signs, for every family of signs.
    def misses(m, quantile):
        heads = np.arange(m + 1)
        mean = 2 * heads / m - 1
        bound = quantile * np.sqrt((1 - mean**2) * m) / (m - 1)
        return binom.pmf(heads, m, 0.5)[np.abs(mean) > bound].sum()

    rules = rules_of(js.mixed_srht)
    sizes = [m for m in range(2, 500) if rules.backs_bound(m, 1, delta)]
    assert delta / 2 < max(misses(m, rules.bound_quantile(delta, m - 1)) for m in sizes) <= delta
    assert max(misses(m, student(delta, m)) for m in sizes) > 1.3 * delta


@pytest.mark.parametrize("eps", [0.1, 0.25, 0.5])
@pytest.mark.parametrize("delta", DELTAS)
def test_the_default_on_two_pairs_of_rows(delta, eps):
    def fails(m):
        # The column survives in k rows. Usually the residual does so in half of those. But if the
        # four positions add up to zero over GF(2), it does in all of them, or else in none.
        k, aligned = np.arange(1, m + 1), 1.06 / 1021
        usual = 2 * binom.sf(np.floor(k * (1 + eps)), 2 * k, 0.5)
        doubled = 2 * binom.sf(np.floor(k * (1 + eps) / 2), k, 0.5)
        return binom.pmf(k, m, 0.5) @ (usual + aligned / 2 * doubled)

    assert fails(js.linf_rows(1, eps, delta)) <= delta
    if (delta, eps) == (1e-9, 0.1):
        assert fails(round(1.2 * js.linf_rows(1, eps, delta, sketch=js.gaussian))) > delta


def test_the_default_stays_near_the_gaussian_count():
    for d in (1, 16, 256, 4096):
        assert js.linf_rows(d, 0.5, 1e-6) <= 1.3 * js.linf_rows(d, 0.5, 1e-6, sketch=js.gaussian)


@pytest.mark.parametrize("delta", [1e-6, 1e-9])
def test_error_bound_of_srht_on_skewed_outputs(delta):
    # One draw of the signs in 16 sends two columns on 8 rows to the same two outputs, unequally.
    rules, cos, sin = rules_of(js.srht), np.cos(0.37), np.sin(0.37)
    m = rules.fewest_rows(1, delta)
    large, small = np.ogrid[2 : m // 3, 2 : m // 3]
    mass = binom.pmf(large, m, 1 / 8) * binom.pmf(small, m - large, 1 / 7) / 16
    kinds = [(large, cos, sin), (small, sin, -cos)]
    gram = sum(count * u * u for count, u, _ in kinds)
    x = sum(count * u * v for count, u, v in kinds) / gram
    pooled = sum(count * (v - x * u) ** 2 for count, u, v in kinds) / (m - 1) / gram
    sandwich = sum(count * (u * (v - x * u) / (gram - u * u)) ** 2 for count, u, v in kinds)
    ratio = np.abs(x) / np.sqrt(np.maximum(pooled, sandwich))
    assert mass[ratio > rules.bound_quantile(delta, m - 1)].sum() <= delta / 2
    assert mass[ratio > student(delta, m)].sum() > 3 * delta


def squared_spectra(size):
    """For each draw of its signs, the squared Hadamard transform of a group of rows."""
    signs = 1 - 2 * (np.arange(2**size)[:, None] >> np.arange(size) & 1)
    return (signs @ scipy.linalg.hadamard(size)) ** 2 / size


@pytest.mark.parametrize("factors", [2, 3, 4])
def test_tensor_srht_on_products_of_aligned_groups(factors):
    # With many rows the error is normal given the signs, and its variance is a product.
    def law(values):
        values, counts = np.unique(values, return_counts=True)
        return values, counts / counts.sum()

    spectra = {size: squared_spectra(size) for size in (4, 8, 16)}
    firsts = [law(spectra[size] @ spectra[size].T / size) for size in (4, 8)]
    others = [law(np.mean(squares**2, axis=1)) for squares in spectra.values()]

    def fails(m, eps=0.1):
        rates = []
        for laws in itertools.product(firsts, *[others] * (factors - 1)):
            variance, mass = (functools.reduce(np.kron, part) for part in zip(*laws, strict=True))
            rates.append(mass @ (2 * norm.sf(eps * np.sqrt(m / np.maximum(variance, 1e-9)))))
        return max(rates)

    for delta in (1e-2, 1e-4, 1e-6):
        assert fails(js.linf_rows(1, 0.1, delta, factors=factors)) <= delta
    unaligned = (3**factors - 1) / 2 * js.linf_rows(1, 0.1, 1e-9, sketch=js.srht)
    assert fails(unaligned) > 1e-9


def test_ams_has_a_polynomial_tail_and_does_not_promise_tiny_deltas():
    # A row is constant on 512 columns if its bits are orthogonal to every (j, j³) there.
    basis = []
    for j in range(512):
        vector = field_product(field_product(j, j), j) << 9 | j
        vector = functools.reduce(lambda v, known: min(v, v ^ known), basis, vector)
        basis += [vector] * (vector > 0)
    # For two groups of 256, that row alone then makes the error about 256 / (m + 256).
    m = js.linf_rows(1, 0.5, 1e-9, sketch=js.ams)
    assert 256 / (m + 256) > 0.5 and m * 2.0 ** -len(basis) > 1e-8

    def guaranteed(family, delta):
        A, b = np.ones((10**5, 1)), np.ones(10**5)
        solve = functools.partial(js.sketched_lstsq, delta=delta, sketch=family)
        return jax.eval_shape(solve, KEY, A, b).guaranteed

    assert guaranteed(js.ams, 1e-4) and not guaranteed(js.ams, 1e-5)
    assert guaranteed(js.mixed_srht, 1e-9) and not guaranteed(js.mixed_srht, 1e-10)
    assert guaranteed(js.gaussian, 1e-12)


@pytest.mark.slow
def test_ams_keeps_its_least_delta_on_long_groups():
    m, (A, b) = js.linf_rows(1, 0.5, 1e-4, sketch=js.ams), instances.groups(64, 1, size=32)
    achieved = js.montecarlo.linf_deviations(KEY, A, b, m, 100_000, sketch=js.ams)
    assert rate_is_at_most(achieved > 0.5, 1e-4) and not rate_is_at_most(achieved > 0.4, 1e-4)
