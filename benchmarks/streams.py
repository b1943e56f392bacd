"""A stream larger than memory: its speed and footprint, and what sharded solvers communicate.

python benchmarks/streams.py [--gib 50]
"""

import argparse
import functools
import json
import math
import os
import re
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import harness
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsketch as js

D, DTYPE, KEY = 128, jnp.float32, jax.random.key(0)
BLOCK_ROWS, MEMORY_ROWS = 2**18, 2**22
BLOCKS_PER_TURN = 40
BLOCK_BYTES = BLOCK_ROWS * D * 4
TRUTH = np.linspace(-1, 1, D, dtype=np.float32)


@functools.partial(jax.jit, donate_argnums=1, keep_unused=True)
def generate(index: jax.Array, previous: Any = None) -> tuple[jax.Array, jax.Array]:
    """One block, by a hash of each entry's position: a real generator would outweigh the sketch.

    It takes over the memory of the previous block.
    """

    def uniform(shape: tuple[int, ...], salt: int) -> jax.Array:
        h = jnp.arange(math.prod(shape), dtype=jnp.uint32) + salt
        h = (h ^ h >> 16) * np.uint32(0x7FEB352D) + index * np.uint32(0x9E3779B1)
        h = (h ^ h >> 15) * np.uint32(0x846CA68B)
        return (h ^ h >> 16).astype(jnp.int32).astype(DTYPE).reshape(shape) * 2.0**-31

    A = uniform((BLOCK_ROWS, D), 0)
    return A, A @ TRUTH + uniform((BLOCK_ROWS,), 2**30)


def empty() -> js.streaming.Stream:
    return js.streaming.init(KEY, 2**40, D, dtype=DTYPE)


def long_stream(gib: float) -> dict[str, Any]:
    """Runs in a process of its own, so that its peak memory is the stream's."""
    sets = harness.instruction_sets()
    count = max(math.ceil(gib * 2**30 / BLOCK_BYTES), len(sets) * BLOCKS_PER_TURN)
    sketching: dict[str, list[float]] = {isa: [] for isa in sets}
    begin = time.perf_counter()
    jax.block_until_ready(js.streaming.solve(js.streaming.update(empty(), *generate(np.uint32(0)))))
    compiling, state = time.perf_counter() - begin, empty()
    for isa in sets:  # Each compiles its own additions.
        harness.with_kernels(isa, js.streaming.update, empty(), *generate(np.uint32(0)))
    block, waited, begin = None, 0.0, time.perf_counter()
    for index in range(count):
        isa = sets[index // BLOCKS_PER_TURN % len(sets)]
        if index % BLOCKS_PER_TURN == 0:
            waited -= time.perf_counter()
            input(f"{isa}\n")
            waited += time.perf_counter()
        block = jax.block_until_ready(generate(np.uint32(index), block))
        started = time.perf_counter()
        state = jax.block_until_ready(harness.with_kernels(isa, js.streaming.update, state, *block))
        sketching[isa].append(time.perf_counter() - started)
    fit = jax.block_until_ready(js.streaming.solve(state))
    return {
        "rows": state.rows,
        "m": state.m,
        "ok": bool(fit.ok),
        "error": float(np.abs(fit.x - TRUTH).max()),
        "bound": float(fit.error_bound.min()),
        "compiling": compiling,
        "sketching": sketching,
        "total": time.perf_counter() - begin - waited,
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
    }


def communication() -> list[dict[str, Any]]:
    """Runs in a process with four devices. Nothing is executed: it reads the compiled programs."""
    mesh = jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType.Auto,))
    rows = jax.NamedSharding(mesh, jax.P("rows"))
    loss = optax.sigmoid_binary_cross_entropy

    def newton(A: jax.Array, b: jax.Array) -> jax.Array:
        preconditioner = js.scale_by_sketched_newton(
            KEY, js.linear_curvature(loss), m=16 * D, damping=1e-3
        )
        w = jnp.asarray(TRUTH)
        grad = jax.grad(lambda w: loss(A @ w, b).mean())(w)
        return preconditioner.update(grad, preconditioner.init(w), w, inputs=A, targets=b)[0]

    functions = {
        "`S @ A`": lambda A, b: js.mixed_srht(KEY, 16 * D, A) @ A,
        "`sketched_lstsq`": lambda A, b: js.sketched_lstsq(KEY, A, b, m=16 * D).x,
        "`lstsq`": lambda A, b: js.lstsq(KEY, A, b, m=16 * D).x,
        "Newton direction": newton,
    }

    def sent(function: Any, n: int) -> str:
        shapes = [jax.ShapeDtypeStruct(shape, DTYPE, sharding=rows) for shape in ((n, D), (n,))]
        text = jax.jit(function).lower(*shapes).compile().as_text()
        results = re.findall(
            r"= (.*?) (?:all-\w+|all-to-all|collective-\w+|reduce-scatter)\(", text
        )
        arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", " ".join(results))
        sizes = (
            int(bits or 8) // 8 * math.prod(json.loads(f"[{shape}]")) for bits, shape in arrays
        )
        return f"{sum(sizes):,}"

    return [
        {"Bytes in collectives": name, **{f"n = 2^{k}": sent(function, 2**k) for k in (20, 28)}}
        for name, function in functions.items()
    ]


def start_child(*arguments: str, **environment: str) -> subprocess.Popen:
    command, pipe = [sys.executable, __file__, *arguments], subprocess.PIPE
    return subprocess.Popen(
        command, env=os.environ | environment, stdin=pipe, stdout=pipe, text=True, bufsize=1
    )


def contestants() -> dict[str, Callable[[], Any]]:
    """Ways to sketch the same rows in memory. The first is the reference."""
    A, host = harness.random_matrix(MEMORY_ROWS, D, np.float32)
    S, b = js.mixed_srht(KEY, empty().m, A), host @ TRUTH
    columns = host.reshape(D, -1).T  # Other values in the same memory.

    def blocks(size: int, wait: float = 0.0) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for first in range(0, len(host), size):
            if wait:
                time.sleep(wait)
            yield host[first : first + size], b[first : first + size]

    def consume(source: Any) -> js.streaming.Stream:
        return js.streaming.consume(empty(), source, progress=False)

    in_memory, arguments = jax.jit(lambda S, A, b: (S @ A, S @ b)), (S, A, jnp.asarray(b))
    for isa in harness.instruction_sets():
        jax.block_until_ready(harness.with_kernels(isa, in_memory, *arguments))
        harness.with_kernels(isa, consume, (host, b))
    return {
        "In memory: `S @ A` and `S @ b`": lambda: in_memory(*arguments),
        "`consume`, whole arrays, read in place": lambda: consume((host, b)),
        "`consume`, a column-major array, read in place": lambda: consume((columns, b)),
        "`consume`, blocks of 1,000 rows, copied": lambda: consume(blocks(1000)),
        "`consume`, copied from a source that waits 1 s for each 2 GiB": lambda: consume(
            blocks(BLOCK_ROWS, BLOCK_BYTES / 2**31)
        ),
    }


def speed_rows(rates: dict[str, dict[str, list[float]]]) -> list[dict[str, str]]:
    """From the runs of each way with each instruction set. The first way is the reference."""
    rows: dict[str, dict[str, str]] = {}
    for isa, ways in rates.items():
        speeds = {name: statistics.harmonic_mean(runs) for name, runs in ways.items()}
        reference = next(iter(speeds.values()))
        for name, speed in speeds.items():
            row = rows.setdefault(name, {"Sketching": name})
            row[f"{isa}, GiB/s"] = f"{speed / 2**30:.2f}"
            row[f"{isa}, of that in memory"] = f"{speed / reference:.0%}"
    return list(rows.values())


def main(gib: float) -> None:
    traffic = start_child("--part", "communication", JAX_NUM_CPU_DEVICES="4").communicate()[0]
    sent = json.loads(traffic)
    # Before allocating, because a child starts with its parent's peak memory.
    with start_child("--part", "stream", "--gib", str(gib)) as child:
        calls = contestants()
        rates = {isa: {name: [] for name in calls} for isa in harness.instruction_sets()}
        # The stream pauses now and then for the others, so that all meet the same machine.
        while (line := child.stdout.readline().strip()) in rates:
            for name, call in calls.items():
                seconds = harness.with_kernels(line, harness.seconds, call, 1)
                rates[line][name].append(MEMORY_ROWS * D * 4 / seconds)
            child.stdin.write("\n")
    stream = json.loads(line)
    size, sketching = stream["rows"] * D * 4, sum(map(sum, stream["sketching"].values()))
    for isa, times in stream["sketching"].items():
        rates[isa]["`update`, the long stream"] = [BLOCK_BYTES / seconds for seconds in times]
    harness.publish(
        "streams",
        f"A stream of {stream['rows']:,} × {D} in float32 ({size / 2**30:.0f} GiB), generated in "
        f"blocks of {BLOCK_ROWS:,} rows, with the default family and eps (m = {stream['m']:,}). "
        f"The process peaked at **{stream['peak'] / 2**20:,.0f} MiB**. "
        f"Generating, sketching and solving took {stream['total']:.1f} s, of which `update` took "
        f"{sketching:.1f} s; compiling took {stream['compiling']:.1f} s before that. "
        f"`ok` was {stream['ok']}, the largest distance from the true coefficients "
        f"{stream['error']:.3f}, and the smallest error bound {stream['bound']:.3f}.",
        harness.table(speed_rows(rates)),
        f"Speeds are means. All rows but the last sketch one matrix of "
        f"{MEMORY_ROWS * D * 4 / 2**30:.0f} GiB with the same m, in pauses of the long stream, at "
        "which it also changes its instruction set. Copying shares the cores with sketching.",
        f"Rows sharded over 4 devices, d = {D}, m = {16 * D:,}, float32. Each collective in the "
        "compiled program is counted once, whether it is in a loop or in a rare branch.",
        harness.table(sent),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gib", type=float, default=50)
    parser.add_argument("--part", choices=["stream", "communication"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.part is None:
        main(options.gib)
    else:
        print(json.dumps(long_stream(options.gib) if options.part == "stream" else communication()))
