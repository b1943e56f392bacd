"""Logistic regression: the time to a relative gap of 1e-8, against scikit-learn and L-BFGS.

a9a and w8a are read from the folder that JAXSKETCH_DATA names, and left out without it.
The whole table takes two to three minutes.
"""

import argparse
import functools
import os
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import harness
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax.experimental.sparse import BCOO
from sklearn.datasets import load_svmlight_file
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

import jaxsketch as js

GAP = 1e-8
KEYS = 5
# In one compiled call; enough for sketched Newton to reach the minimum to rounding.
MOST_STEPS = 24
LOSS = optax.sigmoid_binary_cross_entropy
# The solvers take turns this many times, and each keeps its best.
ROUNDS = {"a9a": 4, "w8a": 4, "dense": 1}
# L-BFGS is stopped once it has taken this many times as long as sketched Newton, and this long.
PATIENCE, LEAST_SECONDS = 22, 10


class Problem(NamedTuple):
    host: Any
    data: dict[str, Any]
    l2: float


class Solver(NamedTuple):
    """A call that takes the fewest steps that reach the gap."""

    call: Callable[[], Any]
    steps: int


def load(name: str) -> Problem:
    if name == "dense":
        n, d, rng = 2**17, 512, np.random.default_rng(1)
        mixing = np.logspace(0, -3, d)[:, None] * np.linalg.qr(rng.normal(size=(d, d)))[0]
        white = harness.random_matrix(n, d)[1]
        # Every singular direction has the same share in the labels.
        y = white @ rng.normal(scale=2 / d**0.5, size=d) > rng.logistic(size=n)
        X = jnp.asarray(white @ mixing)
        return Problem(np.asarray(X), {"inputs": X, "targets": jnp.asarray(y, float)}, 1e-8)
    A, y = load_svmlight_file(Path(os.environ["JAXSKETCH_DATA"]) / f"{name}.txt")
    A = scipy.sparse.csr_array((A.data, A.indices.astype(np.int32), A.indptr.astype(np.int32)))
    X = BCOO.from_scipy_sparse(A)
    return Problem(A, {"inputs": X, "targets": jnp.asarray(y > 0, float)}, 1e-6)


def objective(w: jax.Array, inputs: Any, targets: jax.Array, l2: float) -> jax.Array:
    return LOSS(inputs @ w, targets).mean() + l2 / 2 * w @ w


def loop(opt: Any, evaluate: Callable[..., Any], l2: float) -> Callable[..., Any]:
    """Takes up to `steps` steps. It returns the objective before each, padded with infinity."""
    value_fn = functools.partial(objective, l2=l2)

    def run(w: jax.Array, state: Any, steps: Any, data: Any) -> Any:
        def step(index: jax.Array, carry: Any) -> Any:
            w, state, values = carry
            value, grad = evaluate(w, **data, l2=l2, state=state)
            updates, state = opt.update(
                grad, state, w, value=value, grad=grad, value_fn=value_fn, **data
            )
            return optax.apply_updates(w, updates), state, values.at[index].set(value)

        return jax.lax.fori_loop(0, steps, step, (w, state, jnp.full(MOST_STEPS, jnp.inf)))

    return run


def prepare_sketched_newton(problem: Problem) -> tuple[float, list[Solver], float]:
    """The minimum, a solver for each key, and the seconds to compile."""
    make = functools.partial(js.sketched_newton, curvature=js.linear_curvature(LOSS))
    opt, w = make(jax.random.key(0), damping=problem.l2), jnp.zeros(problem.host.shape[1])
    run = loop(opt, lambda w, state, **data: jax.value_and_grad(objective)(w, **data), problem.l2)
    begin = time.perf_counter()
    run = jax.jit(run).lower(w, opt.init(w), 0, problem.data).compile()
    compile_seconds = time.perf_counter() - begin
    lowest = float(run(w, opt.init(w), MOST_STEPS, problem.data)[2].min())
    solvers = []
    for seed in range(KEYS):
        start = make(jax.random.key(seed)).init(w)
        point, state, count = w, start, 0
        while gap_at(point, problem, lowest) > GAP:
            point, state, _ = run(point, state, 1, problem.data)
            count += 1
            assert count <= 40
        solvers.append(Solver(functools.partial(run, w, start, count, problem.data), count))
    return lowest, solvers, compile_seconds


def gap_at(w: Any, problem: Problem, lowest: float) -> float:
    return float(jax.jit(objective)(w, **problem.data, l2=problem.l2)) / lowest - 1


def prepare_newton_cholesky(problem: Problem, lowest: float) -> Solver:
    A, y = problem.host, np.asarray(problem.data["targets"])
    options = {"C": 1 / (problem.l2 * len(y)), "fit_intercept": False, "solver": "newton-cholesky"}
    model = LogisticRegression(**options, tol=0, max_iter=1, warm_start=True)
    iterations, gap = 0, np.inf
    while gap > GAP and iterations < 50:
        iterations += 1
        gap = gap_at(model.fit(A, y).coef_[0], problem, lowest)
    # This also checks our minimum against an independent solver.
    assert -GAP / 100 < gap <= GAP
    model = LogisticRegression(**options, tol=0, max_iter=iterations)
    return Solver(lambda: model.fit(A, y).coef_, iterations)


def time_lbfgs(problem: Problem, lowest: float, most: float) -> tuple[float, int, float]:
    """The seconds, the steps and the gap, at the goal or after `most` seconds."""
    opt, w, goal = optax.lbfgs(), jnp.zeros(problem.host.shape[1]), lowest * (1 + GAP)
    run = loop(opt, optax.value_and_grad_from_state(objective), problem.l2)
    state = jax.tree.map(lambda x: x.astype(x.dtype), opt.init(w))
    run = jax.jit(run).lower(w, state, 0, problem.data).compile()
    time.sleep(harness.SETTLE_SECONDS)
    values, begin = np.array([np.inf]), time.perf_counter()
    while values.min() > goal and time.perf_counter() - begin < most:
        w, state, more = run(w, state, MOST_STEPS, problem.data)
        values = np.append(values, more)
    each = (time.perf_counter() - begin) / (len(values) - 1)
    # It is not charged for the steps of the last call that came after the goal.
    count = int(np.argmax(values <= goal) if values.min() <= goal else len(values)) - 1
    return each * count, count, values.min() / lowest - 1


def measure(name: str) -> dict[str, str]:
    problem = load(name)
    lowest, solvers, compile_seconds = prepare_sketched_newton(problem)
    peer, steps = prepare_newton_cholesky(problem, lowest), [solver.steps for solver in solvers]
    calls = {f"key {seed}": solver.call for seed, solver in enumerate(solvers)}
    times = harness.race(calls | {"peer": peer.call}, rounds=ROUNDS[name], repeats=1)
    cholesky = times.pop("peer")
    ours = statistics.median(times.values())
    lbfgs, count, gap = time_lbfgs(problem, lowest, max(PATIENCE * ours, LEAST_SECONDS))
    over, stopped = ("over ", f", stopped at a gap of {gap:.0e}") if gap > GAP else ("", "")
    return {
        "Problem": "{}, {:,} × {}".format(name, *problem.host.shape),
        "`sketched_newton`": f"{ours:.3f} s, {min(steps)} to {max(steps)} steps",
        "Compiling": f"{compile_seconds:.1f} s",
        "`newton-cholesky`": f"{cholesky:.3f} s, {peer.steps} steps",
        "Ratio to it": f"{cholesky / ours:.2f}",
        "`optax.lbfgs`": f"{lbfgs:.2f} s, {count} steps{stopped}",
        "Ratio to L-BFGS": f"{over}{lbfgs / ours:.1f}",
    }


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    names = list(ROUNDS) if os.environ.get("JAXSKETCH_DATA") else ["dense"]
    harness.publish(
        "newton",
        harness.table([measure(name) for name in names]),
        "Time to a relative gap of 1e-8 on ℓ2-regularised logistic regression in float64, from "
        f"zero, with the defaults and `damping=l2`: the median of {KEYS} keys. A ratio is the "
        "peer's time over ours, without compiling. Each solver runs the fewest steps that "
        "reach the gap. a9a and w8a (J. Platt; a9a from UCI Adult) have l2 = 1e-6, and every "
        "solver gets them as sparse matrices. The dense "
        "problem has singular values from 1 to 1e-3 times √n, and l2 = 1e-8.",
    )


if __name__ == "__main__":
    main()
