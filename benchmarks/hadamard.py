"""The SRHT against `fht-cpu` and against one read of A, and how it scales."""

import functools
import warnings
from collections.abc import Callable

import fht_cpu
import jax
import numpy as np
from harness import (
    compiled,
    instruction_sets,
    publish,
    race,
    random_matrix,
    reads,
    seconds,
    table,
    with_kernels,
)

import jaxsketch as js

KEY = jax.random.key(0)
SHAPES = [(18, 128, np.float32), (18, 128, np.float64), (17, 512, np.float64)]


def ours(A: jax.Array, m: int, family: Callable = js.srht) -> tuple[Callable, float]:
    """A call that draws and applies a sketch, and the seconds to compile it."""
    return compiled(lambda key, A: family(key, m, A) @ A, KEY, A)


def peer(A: np.ndarray, m: int, axis: int, work: np.ndarray) -> np.ndarray:
    """Signs, transform and selection, in a buffer that is allocated beforehand."""
    rng, n = np.random.default_rng(0), A.shape[axis]
    signs = (2 * rng.integers(2, size=n, dtype=np.int8) - 1).astype(A.dtype)
    np.multiply(A, np.expand_dims(signs, 1 - axis), out=work)
    return np.take(fht_cpu.fht(work, axis=axis), rng.integers(n, size=m), axis=axis) * m**-0.5


def against_peers(bits: int, d: int, dtype: type) -> tuple[list[dict[str, str]], dict[str, str]]:
    A, host = random_matrix(2**bits, d, dtype)
    m, flipped, work = 16 * d, np.ascontiguousarray(host.T), np.empty_like(host)
    sets, passes = instruction_sets(), reads(A)
    plain = {isa: with_kernels(isa, ours, A, m) for isa in sets}
    calls = {isa: call for isa, (call, _) in plain.items()}
    calls |= {f"mixed {isa}": with_kernels(isa, ours, A, m, js.mixed_srht)[0] for isa in sets}
    S, by_columns = js.mixed_srht(KEY, m, A), flipped.T
    variants = {
        "`mixed_srht` from NumPy": lambda: S @ host,
        "The same, column-major": lambda: S @ by_columns,
        "`S.T @ Y`": compiled(lambda key, Y: js.srht(key, m, len(A)).T @ Y, KEY, A[:m])[0],
    }
    for path in ("baseline", "portable"):
        if path in js.kernel_info().available and path not in sets:
            variants[path] = with_kernels(path, ours, A, m)[0]
    flipped_peer = functools.partial(peer, flipped, m, 1, work.reshape(d, -1))
    times = race({**calls, **passes, "flipped": flipped_peer, **variants}, rounds=3)
    by_rows = seconds(functools.partial(peer, host, m, 0, work), 2)
    name, read = f"2^{bits} × {d} {dtype.__name__}", min(map(times.__getitem__, passes))
    main = [
        {
            "A": name,
            "Kernels": isa,
            "`srht`, ms": f"{1e3 * times[isa]:.1f}",
            "Against `fht-cpu`": f"{by_rows / times[isa]:.1f}×",
            "Against `fht-cpu` on Aᵀ": f"{times['flipped'] / times[isa]:.1f}×",
            "Reads of A": f"{times[isa] / read:.1f}",
            "`mixed_srht`, reads": f"{times[f'mixed {isa}'] / read:.1f}",
            "Compile, s": f"{compiling:.2f}",
        }
        for isa, (_, compiling) in plain.items()
    ]
    return main, {"A": name} | {key: f"{times[key] / times[sets[0]]:.1f}" for key in variants}


def other_shapes(shapes: list[tuple[str, int, int]]) -> list[dict[str, str]]:
    cases = {
        f"{label} × {d}": (n * d, *ours(random_matrix(n, d, np.float32)[0], 2048, js.mixed_srht))
        for label, n, d in shapes
    }
    times = race({name: call for name, (_, call, _) in cases.items()})
    return [
        {
            "A, float32": name,
            "ms": f"{1e3 * times[name]:.1f}",
            "ns an entry": f"{1e9 * times[name] / size:.2f}",
            "Compile, s": f"{compiling:.2f}",
        }
        for name, (size, _, compiling) in cases.items()
    ]


def narrow(d: int) -> dict[str, str]:
    n = 2**24 // d
    A = random_matrix(n, d, np.float64)[0]
    # BLAS and XLA read short rows slowly, so the yardstick is the same memory in longer rows.
    passes = reads(A.reshape(-1, 128))
    calls = {isa: with_kernels(isa, ours, A, 2048, js.mixed_srht)[0] for isa in instruction_sets()}
    times = race({**calls, **passes}, rounds=2, repeats=3)
    read = min(map(times.__getitem__, passes))
    row = {"A, float64": f"{n:,} × {d}"}
    for isa in calls:
        row[f"{isa}, ns an entry"] = f"{1e9 * times[isa] / A.size:.2f}"
        row[f"{isa}, reads of A"] = f"{times[isa] / read:.1f}"
    return row


def main() -> None:
    warnings.filterwarnings("ignore", "Array is not F-contiguous")
    peers, variants = zip(*(against_peers(*shape) for shape in SHAPES), strict=True)
    shapes = [
        ("2^18", 2**18, 128),
        ("(2^18 + 1)", 2**18 + 1, 128),
        ("3 · 2^18", 3 * 2**18, 128),
        ("10 · 2^18", 10 * 2**18, 128),
        ("2^18", 2**18, 123),
        ("2^22", 2**22, 3),
        ("2^22", 2**22, 1),
    ]
    publish(
        "hadamard",
        "`srht(key, 16 * d, A) @ A` on a row-major A, drawing the sketch included. `fht-cpu` does "
        "signs, transform and selection on all cores. One read is the faster of XLA's and NumPy's "
        "`A @ x`. Each time is the best of several runs.",
        table([row for rows in peers for row in rows]),
        "Time relative to `srht` with the first kernels above, for host arrays, the transpose and "
        "the other paths. From NumPy the sketch is drawn beforehand, and nothing is compiled:",
        table(variants),
        "`mixed_srht` with m = 2048 as n grows, and on narrow or odd widths:",
        table(other_shapes(shapes)),
        "The same on narrow matrices, against one read of as many bytes in rows of 128 entries:",
        table([narrow(d) for d in (1, 4, 8, 16)]),
    )


if __name__ == "__main__":
    main()
