"""`js.lstsq` is as accurate as Householder QR, and its bounds and estimates are true."""

import itertools
import re

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from lstsq_cases import (
    PATHS,
    D,
    N,
    assert_solves,
    backward_error,
    conditioned,
    householder,
    solve,
)
from support import data_file, normal

import jaxsketch as js

pytestmark = pytest.mark.optimized

GRIDS = {
    np.float64: ([1, 1e2, 1e4, 1e6, 1e8, 1e10, 1e12], [0, 1e-12, 1e-8, 1e-4, 1, 1e3]),
    np.float32: ([1, 1e1, 1e2, 1e3, 1e4, 1e5], [0, 1e-5, 1e-3, 1, 1e2]),
}


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("dtype", GRIDS)
def test_backward_error_is_within_ten_times_householders(path, dtype):
    for seed, case in enumerate(itertools.product(*GRIDS[dtype], [False, True])):
        A, b = conditioned(*case[:2], dtype, coherent=case[2], seed=seed)
        with jax.enable_x64(dtype == np.float64):
            fit = solve(A, b, PATHS[path])
        assert fit.ok and fit.rank == D and fit.x.dtype == dtype, case
        assert backward_error(A, b, fit.x) <= 10 * backward_error(A, b, householder(A, b)), case


def test_the_normal_equations_would_fail_that_test():
    A, b = conditioned(1e7, 1e-8)
    x = np.linalg.solve(A.T @ A, A.T @ b)
    assert backward_error(A, b, x) > 1000 * backward_error(A, b, householder(A, b))


def test_iterations_fall_as_the_root_of_d_over_m_whatever_the_condition():
    predicted = np.log(np.finfo(float).eps) / np.log(np.sqrt(D / PATHS["sketched"]["m"]))
    for condition in (1, 1e6, 1e12):
        # The prediction is for one cycle, and each further one repeats a few steps.
        assert 10 <= solve(*conditioned(condition, 1e-2)).iterations <= 1.5 * predicted
    # The first guess already solves a consistent problem, and AᴴA a well-conditioned one.
    assert solve(*conditioned(10, 0)).iterations <= 5
    assert solve(*conditioned(10, 1), PATHS["automatic"]).iterations <= 4


@pytest.mark.parametrize("condition", [1, 1e4])
def test_atol_is_kept_and_saves_iterations(condition):
    A, b = conditioned(condition, 1e-2)
    exact, counts = householder(A, b), []
    for atol in (1e-1, 1e-3, 1e-6):
        fit = solve(A, b, atol=atol)
        assert fit.ok and np.all(np.abs(fit.x - exact) <= fit.error_bound)
        assert fit.error_bound.max() <= atol
        directions = normal((5, D))
        assert np.all(np.abs(directions @ (fit.x - exact)) <= fit.prediction_bound(directions))
        counts.append(int(fit.iterations))
    assert counts[0] < counts[1] < counts[2] < solve(A, b).iterations


def test_an_atol_below_rounding_is_reported():
    A, b = conditioned(1e4, 1e-2)
    fit = solve(A, b, atol=1e-18)
    assert fit.status == js.Status.NOT_CONVERGED and np.isinf(fit.error_bound).all()
    np.testing.assert_allclose(fit.x, householder(A, b), atol=1e-8)


@pytest.mark.parametrize("condition", [3, 1e4])
def test_backward_error_estimate_tracks_the_truth(condition):
    A, b = conditioned(condition, 1e-2)
    A /= np.linalg.norm(A, axis=0)
    fit = solve(A, b, atol=1e-4)
    # The estimate may also change b, which adds ‖b‖² to ‖A‖²‖x‖²: under a factor of two here.
    assert 1e-13 < backward_error(A, b, fit.x) / 2 < fit.backward_error
    assert fit.backward_error < 2 * backward_error(A, b, fit.x)


NIST = ["Filip", "Longley", "NoInt1", "NoInt2", "Norris", "Pontius"]
NIST += [f"Wampler{number}" for number in range(1, 6)]


def load_nist(name):
    lines = data_file(f"nist/{name}.dat").read_text().splitlines()
    found = [re.match(r"\s*B(\d+)\s+(\S+)\s+\S+\s*$", line) for line in lines[30:60]]
    powers, certified = np.array([match.groups() for match in found if match], float).T
    data = np.loadtxt(lines[60:])
    if name == "Longley":
        return np.column_stack([np.ones(len(data)), data[:, 1:]]), data[:, 0], certified
    return data[:, 1:] ** powers, data[:, 0], certified


def correct_digits(x, certified):
    """Of the worst coefficient. The certified values have 15."""
    return -np.log10(max(np.max(np.abs(x / certified - 1)), 1e-15))


def nist_case(name, route):
    quick = name.startswith("Wampler") or (name, route) == ("Filip", "repeated")
    return pytest.param(name, route, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "route"),
    [nist_case(name, route) for name in NIST for route in ("as given", "repeated", "sketched")],
)
def test_nist_sets_are_within_one_digit_of_householder(name, route):
    A, b, certified = load_nist(name)
    if route != "as given":
        A, b = np.tile(A, (500, 1)), np.tile(b, 500)
    fit = solve(A, b, {"sketch": js.sparse_sign} if route == "sketched" else {})
    assert fit.ok and fit.rank == len(certified)
    # Householder's own digits vary by about one with the order of the rows.
    orders = [np.random.default_rng(seed).permutation(len(A)) for seed in range(9)]
    digits = [correct_digits(householder(A[order], b[order]), certified) for order in orders]
    assert correct_digits(fit.x, certified) >= np.median(digits) - 1


@pytest.mark.parametrize(
    "name", ["illc1033", "well1033", pytest.param("well1850", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("sketched", [False, True])
def test_harwell_boeing_problems_agree_with_a_dense_solve(name, sketched):
    A = scipy.io.mmread(data_file(f"harwell-boeing/{name}.mtx.gz"), spmatrix=False).tocsr()
    b = scipy.io.mmread(data_file(f"harwell-boeing/{name}_rhs1.mtx.gz"), spmatrix=False)[:, 0]
    # Explicit zeros give the two small problems one shape, and so one compiled program.
    A = A.tocoo()
    spare = -A.nnz % 5000
    padded = [np.pad(part, (0, spare)) for part in (A.data, *A.coords)]
    A = scipy.sparse.coo_array((padded[0], padded[1:]), shape=A.shape)
    fit = solve(A, b, {"m": 2 * A.shape[1]} if sketched else {})
    assert (fit.iterations > 0) == sketched
    assert_solves(fit, householder(A.toarray(), b), 1e-10)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("dtype", GRIDS)
def test_error_bound_covers_the_true_error(path, dtype):
    # In small integers the residual is exactly orthogonal to A, so the solution is known exactly.
    rng = np.random.default_rng(0)
    half, x = rng.integers(-9, 10, (N // 2, D)), rng.integers(-9, 10, D)
    half[:, 1] = 30 * half[:, 0] + rng.integers(-1, 2, N // 2)
    A = np.concatenate([half, half, np.zeros((1, D))])
    noise = rng.integers(-999, 1000, N // 2)
    b = A @ x + np.concatenate([noise, -noise, [0]])
    with jax.enable_x64(dtype == np.float64):
        fit = solve(A.astype(dtype), b.astype(dtype), PATHS[path])
    assert fit.ok and np.all(np.abs(np.asarray(fit.x) - x) <= np.asarray(fit.error_bound))
    assert np.max(fit.error_bound) < 1e8 * np.finfo(dtype).eps
    np.testing.assert_allclose(fit.residual_norm, 2**0.5 * np.linalg.norm(noise), rtol=1e-6)


def test_portable_kernels_are_as_stable():
    with js.use_kernels("portable"):
        for case in itertools.product([1, 1e4, 1e12], [0, 1e-6, 1]):
            A, b = conditioned(*case)
            fit = solve(A, b, PATHS["automatic"])
            assert fit.ok, case
            assert backward_error(A, b, fit.x) <= 10 * backward_error(A, b, householder(A, b)), case
