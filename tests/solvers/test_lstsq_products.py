"""`js.lstsq` with lazy products, against the dense problems that they stand for."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg
from lstsq_cases import assert_solves, reference
from support import KEY, normal

import jaxsketch as js

FORM = {js.Kronecker: np.kron, js.KhatriRao: scipy.linalg.khatri_rao}


def product(kind, shapes, seed=0):
    factors = [normal(shape, complex, seed + i) for i, shape in enumerate(shapes)]
    return kind(*factors), functools.reduce(FORM[kind], factors)


def check(A, dense, b, target, **options):
    fit = js.lstsq(KEY, A, b, **options)
    expected = reference(dense, target, **options)
    assert_solves(fit, expected)
    squares = np.abs(dense @ expected - target) ** 2
    misfit = np.sqrt(options.get("weights", np.ones(len(dense))) @ squares)
    np.testing.assert_allclose(fit.residual_norm, misfit)
    assert np.max(fit.prediction_bound(dense[:2])) < 1e-10
    return fit


def test_kronecker_with_a_full_target(strict):
    A, dense = product(js.Kronecker, [(7, 3), (2, 4)])
    b = normal((14, 2), seed=5)
    assert check(A, dense, b, b).rank == 6
    assert js.lstsq(KEY, A, b * np.nan).status == js.Status.NON_FINITE


def test_kronecker_of_billions_of_rows_without_64_bit_mode():
    A1, A2 = normal((50_000, 3)), normal((60_000, 2), seed=1)
    b1, b2 = A1 @ np.ones(3) + normal(50_000, seed=2), A2 @ np.ones(2) + normal(60_000, seed=3)
    with jax.enable_x64(False):
        fit = jax.device_get(js.lstsq(KEY, js.Kronecker(A1, A2), js.Kronecker(b1, b2)))
    x1, x2 = reference(A1, b1), reference(A2, b2)
    assert_solves(fit, np.kron(x1, x2), 1e-5)
    squares = (b1 @ b1) * (b2 @ b2) - np.sum((A1 @ x1) ** 2) * np.sum((A2 @ x2) ** 2)
    np.testing.assert_allclose(fit.residual_norm, squares**0.5, rtol=1e-5)


def test_khatri_rao(strict):
    A, dense = product(js.KhatriRao, [(7, 3), (2, 3), (5, 3)])
    b, target = product(js.Kronecker, [(7, 2), (2, 1), (5, 1)], seed=5)
    check(A, dense, b, target)
    check(A, dense, target, target)


@pytest.mark.slow
def test_kronecker_with_a_ridge_or_weights():
    A, dense = product(js.Kronecker, [(7, 2), (5, 2)])
    b, target = product(js.KhatriRao, [(7, 2), (5, 2)], seed=5)
    check(A, dense, b, target, ridge=3.0)
    check(A, dense, b, target, weights=np.arange(35.0))


def test_mismatched_target():
    with pytest.raises(ValueError, match="b must have shape"):
        js.lstsq(KEY, js.Kronecker(np.ones((3, 2)), np.ones((4, 2))), np.ones(11))
