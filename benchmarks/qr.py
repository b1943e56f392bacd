"""`qr` against SciPy's Householder QR, on a tall matrix."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg
from harness import compiled, instruction_sets, publish, random_matrix, seconds, table, with_kernels

import jaxsketch as js

KEY = jax.random.key(0)
N, D, CONDITION = 2**19, 256, 1e12


def matrix() -> tuple[jax.Array, np.ndarray]:
    _, host = random_matrix(N, D)
    rotation = np.linalg.qr(np.random.default_rng(1).standard_normal((D, D)))[0]
    mixing = np.geomspace(1, 1 / CONDITION, D)[:, None] * rotation
    for block in np.split(host, 128):
        block[:] = block @ mixing
    return jax.device_put(host, may_alias=True), host


def timed(call: Callable[[], Any], A: np.ndarray) -> tuple[float, str]:
    """The seconds for one call, and its errors in orthogonality and in every 16th row of A."""
    begin = time.perf_counter()
    result = jax.block_until_ready(call())
    elapsed, (Q, R, *order) = time.perf_counter() - begin, map(np.asarray, result)
    rows = A[::16, order[0]] if order else A[::16]
    errors = np.linalg.norm(Q.T @ Q - np.eye(D), 2), np.linalg.norm(rows - Q[::16] @ R)
    return elapsed, f"{errors[0]:.0e}, {errors[1] / np.linalg.norm(rows):.0e}"


def rows(pivoting: bool, A: jax.Array, host: np.ndarray) -> list[dict[str, str]]:
    options = {"mode": "economic", "pivoting": pivoting, "check_finite": False}
    peer, peer_errors = timed(lambda: scipy.linalg.qr(host, **options), host)

    def row(kernels: str) -> dict[str, str]:
        first, errors = timed(lambda: js.qr(KEY, host, pivoting=pivoting), host)
        eager = min(first, seconds(lambda: js.qr(KEY, host, pivoting=pivoting), 1))
        call, compiling = compiled(lambda key, A: js.qr(key, A, pivoting=pivoting), KEY, A)
        return {
            "Pivoting": "yes" if pivoting else "no",
            "Kernels": kernels,
            "SciPy, s": f"{peer:.1f}",
            "Ours, s": f"{eager:.2f}",
            "Speed-up": f"{peer / eager:.1f}×",
            "First call": f"{peer / first:.1f}×",
            "Under `jit`": f"{peer / seconds(call, 2):.1f}×",
            "Compile, s": f"{compiling:.1f}",
            "Our errors": errors,
            "SciPy's errors": peer_errors,
        }

    return [with_kernels(name, row, name) for name in instruction_sets()]


def main() -> None:
    A, host = matrix()
    publish(
        "qr",
        "**Tall QR** of a 2^19 × 256 NumPy array in float64 of condition 1e12, against "
        "`scipy.linalg.qr` in economic mode, which was timed once. Outside `jit` nothing is "
        "compiled. Its triangular products, like SciPy, use BLAS with the widest instructions in "
        "every row. The errors are ‖QᵀQ − I‖₂ "
        "and the relative Frobenius norm of A − QR on a sample of rows.",
        table(rows(False, A, host) + rows(True, A, host)),
    )


if __name__ == "__main__":
    main()
