"""What a new user sees: first calls, calls on NumPy arrays and peak memory, in new processes."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from harness import MANUAL, extra_memory, publish, race, replace_block, table

import jaxsketch as js

SOLVERS = {"lstsq": js.lstsq, "sketched_lstsq": js.sketched_lstsq}
SHAPES = [(8192, 16), (45_730, 10), (200_000, 64), (2**19, 256)]
KEY = jax.random.key(0)


def problem(n: int, d: int, order: str = "C") -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    A = rng.uniform(-1, 1, (n, d)) if order == "C" else rng.uniform(-1, 1, (d, n)).T
    return A, A @ rng.normal(size=d) + rng.normal(size=n)


def normal_equations(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.linalg.solve(A.T @ A, A.T @ b)


def once(call: Callable[[], Any]) -> float:
    time.sleep(0.2)  # BLAS's threads spin for a while after a call.
    begin = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - begin


def from_numpy(name: str, n: int, d: int) -> dict[str, float]:
    """The first call of a process, one with another n, and warm ones beside the peers."""
    solve, (A, b) = SOLVERS[name], problem(n, d)
    first, other = once(lambda: solve(KEY, A, b)), once(lambda: solve(KEY, A[1:], b[1:]))
    calls = {"warm": lambda: solve(KEY, A, b), "normal": lambda: normal_equations(A, b)}
    times = race(calls, rounds=2, repeats=20 if A.size < 2**20 else 2)
    # NumPy's solver takes ten seconds on the largest problem, so only one process times it.
    if name == "lstsq":
        times["numpy"] = min(once(lambda: np.linalg.lstsq(A, b)) for _ in range(1 + (n < 2**19)))
    return times | {"first": first, "other": other}


def by_layout(name: str, layout: str) -> dict[str, float]:
    """Time and memory for host data, beside a compiled call on a device array."""
    import pandas as pd

    solve, (A, b) = SOLVERS[name], problem(*SHAPES[-1], "C" if layout == "NumPy" else "F")
    host = A if layout == "NumPy" else pd.DataFrame(A, copy=False)
    memory = extra_memory(lambda: solve(KEY, host, b)) / A.nbytes
    compiled, device = jax.jit(solve), jax.device_put((A, b))
    jax.block_until_ready(compiled(KEY, *device))
    calls = {"host": lambda: solve(KEY, host, b), "device": lambda: compiled(KEY, *device)}
    return race(calls, rounds=2) | {"memory": memory}


def compile_time(name: str, gradient: bool, n: int, d: int) -> dict[str, float]:
    def solve(key: jax.Array, A: jax.Array, b: jax.Array) -> Any:
        return SOLVERS[name](key, A, b)

    function = jax.grad(lambda *args: solve(*args).x.sum(), (1, 2)) if gradient else solve
    A, b = jax.ShapeDtypeStruct((n, d), float), jax.ShapeDtypeStruct((n,), float)
    return {"seconds": once(lambda: jax.jit(function).lower(KEY, A, b).compile())}


def first_trials() -> dict[str, float]:
    A, b = problem(4096, 8)
    return {"seconds": once(lambda: js.montecarlo.linf_deviations(KEY, A, b, 200, 100))}


def first_step() -> dict[str, float]:
    loss, (X, y) = optax.sigmoid_binary_cross_entropy, problem(20_000, 32)
    optimizer, w = js.sketched_newton(KEY, js.linear_curvature(loss)), np.zeros(32)

    def objective(w: jax.Array, inputs: jax.Array, targets: jax.Array) -> jax.Array:
        return loss(inputs @ w, targets).mean()

    @jax.jit
    def step(w: jax.Array, state: Any, **data: jax.Array) -> Any:
        value, grad = jax.value_and_grad(objective)(w, **data)
        return optimizer.update(grad, state, w, value=value, value_fn=objective, **data)

    state = optimizer.init(w)
    return {"seconds": once(lambda: step(w, state, inputs=X, targets=1.0 * (y > 0)))}


def many_row_counts() -> dict[str, float]:
    A, b = problem(20_400, 16)

    def sweep(counts: range) -> None:
        for n in counts:
            for solve in SOLVERS.values():
                solve(KEY, A[:n], b[:n])

    sweep(range(20_000, 20_010))
    return {"bytes": extra_memory(lambda: sweep(range(20_200, 20_400)))}


def in_new_process(function: Callable[..., Any], *arguments: Any) -> dict[str, float]:
    command = [sys.executable, __file__, json.dumps([function.__name__, *arguments])]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:,.{1 if seconds < 0.1 else 0}f}"


def calls_table() -> list[dict[str, str]]:
    rows = []
    for n, d in SHAPES:
        found = {name: in_new_process(from_numpy, name, n, d) for name in SOLVERS}
        numpy = found["lstsq"]["numpy"]
        rows += [
            {
                "A": f"{n:,} × {d}",
                "Solver": f"`{name}`",
                "First call, ms": milliseconds(times["first"]),
                "Another n, ms": milliseconds(times["other"]),
                "Warm, ms": milliseconds(times["warm"]),
                "First call × `np.linalg.lstsq`": f"{numpy / times['first']:.2f}",
                "Warm × `np.linalg.lstsq`": f"{numpy / times['warm']:.2f}",
                "Warm × normal equations": f"{times['normal'] / times['warm']:.2f}",
            }
            for name, times in found.items()
        ]
    return rows


def update_readme(rows: list[dict[str, str]]) -> None:
    """Repeats the headline figures there."""
    shown = ["A", "Solver", "First call, ms", "First call × `np.linalg.lstsq`"]
    shown.append("Warm × normal equations")
    text = table([{name: row[name] for name in shown} for row in rows])
    replace_block("headline", text, MANUAL.parent / "README.md")


def layouts_table() -> str:
    cases = [(name, layout) for name in SOLVERS for layout in ("NumPy", "pandas")]
    return table(
        [
            {
                "Solver": f"`{name}`",
                "From": {"NumPy": "NumPy, row-major", "pandas": "pandas, column-major"}[layout],
                "ms": milliseconds(found["host"]),
                "Time relative to a device array": f"{found['host'] / found['device']:.2f}",
                "Peak memory beyond A": f"{found['memory']:.1%}",
            }
            for name, layout in cases
            for found in [in_new_process(by_layout, name, layout)]
        ]
    )


def compile_table() -> str:
    def seconds(*case: Any) -> str:
        return f"{in_new_process(compile_time, *case)['seconds']:.2f}"

    return table(
        [
            {
                "A": f"{n:,} × {d}",
                "Solver": f"`{name}`",
                "`jit`, s": seconds(name, False, n, d),
                "`jit` of `grad`, s": seconds(name, True, n, d),
            }
            for n, d in (SHAPES[0], SHAPES[2])
            for name in SOLVERS
        ]
    )


def main() -> None:
    rows = calls_table()
    update_readme(rows)
    publish(
        "first_call",
        "One call on a float64 NumPy array, without `jit`. Each row comes from a new process, and "
        "the first call is timed after the imports. A ratio above 1 means that jaxsketch is the "
        "faster. The normal equations are `np.linalg.solve(A.T @ A, A.T @ b)`, which gives neither "
        "a bound nor a rank, and squares the condition number.",
        table(rows),
        "At 524,288 × 256, beside the same solver compiled for a device array. Memory is that of "
        "the first call.",
        layouts_table(),
        "Tracing and compiling inside `jax.jit`. The gradient is in A and b.",
        compile_table(),
        f"The first `linf_deviations`, 100 trials at 4,096 × 8, takes "
        f"{in_new_process(first_trials)['seconds']:.2f} s. The first jitted step of "
        f"`sketched_newton`, on a logistic regression of 20,000 × 32, takes "
        f"{in_new_process(first_step)['seconds']:.2f} s. "
        "Both solvers on 200 further row counts raise the peak memory by "
        f"{in_new_process(many_row_counts)['bytes'] / 2**20:.1f} MiB.",
    )


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        name, *arguments = json.loads(sys.argv[1])
        print(json.dumps(globals()[name](*arguments)))
