"""`sketched_lstsq` against the normal equations and SciPy, on large and on small problems."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from harness import (
    compiled,
    extra_memory,
    instruction_sets,
    publish,
    race,
    random_matrix,
    seconds,
    table,
    with_kernels,
)

import jaxsketch as js

KEY = jax.random.key(0)
solve = functools.partial(js.sketched_lstsq, eps=0.5, delta=0.01)


def normal_equations(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.linalg.solve(A.T @ A, A.T @ b)


def problem(n: int, d: int) -> tuple[jax.Array, np.ndarray, np.ndarray]:
    A, host = random_matrix(n, d)
    return A, host, host @ np.ones(d) + np.random.default_rng(1).standard_normal(n)


def large() -> list[dict[str, str]]:
    A, host, b = problem(2**20, 256)
    on_device, exact = jnp.asarray(b), normal_equations(host, b)
    ours = {
        isa: with_kernels(isa, compiled, solve, KEY, A, on_device) for isa in instruction_sets()
    }
    calls = {isa: call for isa, (call, _) in ours.items()}
    memory = {isa: extra_memory(call) for isa, call in calls.items()}
    times = race({**calls, "gram": lambda: normal_equations(host, b)}, 3)
    by_scipy = seconds(lambda: scipy.linalg.lstsq(host, b), 1)
    taller = [jax.ShapeDtypeStruct((10 * len(A), *x.shape[1:]), x.dtype) for x in (A, b)]

    def measures(isa: str) -> dict[str, str]:
        fit, time = calls[isa](), times[isa]
        used = np.max(np.abs(fit.x - exact) / fit.error_bound)
        return {
            f"Time, with m = {fit.m:,}": f"{time:.2f} s",
            "Against the normal equations in NumPy": f"{times['gram'] / time:.1f}×",
            "Against `scipy.linalg.lstsq`": f"{by_scipy / time:.0f}×",
            "Memory beyond A": f"{memory[isa] / A.nbytes:.1%} of A",
            "Compilation": f"{ours[isa][1]:.2f} s",
            "Compilation at ten times the rows": f"{compiled(solve, KEY, *taller)[1]:.2f} s",
            "Largest error, as a share of its bound": f"{used:.0%}",
        }

    columns = {isa: with_kernels(isa, measures, isa) for isa in calls}
    return [
        {"Measure": name} | {isa: column[name] for isa, column in columns.items()}
        for name in next(iter(columns.values()))
    ]


def smaller(n: int, d: int) -> dict[str, str]:
    A, host, b = problem(n, d)
    on_device, repeats = jnp.asarray(b), 200 if n < 10**4 else 5
    call, compiling = compiled(solve, KEY, A, on_device)
    time = seconds(call, repeats)
    portable = seconds(with_kernels("portable", compiled, solve, KEY, A, on_device)[0], repeats)
    by_gram = seconds(lambda: normal_equations(host, b), repeats)
    direct = seconds(compiled(jnp.linalg.lstsq, A, on_device)[0], repeats)
    return {
        "A": f"{n:,} × {d}",
        "Jitted, ms": f"{1e3 * time:.2f}",
        "Without `jit`, ms": f"{1e3 * seconds(lambda: solve(KEY, A, on_device), repeats):.2f}",
        "Portable, ms": f"{1e3 * portable:.2f}",
        "Against normal equations": f"{by_gram / time:.2f}×",
        "Against `jnp.linalg.lstsq`": f"{direct / time:.2f}×",
        "Compile, s": f"{compiling:.2f}",
    }


def main() -> None:
    publish(
        "one_pass",
        "`sketched_lstsq` at 2^20 × 256 in float64, eps 0.5, delta 0.01, with the sketch drawn and "
        "the error bounds computed inside the timed call. The peers return the exact solution, "
        "and use the machine's widest instructions in every column.",
        table(large()),
        "The same call on smaller problems. A ratio below 1 is a loss.",
        table([smaller(1000, 8), smaller(2**14, 16), smaller(2**17, 64)]),
    )


if __name__ == "__main__":
    main()
