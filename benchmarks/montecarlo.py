"""Trials a second of `linf_deviations` with SRHT, against NumPy loops; and a rare event's time."""

import functools
import time
from collections.abc import Callable

import fht_cpu
import harness
import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import jaxsketch as js

N, D, M, TRIALS = 4096, 16, 256, 4000
ROUNDS = 5


def by_lstsq(sketched: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(sketched[:D].T, sketched[D])[0]


def by_normal_equations(sketched: np.ndarray) -> np.ndarray:
    gram = sketched @ sketched.T
    return np.linalg.solve(gram[:D, :D], gram[:D, D])


def numpy_loop(A: np.ndarray, b: np.ndarray, solve: Callable, threads: int) -> np.ndarray:
    """The same experiment, in the layout that fht-cpu likes best and with one reused buffer."""
    pinv = np.linalg.pinv(A)
    exact = pinv @ b
    unit = np.linalg.norm(A @ exact - b) * np.linalg.norm(pinv, 2) / np.sqrt(D)
    columns = np.ascontiguousarray(np.column_stack([A, b]).T)
    buffer, rng = np.empty_like(columns), np.random.default_rng(0)
    solutions = np.empty((TRIALS, D))
    for trial in range(TRIALS):
        np.multiply(columns, 1.0 - 2 * rng.integers(0, 2, N, np.int8), out=buffer)
        fht_cpu.fht(buffer, num_threads=threads)
        solutions[trial] = solve(buffer.take(rng.integers(0, N, M), axis=1))
    return np.abs(solutions - exact).max(axis=1) / unit


def busy_cores(call: Callable) -> float:
    """CPU time over wall time, in the fastest of several runs."""
    time.sleep(harness.SETTLE_SECONDS)
    runs = []
    for _ in range(ROUNDS):
        cpu, wall = time.process_time(), time.perf_counter()
        jax.block_until_ready(call())
        runs.append((time.perf_counter() - wall, time.process_time() - cpu))
    wall, cpu = min(runs)
    return cpu / wall


def rare_event() -> str:
    """One run down to about 1e-9 with the whole solver as its score, compilation included."""
    key, m = jax.random.key(0), 128
    A, b = js.montecarlo.instances.random_orthonormal(key, 1024, 4, dtype=np.float32)

    def achieved_eps(S: js.Sketch) -> jax.Array:
        fit = js.sketch_and_solve(S, A, b)
        return jnp.where(fit.ok, 2 * jnp.max(jnp.abs(fit.x)), jnp.inf)

    eps, begin = 2 * scipy.stats.t.isf(1e-9 / 8, m - 3) / (m - 3) ** 0.5, time.perf_counter()
    tail = js.montecarlo.tail_probability(key, achieved_eps, eps, m=m, n=1024, progress=False)
    return (
        f"`tail_probability` with `sketch_and_solve` as its score, at 1024 × 4 and m = {m} in "
        f"float32, takes {time.perf_counter() - begin:.0f} s, compilation included. "
        f"At the Gaussian law's 1e-9 it finds {tail.estimate:.1e} "
        f"({tail.lower:.1e} to {tail.upper:.1e}) for `mixed_srht`, with status "
        f"`{js.Status(int(tail.status)).name}`."
    )


def main() -> None:
    (A, host), key = harness.random_matrix(N, D), jax.random.key(0)
    b = np.random.default_rng(1).normal(size=N)
    ours = functools.partial(js.montecarlo.linf_deviations, key, A, b, M, TRIALS, sketch=js.srht)
    first_call = harness.seconds(ours, 1)
    sets = harness.instruction_sets()
    contestants = {
        f"`linf_deviations`, {isa}": functools.partial(harness.with_kernels, isa, ours)
        for isa in sets
    }
    for name, solve in {"`lstsq`": by_lstsq, "normal equations": by_normal_equations}.items():
        for threads in (1, 2):
            label = f"NumPy loop, {name}, fht-cpu on {threads} thread{'s' * (threads > 1)}"
            contestants[label] = functools.partial(numpy_loop, host, b, solve, threads)
    for name, call in contestants.items():
        if scipy.stats.ks_2samp(ours(), call()).pvalue < 1e-4:
            raise SystemExit(f"{name} does not draw the same deviations.")

    # Interleaved, so that a slow spell of the machine falls on all alike.
    rounds = [[harness.seconds(call, 1) for call in contestants.values()] for _ in range(ROUNDS)]
    best = np.min(rounds, axis=0)
    rows = [
        {"Method": name, "Trials a second": f"{TRIALS / seconds:,.0f}"}
        | {f"Speed-up with {isa}": f"{seconds / best[i]:.2f}×" for i, isa in enumerate(sets)}
        for name, seconds in zip(contestants, best, strict=True)
    ]
    sketches = jax.jit(jax.vmap(lambda key: (js.srht(key, M, N) @ A).sum()))
    vmapped = functools.partial(sketches, jax.random.split(key, TRIALS))
    jax.block_until_ready(vmapped())
    harness.publish(
        "montecarlo",
        f"{TRIALS:,} trials of SRHT at {N} × {D}, m = {M}, float64, the exact solve included; the "
        f"best of {ROUNDS} rounds. The loops use the machine's widest instructions throughout.",
        harness.table(rows),
        f"Cores busy (CPU time over wall time): {busy_cores(ours):.2f} in `linf_deviations`, and "
        f"{busy_cores(vmapped):.2f} in a plain `vmap` of `srht(key, m, n) @ A` over keys. The "
        f"first call takes {first_call - best[0]:.1f} s more, to compile.",
        rare_event(),
    )


if __name__ == "__main__":
    main()
