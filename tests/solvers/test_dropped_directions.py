"""A direction that float32 barely resolves is no null direction, but an exact dependency is."""

import jax
import numpy as np
import pytest
import scipy.sparse
from quick import quick_jit
from support import KEY, normal

import jaxsketch as js

N = 20_000
rng = np.random.default_rng(0)
u, noise = rng.uniform(size=N), rng.normal(size=N)
SOLVERS = {
    "lstsq": js.lstsq,
    "sketched_lstsq": js.sketched_lstsq,
    "direct": lambda key, A, b: js.lstsq(key, A[:300], b[:300]),
    "preconditioner": lambda key, A, b: js.preconditioner(key, A).solve(b),
    "sparse": lambda key, A, b: js.lstsq(key, scipy.sparse.csr_array(A), b),
    "traced": quick_jit(jax.vmap(js.lstsq, (None, None, 1))),
}


def solve(name, columns, b):
    A, b = np.stack(columns, axis=1).astype(np.float32), b.astype(np.float32)
    with jax.enable_x64(False):
        if name == "traced":
            return jax.tree.map(lambda x: x[0], SOLVERS[name](KEY, A, b[:, None]))
        return SOLVERS[name](KEY, A, b)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("span", [300, 3600, 10_000])
def test_timestamps_in_float32_are_flagged(name, span):
    columns = np.ones(N), 1.7e9 + span * u, normal(N, seed=1)
    assert solve(name, columns, 10 + 5 * u + noise / 10).status == js.Status.ILL_CONDITIONED


@pytest.mark.parametrize("name", SOLVERS)
def test_exact_and_rounded_dependencies_are_not(name):
    group, other = (u > 0.3).astype(float), normal(N, seed=1)
    heavy = np.where(np.arange(N) < 6, 1e3, 1)
    for columns, b in (
        ((np.ones(N), group, 1 - group), u + noise),
        ((u, other, u + other), u + noise),
        ((u, other, u + other), u + other),
        ((heavy * u, heavy * other, heavy * (u / 3 + other)), heavy * noise),
        ((np.ones(N), np.full(N, 1.7e9), u), u * u),
    ):
        fit = solve(name, columns, b)
        assert fit.rank == 2 and (fit.ok or columns[1][0] == 1.7e9)


def test_interactions_do_not_pass_for_a_dropped_direction():
    first, second = rng.integers(3, size=N), rng.integers(4, size=N)
    columns = [np.ones(N), *np.eye(3)[first].T, *np.eye(4)[second].T]
    for name in ("lstsq", "sketched_lstsq", "direct"):
        fit = solve(name, columns, np.sin(first * second))
        assert fit.ok and fit.rank == 6


def test_nanoseconds_in_float64_are_flagged():
    A = np.stack([np.ones(N), 1.7e18 + 5000 * u], axis=1)
    assert js.lstsq(KEY, A, u).status == js.Status.ILL_CONDITIONED
