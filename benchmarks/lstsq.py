"""`js.lstsq` against LAPACK, `jnp.linalg.lstsq` and the normal equations, in float64.

It takes about three minutes and 10 GB. With `--grid` it prints only the grid, and saves nothing.
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import harness
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

import jaxsketch as js

KEY = jax.random.key(0)
SHAPES = [(2**17, 512), (2**20, 256)]
CONDITION, ILL_CONDITIONED_SHAPE = 1e10, (2**17, 512)
# From this n d² on, `dgels` takes so long that it is timed once.
LONG_WORK = 2**36
GRID = {
    1: (2**20,),
    2: (2**16, 2**20),
    16: (2**10, 2**13, 2**18),
    128: (2**7, 2**9, 2**11, 2**15),
    512: (2**7, 2**9, 2**11, 2**13),
    1024: (2**15,),
}


def make_target(A: np.ndarray) -> np.ndarray:
    """Signal and noise of the same size."""
    rng = np.random.default_rng(1)
    signal = A @ rng.standard_normal(A.shape[1])
    return signal + rng.standard_normal(len(A)) * signal.std()


def spoil(A: np.ndarray) -> None:
    """Mixes the columns in place, so that no scaling of them lowers the condition number."""
    d, rng = A.shape[1], np.random.default_rng(2)
    mixing = np.geomspace(1, 1 / CONDITION, d)[:, None] * np.linalg.qr(rng.normal(size=(d, d)))[0]
    for start in range(0, len(A), 4096):
        A[start : start + 4096] = A[start : start + 4096] @ mixing


def backward_error(A: np.ndarray, b: np.ndarray, R: np.ndarray, x: np.ndarray) -> float:
    """Karlson and Waldén's estimate of ‖ΔA‖_F / ‖A‖_F, from the exact triangular factor of A."""
    residual = b - A @ x
    blocks = [residual[i : i + 256] @ A[i : i + 256] for i in range(0, len(A), 256)]
    gradient = np.sum(blocks, axis=0, dtype=np.longdouble).astype(float)
    _, s, Vh = np.linalg.svd(R)
    damped = Vh @ gradient / np.sqrt(s**2 * (x @ x) + residual @ residual)
    return float(np.linalg.norm(damped) / np.linalg.norm(s))


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds for one run, and its result."""
    time.sleep(harness.SETTLE_SECONDS)
    begin = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - begin, result


def dgels(A: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Its seconds, x and R. It overwrites a column-major copy of A, which is not timed."""
    n, d = A.shape
    copy = np.empty((n, d), order="F")
    for start in range(0, n, 256):
        copy[start : start + 256] = A[start : start + 256]
    target, work = np.pad(b, (0, max(d - n, 0))), int(lapack.dgels_lwork(n, d, 1)[0])
    seconds, (factors, x, _) = timed(
        lambda: lapack.dgels(copy, target, lwork=work, overwrite_a=True, overwrite_b=True)
    )
    return seconds, x[:d], np.triu(factors[:d])


def normal_equations(A: np.ndarray, b: np.ndarray) -> np.ndarray | None:
    """By dsyrk and Cholesky, in one BLAS and without a copy. `None` if Cholesky breaks down."""
    try:
        factor = scipy.linalg.cho_factor(blas.dsyrk(1.0, A.T), check_finite=False)
    except np.linalg.LinAlgError:
        return None
    return scipy.linalg.cho_solve(factor, blas.dgemv(1.0, A.T, b), check_finite=False)


def ours(A: jax.Array, b: np.ndarray, **options: Any) -> tuple[Callable[[], js.Solution], float]:
    return harness.compiled(functools.partial(js.lstsq, **options), KEY, A, jnp.asarray(b))


def numpy_style(A: jax.Array, b: np.ndarray) -> Callable[[], jax.Array]:
    return harness.compiled(lambda A, b: jnp.linalg.lstsq(A, b)[0], A, jnp.asarray(b))[0]


def compare(A: jax.Array, host: np.ndarray, condition: str, methods: dict[str, Any]) -> str:
    """One table for one matrix."""
    b, (n, d) = make_target(host), host.shape
    runs = 3 if n * d * d < LONG_WORK else 1
    reference, x, R = min((dgels(host, b) for _ in range(runs)), key=lambda run: run[0])
    baseline, by_jax = timed(numpy_style(A, b))

    def row(name: str, seconds: float, x: Any, **more: Any) -> dict[str, Any]:
        error = "fails" if x is None else f"{backward_error(host, b, R, np.asarray(x)):.0e}"
        return {
            "Solver": name,
            "Seconds": f"{seconds:.2f}",
            "× `dgels`": f"{reference / seconds:.1f}",
            "× `jnp`": f"{baseline / seconds:.1f}",
            "Backward error": error,
            **{name: more.get(name, "") for name in ("Iterations", "Memory", "Compile")},
        }

    rows = []
    for name, (kernels, options) in methods.items():
        call, compile_seconds = harness.with_kernels(
            kernels, functools.partial(ours, **options), A, b
        )
        memory, fit = harness.extra_memory(call), call()
        assert fit.ok
        more = {"Memory": f"{memory / A.nbytes:.0%}", "Compile": f"{compile_seconds:.1f} s"}
        rows.append(row(name, harness.seconds(call, 3), fit.x, Iterations=fit.iterations, **more))
    rows += [row("LAPACK `dgels`", reference, x), row("`jnp.linalg.lstsq`", baseline, by_jax)]
    by_gram = functools.partial(normal_equations, host, b)
    rows.append(row("Normal equations", harness.seconds(by_gram, 3), by_gram()))
    print(f"Measured {n:,} × {d}", *rows, sep="\n", file=sys.stderr)
    return f"**{n:,} × {d}, condition number {condition}.**\n\n{harness.table(rows)}"


def headline(n: int, d: int) -> list[str]:
    A, host = harness.random_matrix(n, d)
    sets = harness.instruction_sets()
    default = {f"`js.lstsq`, {name}": (name, {}) for name in sets}
    sketched = {"`js.lstsq`, `sketch=js.sparse_sign`": (sets[0], {"sketch": js.sparse_sign})}
    methods = default | sketched
    tables = [compare(A, host, "about 1", methods)]
    if (n, d) != ILL_CONDITIONED_SHAPE:
        return tables
    spoil(host)
    return [*tables, compare(jax.device_put(host, may_alias=True), host, "1e10", default)]


def grid_row(n: int, d: int, deficient: bool = False) -> dict[str, str]:
    A, host = harness.random_matrix(n, d)
    if deficient:
        host[:, 0] = host[:, 1]
        A = jax.device_put(host, may_alias=True)
    b, repeats = make_target(host), 7 if n * d * d < 2**26 else 3 if n * d * d < 2**32 else 1
    call, _ = ours(A, b)
    fit, peer = call(), numpy_style(A, b)
    assert fit.ok
    mine = harness.seconds(call, repeats)
    times = {"`jnp`": harness.seconds(peer, repeats), "`dgels`": None, "normal equations": None}
    if not deficient:
        times["`dgels`"] = min(dgels(host, b)[0] for _ in range(min(repeats, 3)))
    if not deficient and n >= d:
        times["normal equations"] = harness.seconds(lambda: normal_equations(host, b), repeats)
    return {
        "n × d": f"{n:,} × {d}" + (", rank d − 1" if deficient else ""),
        "ms": f"{1e3 * mine:.2f}",
        "Iterations": str(fit.iterations),
        **{f"× {name}": f"{t / mine:.2f}" if t else "" for name, t in times.items()},
    }


def grid() -> str:
    rows = [grid_row(n, d) for d, heights in GRID.items() for n in heights]
    rows += [grid_row(n, d, True) for n, d in ((2**20, 2), (2**18, 16), (2**9, 512), (2**13, 512))]
    return f"**The crossover**, on Gaussian matrices.\n\n{harness.table(rows)}"


METHOD = (
    "Compiled, in float64, on a row-major JAX array, with as much noise as signal in b. A ratio "
    "above 1 means that the row's solver is the faster. `dgels` gets its own column-major copy and "
    "optimal workspace, untimed. "
    "The normal equations are `dsyrk` and Cholesky, unrefined. In the first three tables "
    "`jnp` shows one run, as does `dgels` on the largest matrix, and the others the best of three. "
    "Rows that name no instruction set, and all peers, use the widest. Backward error is Karlson "
    "and Waldén's estimate from the exact R factor. Memory is the peak beyond A, as a share of A."
)

if __name__ == "__main__":
    if "--grid" in sys.argv:
        print(grid())
    else:
        tables = [table for shape in SHAPES for table in headline(*shape)]
        harness.publish("lstsq", METHOD, *tables, grid())
