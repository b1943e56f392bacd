"""Least squares with a convolution and with sparse matrices, against SciPy's `lsmr`."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.sparse.linalg
from harness import extra_memory, publish, seconds, table

import jaxsketch as js

N, D = 2**20, 256
KEY = jax.random.key(0)


def spectrum_of_pulse() -> np.ndarray:
    """Noise whose power falls smoothly, so that its first D circular shifts have condition 1e8."""
    phases = np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=N // 2 + 1))
    phases[[0, -1]] = 1
    return phases * 1e-8 ** (np.sin(np.linspace(0, np.pi / 2, N // 2 + 1)) ** 2)


def sparse_row(condition: float) -> dict[str, str]:
    """One call on a matrix whose columns are mixed in pairs, so that scaling cannot help."""
    n, d, rng = 300_000, 300, np.random.default_rng(2)
    A = scipy.sparse.random_array((n, d), density=4 / d, rng=rng, data_sampler=rng.standard_normal)
    gaps = np.geomspace(1, 1 / condition, d // 2)
    A = (A @ scipy.sparse.block_diag([[[1, 1], [-gap, gap]] for gap in gaps])).tocsr()
    x, found = rng.normal(size=d), []
    b, options = A @ x, {"atol": 1e-14, "btol": 1e-14, "conlim": 0, "maxiter": d}
    ours = seconds(lambda: found.append(np.asarray(js.lstsq(KEY, A, b).x)), 1)
    theirs = seconds(lambda: found.append(scipy.sparse.linalg.lsmr(A, b, **options)[0]), 1)
    errors = (f"{np.linalg.norm(each - x) / np.linalg.norm(x):.0e}" for each in found)
    return {
        "Condition number": f"{condition:.0e}",
        "`lstsq`, s": f"{ours:.2f}",
        "`lsmr`, s": f"{theirs:.2f}",
        **dict(zip(("Our relative error", "Its error"), errors, strict=True)),
    }


def main() -> None:
    spectrum, rng, products = spectrum_of_pulse(), np.random.default_rng(1), []

    def forward(x: np.ndarray) -> np.ndarray:
        products.append(1)
        return scipy.fft.irfft(spectrum * scipy.fft.rfft(x.ravel(), N))

    def backward(y: np.ndarray) -> np.ndarray:
        products.append(1)
        return scipy.fft.irfft(spectrum.conj() * scipy.fft.rfft(y.ravel()))[:D]

    def convolve(x: jax.Array) -> jax.Array:
        return jnp.fft.irfft(spectrum * jnp.fft.rfft(x, N))

    in_scipy = scipy.sparse.linalg.LinearOperator((N, D), forward, backward, dtype=float)
    x = rng.normal(size=D)
    b, rows = forward(x), []

    def run(name: str, solve: Callable[[], Any]) -> int:
        found, begin = [], time.perf_counter()
        products.clear()
        memory = extra_memory(lambda: found.append(np.asarray(solve())))
        rows.append(
            {
                "Solver": name,
                "Products": len(products) or "",
                "Relative error of x": f"{np.linalg.norm(found[0] - x) / np.linalg.norm(x):.0e}",
                "Seconds": f"{time.perf_counter() - begin:.1f}",
                "Peak memory": f"{memory / (8 * N * D):.0%}",
            }
        )
        return len(products)

    run("`lstsq` on a `js.operator`", lambda: js.lstsq(KEY, js.operator(convolve, (N, D)), b).x)
    count = run("`lstsq` on a SciPy operator", lambda: js.lstsq(KEY, in_scipy, b).x)
    options = {"atol": 0, "btol": 0, "conlim": 0, "maxiter": count}
    run("`lsmr`, stopped", lambda: scipy.sparse.linalg.lsmr(in_scipy, b, **options)[0])
    condition = 1 / np.abs(spectrum).min()
    publish(
        "operators",
        f"A is {D} circular shifts of a pulse of length {N:,}, applied by FFT in float64. The "
        f"pulse's spectrum spans a ratio of {condition:.0e}, which is about the condition number. "
        "Times are of the first call, compiling included. Memory is a share of the dense matrix's. "
        "`lsmr` is stopped after as many iterations as `lstsq` took products.",
        table(rows),
        "One call on a SciPy sparse matrix of 300,000 × 300 with about eight entries a row. `lsmr` "
        "stops at a tolerance of 1e-14, or after 300 iterations.",
        table([sparse_row(1), sparse_row(1e6)]),
    )


if __name__ == "__main__":
    main()
