"""Time and memory of every sketch family, and four of them against SciPy."""

import functools
import math
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import harness
import jax
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxsketch as js
from jaxsketch.kernels import counter

KEY = jax.random.key(0)
SHAPES = [(2**18, 128, np.float32), (2**18, 128, np.float64), (2**17, 512, np.float64)]
# Growth is measured from this shape to ten times its rows.
GROWTH_SHAPE, GROWTH_M = (100_000, 32), 128
# A call that takes longer than this is timed once.
LONG_SECONDS = 0.5


def two_factors(family: Callable[..., js.Sketch]) -> Callable[..., js.Sketch]:
    """A tensor family for an unstructured matrix, with its rows split as evenly as they can be."""

    def draw(key: jax.Array, m: int, A: jax.Array) -> js.Sketch:
        second = max(size for size in range(1, math.isqrt(len(A)) + 1) if len(A) % size == 0)
        return family(key, m, (len(A) // second, second))

    return draw


# Each family, and how its cost depends on n at fixed m and d.
FAMILIES = {
    "count_sketch": (js.count_sketch, "n"),
    "sparse_sign": (js.sparse_sign, "n"),
    "mixed_srht": (js.mixed_srht, "n"),
    "srht": (js.srht, "n"),
    "srft": (js.srft, "n log n"),
    "srct": (js.srct, "n log n"),
    "fjlt": (js.fjlt, "n log n"),
    "uniform_sampling": (js.uniform_sampling, "1"),
    "less_uniform": (js.less_uniform, "1"),
    "sparsified": (lambda key, m, A: js.sparsified(key, m, A, probabilities=A[:, 0] ** 2), "n"),
    "leverage_sampling": (js.leverage_sampling, "n log n"),
    "less": (js.less, "n log n"),
    "tensor_srht": (two_factors(js.tensor_srht), "n"),
    "tensor_srct": (two_factors(js.tensor_srct), "n log n"),
    "ams": (js.ams, "n"),
    "rademacher": (js.rademacher, "n"),
    "gaussian": (js.gaussian, "n"),
}


class Cost(NamedTuple):
    seconds: float
    compile_seconds: float
    extra_bytes: int


def product(family: Callable[..., js.Sketch], m: int) -> Callable[..., jax.Array]:
    return lambda key, A: family(key, m, A) @ A


def measure(family: Callable[..., js.Sketch], m: int, A: Any) -> Cost:
    """Of drawing a sketch and applying it."""
    begin = time.perf_counter()
    run = jax.jit(product(family, m)).lower(KEY, A).compile()
    compile_seconds, times = time.perf_counter() - begin, []

    def timed() -> None:
        begin = time.perf_counter()
        run(KEY, A).block_until_ready()
        times.append(time.perf_counter() - begin)

    # The allocator can reuse resident pages, which the compiler's own count does not miss.
    plan = run.memory_analysis()
    extra = max(harness.extra_memory(timed) - plan.output_size_in_bytes, plan.temp_size_in_bytes)
    for _ in range(0 if times[0] > LONG_SECONDS else 5 if times[0] < 0.15 else 2):
        timed()
    return Cost(min(times), compile_seconds, extra)


def scipy_sparse_sign(m: int, A: np.ndarray) -> list[Callable[[], np.ndarray]]:
    """The product with a ready matrix, in both compressed formats."""
    S = js.sparse_sign(KEY, m, A)
    rows, values = S._kernel().entries(counter.counters(len(A)), A.dtype, S.seeds)
    columns = np.tile(np.arange(len(A)), len(rows))
    matrix = scipy.sparse.coo_array((np.ravel(values), (np.ravel(rows), columns)), S.shape)
    return [functools.partial(form.dot, A) for form in (matrix.tocsc(), matrix.tocsr())]


def scipy_srft(m: int, A: np.ndarray) -> list[Callable[[], np.ndarray]]:
    S, n = js.srft(KEY, m, A), len(A)
    signs, rows = np.asarray(counter.unpack_signs(S.signs, A.dtype))[:, None], np.asarray(S.rows)

    def apply() -> np.ndarray:
        spectrum = scipy.fft.rfft(signs * A, axis=0, workers=2, overwrite_x=True)
        picked = spectrum[np.minimum(rows, n - rows)]
        return (picked.real - np.where(rows > n // 2, -1, 1)[:, None] * picked.imag) / m**0.5

    return [apply]


def scipy_srct(m: int, A: np.ndarray) -> list[Callable[[], np.ndarray]]:
    S = js.srct(KEY, m, A)
    signs, g = (np.asarray(counter.unpack_signs(bits, A.dtype)) for bits in (S.signs, S.generator))
    rows, options = np.asarray(S.rows), {"axis": 0, "workers": 2, "overwrite_x": True}

    def apply() -> np.ndarray:
        spectrum = scipy.fft.rfft(signs[:, None] * A, **options)
        spectrum *= scipy.fft.rfft(g).conj()[:, None]
        return scipy.fft.irfft(spectrum, **options)[rows] / m**0.5

    return [apply]


def scipy_count_sketch(m: int, A: Any) -> list[Callable[[], Any]]:
    return [lambda: scipy.linalg.clarkson_woodruff_transform(A, m, 0)]


PEERS = {
    "count_sketch": scipy_count_sketch,
    "sparse_sign": scipy_sparse_sign,
    "srft": scipy_srft,
    "srct": scipy_srct,
}


def comparison(name: str, operand: str, A: Any, peers: list[Callable[[], Any]]) -> dict[str, str]:
    ours = harness.compiled(product(FAMILIES[name][0], 16 * A.shape[1]), KEY, A)[0]
    calls = {"ours": ours} | {f"peer {index}": call for index, call in enumerate(peers)}
    # SciPy's transforms take seconds, and the margin over them is wide.
    seconds, *others = harness.race(calls, rounds=1 if name in ("srft", "srct") else 3).values()
    peer = min(others)
    return {
        "Family": f"`{name}`",
        "A": operand,
        "ms": f"{1e3 * seconds:.1f}",
        "SciPy, ms": f"{1e3 * peer:.1f}",
        "Speed-up": f"{peer / seconds:.1f}",
    }


def dense_operands(overview: dict[str, dict[str, str]]) -> list[dict[str, str]]:
    comparisons = []
    for n, d, dtype in SHAPES:
        (A, host), m = harness.random_matrix(n, d, dtype), 16 * d
        label, read = f"{n:,} × {d} {dtype.__name__}", harness.one_read(A)
        for name, (family, _) in FAMILIES.items():
            if dtype == np.float32 and name not in PEERS:
                overview[name][label] = ""
                continue
            cost = measure(family, m, A)
            speed = f"{1e3 * cost.seconds:,.1f} ms, {cost.seconds / read:.1f} reads"
            memory = f"{cost.extra_bytes / A.nbytes:.0%}"
            overview[name][label] = f"{speed}, {memory}"
            print(name, label, overview[name][label], file=sys.stderr, flush=True)
            overview[name]["Compiling, s"] = f"{cost.compile_seconds:.1f}"
            if name in PEERS:
                calls = PEERS[name](m, host)
                if name != "count_sketch" and dtype == np.float32:  # SciPy draws its own.
                    np.testing.assert_allclose(calls[0](), family(KEY, m, A) @ A, atol=1e-3)
                comparisons.append(comparison(name, label, A, calls))
    return comparisons


def sparse_operands() -> list[dict[str, str]]:
    comparisons, rng = [], np.random.default_rng(0)
    for n, d, _ in SHAPES[1:]:
        for density in (0.01, 0.1):
            A = scipy.sparse.random_array((n, d), density=density, format="csr", rng=rng)
            peers = [*scipy_count_sketch(16 * d, A), *scipy_count_sketch(16 * d, A.tocsc())]
            label = f"{n:,} × {d}, {density:.0%} non-zero"
            comparisons.append(comparison("count_sketch", label, BCOO.from_scipy_sparse(A), peers))
    return comparisons


def growth(overview: dict[str, dict[str, str]]) -> None:
    n, d = GROWTH_SHAPE
    operands = {
        "short": harness.random_matrix(n, d)[0],
        "tall": harness.random_matrix(10 * n, d)[0],
    }
    expected = {"1": 1, "n": 10, "n log n": 10 * math.log(10 * n) / math.log(n)}
    for name, (family, order) in FAMILIES.items():
        apply = product(family, GROWTH_M)
        calls = {size: harness.compiled(apply, KEY, A)[0] for size, A in operands.items()}
        times = harness.race(calls, rounds=1, repeats=3)
        ratio = times["tall"] / times["short"]
        overview[name]["10 × the rows"] = f"{ratio:.1f} ({expected[order]:.0f})"


def lazy_product() -> str:
    A = js.Kronecker(harness.random_matrix(50_000, 4)[0], harness.random_matrix(60_000, 4)[0])
    times = [1e3 * measure(family, 4096, A).seconds for family in (js.tensor_srht, js.tensor_srct)]
    return (
        f"A lazy Kronecker product of 50,000 × 4 and 60,000 × 4 goes to 4,096 rows in "
        f"{times[0]:.1f} ms with `tensor_srht` and {times[1]:.1f} ms with `tensor_srct`."
    )


def each_instruction_set(
    family: Callable[..., js.Sketch], m: int, A: jax.Array
) -> dict[str, Callable[[], jax.Array]]:
    calls = harness.compiled_for_each(product(family, m), KEY, A)
    return {name: call for name, (call, _) in calls.items()}


def gaussian_against_numpy() -> str:
    (A, host), m = harness.random_matrix(2**15, 128), 2048
    rng, block = np.random.default_rng(0), np.empty((m, 1024))

    def by_numpy() -> np.ndarray:
        parts = np.split(host, len(host) // block.shape[1])
        return sum(rng.standard_normal(out=block) @ part for part in parts) / m**0.5

    calls = each_instruction_set(js.gaussian, m, A)
    times = harness.race({**calls, "NumPy": by_numpy}, rounds=2, repeats=1)
    results = (
        f"{1e3 * times[name]:.0f} ms with {name}, {times['NumPy'] / times[name]:.1f} times as fast"
        for name in calls
    )
    return (
        f"NumPy, drawing a Gaussian matrix in blocks and multiplying, takes {len(A):,} × "
        f"{A.shape[1]} to {m:,} rows in {1e3 * times['NumPy']:.0f} ms. `gaussian` takes "
        f"{', and '.join(results)}."
    )


def tensor_families() -> str:
    rows = []
    for n, d, _ in SHAPES[1:]:
        A = harness.random_matrix(n, d)[0]
        names = "tensor_srht", "tensor_srct"
        srht, srct = (each_instruction_set(FAMILIES[name][0], 16 * d, A) for name in names)
        for kernels in srht:
            times = harness.race({"srht": srht[kernels], "srct": srct[kernels]}, rounds=2)
            rows.append(
                {
                    "A, unstructured": f"{n:,} × {d} float64",
                    "Kernels": kernels,
                    "`tensor_srht`, ms": f"{1e3 * times['srht']:.0f}",
                    "`tensor_srct`, ms": f"{1e3 * times['srct']:.0f}",
                    "Times as long": f"{times['srct'] / times['srht']:.1f}",
                }
            )
    return harness.table(rows)


def main() -> None:
    overview = {name: {"Family": f"`{name}`", "Compiling, s": ""} for name in FAMILIES}
    comparisons = sorted(
        dense_operands(overview) + sparse_operands(), key=lambda row: row["Family"]
    )
    growth(overview)
    harness.publish(
        "families",
        "Drawing a sketch of m = 16d rows and applying it, compiled. Each cell gives the time, the "
        "same in reads of A, and the memory beyond the operand "
        "and the result as a share of A. The last column is the growth in time from "
        f"{GROWTH_SHAPE[0]:,} × {GROWTH_SHAPE[1]} to ten times the rows at m = {GROWTH_M}, with "
        "that of the stated cost "
        "in brackets; the shorter matrix fits in the L3 cache. The tensor families get an "
        "unstructured operand here, and the leverage families estimate their scores.",
        harness.table(list(overview.values())),
        tensor_families(),
        lazy_product(),
        gaussian_against_numpy(),
        "The peers are `scipy.linalg.clarkson_woodruff_transform`, a ready `scipy.sparse` matrix "
        "with the same entries, and the same transforms by `scipy.fft` on two workers. SciPy gets "
        "the faster of CSR and CSC. For a sparse A it returns a sparse result, and jaxsketch a "
        "dense one from a `BCOO`. The two take turns, in runs apart from those above.",
        harness.table(comparisons),
    )


if __name__ == "__main__":
    main()
