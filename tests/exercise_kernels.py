"""Runs every native kernel at awkward sizes on each instruction set, for AddressSanitizer."""

from pathlib import Path

import jax
import numpy as np
from jax.experimental.sparse import BCOO
from layouts import layouts
from support import KEY, normal

import jaxsketch as js
from jaxsketch.kernels import columns, counter, direct
from jaxsketch.kernels.cholesky import inverse_cholesky_or_zeros
from jaxsketch.kernels.normal import dense_residual, gram
from jaxsketch.kernels.offload import offload
from jaxsketch.kernels.products import multiply

SHAPES = [(1, 1, 1), (9, 9001, 1), (5, 9000, 3), (19, 2047, 7), (2100, 1030, 17), (6, 1500, 131)]
# For NumPy operands. The last is read in short runs.
HOST_SHAPES = [*SHAPES, (3, 1025, 2), (70, 600, 4), (130, 129, 5), (9000, 1100, 171)]


@jax.jit
def exercise(hadamard, sparse, fourier, A, Y, scale, entries):
    results = [js.fwht(A[: 1 << (len(A).bit_length() - 1)], axis=0), sparse @ entries]
    for S in (*hadamard, sparse):
        results += [S.apply(A[1:], scale=scale[1:], start=1), S @ A, S.T @ Y]
    products = gram(A, scale)
    results += [
        offload(inverse_cholesky_or_zeros)(products),
        dense_residual(A, products[:, :1], A[:, :1], scale),
    ]
    return results, [(S @ A, S.T @ Y) for S in fourier]


def exercise_others():
    """Sparse rows, both in place and sorted, and the matrices of signs."""
    for m, n, k, nonzeros in [(1, 1, 1, 1), (70, 2100, 131, 3), (601, 2100, 131, 900)]:
        A, Y = normal((n, k), np.float32), normal((m, k), np.float32)
        for S in js.less_uniform(KEY, m, n, nonzeros=nonzeros), js.rademacher(KEY, m, n):
            jax.block_until_ready((S.apply(A[1:], scale=A[1:, 0], start=1), S.T @ Y))
    for sizes, k in ((43, 9), 19), ((9, 43), 3):
        A = normal((386, k), np.float32)
        js.tensor_srct(KEY, 300, sizes).apply(A, scale=A[:, 0], start=1).block_until_ready()


def exercise_on_host(m, n, k, dtype):
    """Direct calls in every layout. The first two layouts end where their allocation does."""
    A, Y, start = normal((n, k), dtype), normal((m, k), dtype), counter.words(1)
    scale, X = np.maximum(A[:, 0].real, 0), A[:1].T
    sketches = [family(KEY, m, n) for family in (js.mixed_srht, js.sparse_sign, js.count_sketch)]
    sketches.append(js.gaussian(KEY, m % 200 + 1, n))
    kernels = [(S._kernel(), tuple(map(np.array, jax.tree.leaves(S)))) for S in sketches]
    for kernel, state in kernels:
        columns.apply_transposed(kernel, state, np.resize(Y, (kernel.m, k)), n, start)
    for view in layouts(A).values():
        for kernel, state in kernels:
            columns.apply(kernel, state, view, scale, start)
        gram(view, scale, every=2, single=True)
        dense_residual(view, X, A[:, :1], scale)
        dense_residual(view, np.resize(A, (k, 9)), np.resize(A, (n, 9)), scale)
        direct.row_major(view)
        multiply(view, np.triu(np.resize(A, (k, k))))
        multiply(view.T, view)


def main():
    jax.config.update("jax_enable_x64", True)
    names = sorted(set(js.kernel_info().available) - {"auto", "native", "portable"})
    for name in names:
        with js.use_kernels(name):
            exercise_others()
            for index, shape in enumerate(HOST_SHAPES):
                exercise_on_host(*shape, (np.float32, np.float64, np.complex64)[index % 3])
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
