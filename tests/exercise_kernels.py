"""Runs every native kernel at awkward sizes on each instruction set, for AddressSanitizer."""

from pathlib import Path

import jax
import numpy as np
from jax.experimental.sparse import BCOO
from support import KEY, normal

import jaxsketch as js
from jaxsketch.kernels.cholesky import inverse_cholesky
from jaxsketch.kernels.normal import dense_residual, gram

SHAPES = [(1, 1, 1), (9, 9001, 1), (5, 9000, 3), (19, 2047, 7), (2100, 1030, 17), (6, 1500, 131)]
SHAPES += [(1100, 4200, 48)]  # Read by pairs of cache lines.


@jax.jit
def exercise(hadamard, sparse, fourier, A, Y, scale, entries):
    results = [js.fwht(A[: 1 << (len(A).bit_length() - 1)], axis=0), sparse @ entries]
    for S in (*hadamard, sparse):
        results += [S.apply(A[1:], scale=scale[1:], start=1), S @ A, S.T @ Y]
    products = gram(A, scale)
    results += [inverse_cholesky(products), dense_residual(A, products[:, :1], A[:, :1], scale)]
    return results, [(S @ A, S.T @ Y) for S in fourier]


def exercise_others():
    """Sparse rows, both in place and sorted, and the matrices of signs."""
    for m, n, k, nonzeros in [(1, 1, 1, 1), (70, 2100, 131, 3), (601, 2100, 131, 900)]:
        A, Y = normal((n, k), np.float32), normal((m, k), np.float32)
        for S in js.less_uniform(KEY, m, n, nonzeros=nonzeros), js.rademacher(KEY, m, n):
            jax.block_until_ready((S.apply(A[1:], scale=A[1:, 0], start=1), S.T @ Y))


def main():
    jax.config.update("jax_enable_x64", True)
    names = sorted(set(js.kernel_info().available) - {"auto", "native", "portable"})
    for name in names:
        with js.use_kernels(name):
            exercise_others()
    for index, (m, n, k) in enumerate(SHAPES):
        dtype = np.float32 if index % 2 else np.float64
        A, Y = normal((n, k), dtype), normal((m, k), dtype)
        entries = BCOO((A[::3, 0], np.int32([(i, i % k) for i in range(0, n, 3)])), shape=A.shape)
        fourier = [f(KEY, m, n) for f in (js.srft, js.srct, js.fjlt) if index in (2, 5)]
        sketches = (
            [js.srht(KEY, m, n), js.mixed_srht(KEY, m, n)],
            js.sparse_sign(KEY, m, n),
            fourier,
        )
        for name in names:
            with js.use_kernels(name):
                jax.block_until_ready(exercise(*sketches, A, Y, A[:, 0] ** 2, entries))
    if "sanitized.so" in Path("/proc/self/maps").read_text():
        print("sanitized.so is loaded")


if __name__ == "__main__":
    main()
