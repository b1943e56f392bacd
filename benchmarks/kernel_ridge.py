"""Kernel ridge regression by `solve_psd`, against plain conjugate gradients and dense Cholesky.

The diamonds and California housing data are read from the folder that JAXSKETCH_DATA names.
"""

import functools
import os
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse.linalg
from harness import compiled, extra_memory, publish, seconds, table

import jaxsketch as js
from jaxsketch._core.inputs import aligned_empty

KEY = jax.random.key(0)
N, LARGE, RTOL, SHIFT_PER_ROW = 20_000, 50_000, 1e-6, 1e-6
GRADES = {
    "cut": ["Fair", "Good", "Very Good", "Premium", "Ideal"],
    "color": list("JIHGFED"),
    "clarity": ["I1", "SI2", "SI1", "VS2", "VS1", "VVS2", "VVS1", "IF"],
}


def load(name: str, n: int) -> tuple[jax.Array, jax.Array]:
    """Standardised features and target, for n rows drawn at random."""
    folder = Path(os.environ["JAXSKETCH_DATA"])
    if name == "diamonds":
        frame = pd.read_csv(folder / "diamonds.csv")
        for column, grades in GRADES.items():
            frame[column] = frame[column].map(grades.index)
        data = np.c_[frame.drop(columns="price"), frame["price"]].astype(float)
    else:
        data = np.loadtxt(folder / "cal_housing.data", delimiter=",")
    data = np.random.default_rng(0).permutation(data)[:n]
    data = (data - data.mean(axis=0)) / data.std(axis=0)
    return jnp.asarray(data[:, :-1]), jnp.asarray(data[:, -1])


def kernel(X: jax.Array) -> js.Operator:
    return js.kernel_operator(lambda x, y: jnp.exp(-jnp.sum((x - y) ** 2) / (2 * x.size)), X)


def solve(X: jax.Array, y: jax.Array) -> js.PSDSolution:
    return js.solve_psd(KEY, kernel(X), y, shift=SHIFT_PER_ROW * len(y), rtol=RTOL)


def formed(X: jax.Array) -> np.ndarray:
    """K + shift I in NumPy, from one matrix product and without a second copy."""
    points = np.asarray(X) / X.shape[1] ** 0.5
    halves, ones = np.sum(points**2, axis=1) / 2, np.ones(len(X))
    K = aligned_empty((len(X),) * 2, points.dtype)
    np.matmul(np.c_[points, -halves, ones], np.c_[points, ones, -halves].T, out=K)
    np.exp(K, out=K)
    K.flat[:: len(X) + 1] += SHIFT_PER_ROW * len(X)
    return K


def plain_iterations(name: str) -> int:
    """How many steps conjugate gradients takes without a preconditioner, on the formed matrix."""
    (X, y), steps = load(name, N), []
    product = functools.partial(scipy.linalg.blas.dsymv, 1.0, formed(X).T)
    K = scipy.sparse.linalg.LinearOperator((N, N), product, dtype=float)
    assert scipy.sparse.linalg.cg(K, y, rtol=RTOL, callback=steps.append)[1] == 0
    return len(steps)


def lineax_step(multiply: object, operand: object, y: jax.Array) -> float:
    """The seconds for one more step of lineax's solver."""

    def run(steps: int, operand: object, y: jax.Array) -> jax.Array:
        product, tag = functools.partial(multiply, operand), lx.positive_semidefinite_tag
        solver = lx.CG(rtol=0, atol=0, max_steps=steps, stabilise_every=None)
        return lx.linear_solve(lx.FunctionLinearOperator(product, y, tag), y, solver).value

    few, many = (compiled(functools.partial(run, steps), operand, y)[0] for steps in (1, 5))
    return (seconds(many, 1) - seconds(few, 1)) / 4


def ours(name: str, n: int) -> tuple[dict[str, str], float, float]:
    """A row of the table, and the seconds to run and to compile."""
    X, y = load(name, n)
    (call, compiling), found = compiled(solve, X, y), []

    def run() -> None:
        begin = time.perf_counter()
        found.extend([jax.block_until_ready(call()), time.perf_counter() - begin])

    memory, (fit, running) = extra_memory(run), found
    assert fit.ok
    row = {
        "Data": name,
        "n": f"{n:,}",
        "Rank": f"{fit.rank:,}",
        "Iterations": str(fit.iterations),
        "Residual": f"{fit.residual_norm / jnp.linalg.norm(y):.0e}",
        "Solve, s": f"{running:.1f}",
        "Compile, s": f"{compiling:.1f}",
        "Memory, GB": f"{memory / 1e9:.2f}",
    }
    return row, running, compiling


def operator_step(name: str) -> float:
    X, y = load(name, N)
    return lineax_step(lambda K, x: K @ x + SHIFT_PER_ROW * N * x, kernel(X), y)


def dense_times() -> tuple[float, float, float]:
    """The seconds to form the matrix, for a step on it, and for Cholesky. No data changes them."""
    X, y = load("diamonds", N)
    begin, K = time.perf_counter(), formed(X)
    forming = time.perf_counter() - begin

    def by_cholesky() -> np.ndarray:
        factor = scipy.linalg.cho_factor(K.T, lower=True, overwrite_a=True, check_finite=False)
        return scipy.linalg.cho_solve(factor, y, check_finite=False)

    return forming, lineax_step(jnp.matmul, jax.device_put(K), y), seconds(by_cholesky, 1)


def main() -> None:
    if not os.environ.get("JAXSKETCH_DATA"):
        sys.exit("JAXSKETCH_DATA must name the folder with diamonds.csv and cal_housing.data.")
    name, (forming, step, cholesky) = "California housing", dense_times()
    (row, running, compiling), count = ours(name, N), plain_iterations(name)
    peers = {
        "lineax CG, same operator": count * operator_step(name),
        "lineax CG, formed matrix": forming + count * step,
        "SciPy's Cholesky": forming + cholesky,
    }
    comparisons = [
        {
            "Peer": peer,
            "Iterations": str(count) if "CG" in peer else "",
            "Time, s": f"{time_taken:.0f}",
            "Our speed-up": f"{time_taken / running:.1f}×",
            "With our compilation": f"{time_taken / (running + compiling):.1f}×",
        }
        for peer, time_taken in peers.items()
    ]
    publish(
        "kernel_ridge",
        "**Kernel ridge regression** by `solve_psd` with its defaults, in float64: d standardised "
        "features, a Gaussian kernel of length scale √d, a shift of 1e-6 n and a relative residual "
        "of 1e-6. Each solve was timed once. Memory is the rise of the process's peak during the "
        "solve. The dense matrix takes 3.2 GB at n = 20,000, and 20 GB at 50,000.",
        table([row, ours("diamonds", N)[0], ours("diamonds", LARGE)[0]]),
        "The peers on California housing, without their own compilation. The times of lineax are "
        "extrapolated: the iterations that plain CG needs were counted on the formed matrix, and "
        "multiplied by the measured time of one step. The two dense peers include forming the "
        "matrix. Their times do not depend on its entries, and were measured on the diamonds.",
        table(comparisons),
    )


if __name__ == "__main__":
    main()
