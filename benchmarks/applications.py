"""The applications against scikit-learn and against exact steps."""

import functools
import subprocess
import sys
import warnings
from pathlib import Path

import harness
import jax
import numpy as np
import scipy.signal
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso
from sklearn.utils.extmath import randomized_svd

import jaxsketch as js

sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))
import cp_decomposition

KEY = jax.random.key(0)
SVD_SHAPE, SVD_RANK = (50_000, 1000), 40
LASSO_SHAPE, NON_ZEROS, CORRELATION, ALPHA = (2**18, 512), 10, 0.9, 0.05


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.0f}"


def svd_rows(dtype: type) -> list[dict[str, str]]:
    _, host = harness.random_matrix(*SVD_SHAPE, dtype)
    host *= np.arange(1, SVD_SHAPE[1] + 1, dtype=dtype) ** -0.5
    A = jax.device_put(host, may_alias=True)
    gram = (host.T @ host).astype(float)
    optimal = np.linalg.eigvalsh(gram)[:-SVD_RANK].sum()

    def error(result: tuple[np.ndarray, ...]) -> float:
        U, s, Vh = map(np.asarray, result)
        captured = np.sum(s.astype(float) * (2 * np.sum((U.T @ host) * Vh, axis=1) - s))
        return np.sqrt((np.trace(gram) - captured) / optimal)

    ours = harness.compiled_for_each(lambda key, A: js.randomized_svd(key, A, SVD_RANK), KEY, A)
    peers = [
        functools.partial(
            randomized_svd,
            host,
            SVD_RANK,
            n_iter=2,
            power_iteration_normalizer=name,
            random_state=0,
        )
        for name in ("none", "LU")
    ]
    calls = {name: call for name, (call, _) in ours.items()}
    times = harness.race({**calls, "plain": peers[0], "stable": peers[1]}, rounds=4, repeats=1)
    peer_error = error(peers[0]())
    return [
        {
            "dtype": np.dtype(dtype).name,
            "kernels": name,
            "ours, ms": milliseconds(times[name]),
            "scikit-learn, ms": milliseconds(times["plain"]),
            "speed-up": f"{times['plain'] / times[name]:.2f}",
            "against its LU variant": f"{times['stable'] / times[name]:.2f}",
            "our error": f"{error(call()):.4f}",
            "its error": f"{peer_error:.4f}",
            "compile, s": f"{compile_time:.1f}",
        }
        for name, (call, compile_time) in ours.items()
    ]


def svd() -> str:
    return (
        "**Randomized SVD** of a 50,000 × 1,000 matrix with singular values like 1/√j: rank 40, "
        "oversampling 10 and 2 power iterations on both sides. "
        "scikit-learn's default for 2 iterations does not normalise them; its LU "
        "variant does. Its BLAS has the widest instructions in every row. Errors are Frobenius "
        "norms over the optimal one.\n\n"
        + harness.table(svd_rows(np.float64) + svd_rows(np.float32))
    )


def lasso() -> str:
    n, d = LASSO_SHAPE
    _, host = harness.random_matrix(n, d)
    for block in np.split(host, 64):
        block[:, 1:] *= (1 - CORRELATION**2) ** 0.5
        block[:] = scipy.signal.lfilter([1], [1, -CORRELATION], block)
    rng, truth = np.random.default_rng(1), np.zeros(d)
    truth[rng.choice(d, NON_ZEROS, replace=False)] = rng.choice([-1, 1], NON_ZEROS)
    b = host @ truth + rng.standard_normal(n)
    A, fortran = jax.device_put(host, may_alias=True), np.asfortranarray(host)

    def objective(x: np.ndarray) -> float:
        return np.mean((host @ x - b) ** 2) / 2 + ALPHA * np.abs(x).sum()

    def scikit(gram: bool = False, **options: object) -> np.ndarray:
        model = Lasso(ALPHA, fit_intercept=False, copy_X=False, random_state=0, **options)
        model.precompute = fortran.T @ fortran if gram else False
        return model.fit(fortran, b, check_input=False).coef_

    exact = scikit(gram=True, tol=1e-12)
    best = objective(exact)

    calls = {"scikit-learn, Gram matrix": functools.partial(scikit, gram=True, tol=1e-3)}
    shared = fortran.T @ fortran

    def epochs(selection: str) -> int:
        """The fewest that reach 1%, found quickly: the Gram matrix gives the same iterates."""
        for count in range(1, 200):
            model = Lasso(ALPHA, fit_intercept=False, copy_X=False, precompute=shared)
            model.set_params(selection=selection, max_iter=count, tol=1e-9, random_state=0)
            if objective(model.fit(fortran, b, check_input=False).coef_) <= 1.01 * best:
                break
        return count

    for selection in ("cyclic", "random"):
        count = epochs(selection)
        calls[f"scikit-learn, {count} {selection} epochs"] = functools.partial(
            scikit, selection=selection, max_iter=count, tol=1e-9
        )
    times = {name: harness.seconds(call, 2) for name, call in calls.items()}
    fastest = min(times.values())
    rows = [(name, "", times[name], call(), "") for name, call in calls.items()]
    for name, options in {
        "`m=4096`": {"m": 4096},
        "`m=4096, sketch=js.count_sketch`": {"m": 4096, "sketch": js.count_sketch},
        "`m=2048, refine=True, tol=1e-4`": {"m": 2048, "refine": True, "tol": 1e-4},
    }.items():
        solve = functools.partial(js.sketched_lasso, penalty=2 * n * ALPHA, **options)
        ours = harness.compiled_for_each(solve, KEY, A, jax.device_put(b))
        for kernels, (call, compile_time) in ours.items():
            fit = call()
            assert fit.ok
            seconds = harness.seconds(call, 3)
            rows.append((name, kernels, seconds, np.asarray(fit.x), f"{compile_time:.1f}"))
    table = [
        {
            "solver": name,
            "kernels": kernels,
            "ms": milliseconds(seconds),
            "speed-up": f"{fastest / seconds:.2f}",
            "above the optimum": f"{objective(x) / best - 1:.3%}",
            "non-zeros": np.count_nonzero(x),
            "compile, s": compile_time,
        }
        for name, kernels, seconds, x, compile_time in rows
    ]
    return (
        f"**Lasso** at 2^18 × 512 in float64: columns k apart have correlation {CORRELATION}^k, "
        f"{NON_ZEROS} coefficients are ±1, the noise has variance 1, and `alpha` is {ALPHA}. The "
        f"optimum has {np.count_nonzero(exact)} non-zeros. Speed-ups are over the fastest setting "
        "of scikit-learn that comes within 1% of it. scikit-learn gets A in Fortran order, skips "
        "its input checks, and stops at the first epoch that is within 1%. Our times include the "
        "status, the bounds and the exact residual.\n\n" + harness.table(table)
    )


def cp() -> str:
    size, rank, m, sweeps = 256, 16, 1024, 100
    with jax.enable_x64(False):
        results = cp_decomposition.compare(size, rank, m, sweeps)
    exact = sum(results["exact"][:2])
    rows = [
        {
            "steps": name,
            "set-up, ms": milliseconds(setup),
            "a sweep, ms": f"{1e3 * seconds / sweeps:.2f}",
            "speed-up in all": f"{exact / (setup + seconds):.1f}",
            "relative error": f"{error:.4f}",
        }
        for name, (setup, seconds, error) in results.items()
    ]
    return (
        f"**CP decomposition** of a {size}³ float32 tensor of rank {rank} with 10% noise: {sweeps} "
        f"sweeps of alternating least squares from the same start, m = {m}.\n\n"
        + harness.table(rows)
    )


def kronecker() -> str:
    script = """
import time, jax, numpy as np, jaxsketch as js
rng = np.random.default_rng(0)
A = js.Kronecker(*(rng.normal(size=(n, 8)) for n in (50_000, 60_000)))
b = js.Kronecker(*(rng.normal(size=n) for n in (50_000, 60_000)))
for _ in range(2):
    begin = time.perf_counter()
    fit = jax.block_until_ready(js.sketched_lstsq(jax.random.key(0), A, b))
    print(time.perf_counter() - begin)
assert fit.ok
print(fit.m, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    first, second, m, peak = map(
        float, subprocess.check_output([sys.executable, "-c", script]).split()
    )
    return (
        "**Kronecker regression** with factors of 50,000 × 8 and 60,000 × 8, so 3·10⁹ rows, at the "
        f"default `eps` (m = {m:,.0f}) without 64-bit mode: {first:.1f} s with compilation and "
        f"{milliseconds(second)} ms after it. The process peaks at {peak / 1024:,.0f} MiB."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    harness.publish("applications", svd(), lasso(), cp(), kronecker())
