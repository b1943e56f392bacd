"""Timing, memory and tables for the benchmarks. Each script writes its part of the manual."""

import ctypes
import os
import platform
import resource
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsketch as js

jax.config.update("jax_enable_x64", True)

MANUAL = Path(__file__).parent.parent / "docs"
# BLAS and OpenMP threads spin for a while after a call, which would slow the next contestant.
SETTLE_SECONDS = 0.2


def instruction_sets() -> list[str]:
    """The vector instruction sets that this machine runs, the default first."""
    info = js.kernel_info()
    wide = [name for name in ("avx512", "avx2") if name in info.available]
    return wide or [info.instruction_set or "portable"]


def with_kernels(name: str, function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` with the kernels for an instruction set. The peers' code is unchanged."""
    with js.use_kernels(name):
        return function(*args)


def random_matrix(n: int, d: int, dtype: Any = np.float64) -> tuple[jax.Array, np.ndarray]:
    """A JAX array and a NumPy view of the same memory, so that all contestants read the same."""
    size = n * d * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    host = raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(n, d)
    np.random.default_rng(0).standard_normal(dtype=dtype, out=host)
    return jax.device_put(host, may_alias=True), host


def compiled(function: Callable[..., Any], *args: Any) -> tuple[Callable[[], Any], float]:
    """`function(*args)` as a compiled call without arguments, and the seconds to compile it."""
    begin = time.perf_counter()
    executable = jax.jit(function).lower(*args).compile()
    return lambda: executable(*args), time.perf_counter() - begin


def compiled_for_each(
    function: Callable[..., Any], *args: Any
) -> dict[str, tuple[Callable[[], Any], float]]:
    """`compiled` for each of the `instruction_sets`."""
    return {name: with_kernels(name, compiled, function, *args) for name in instruction_sets()}


def seconds(call: Callable[[], Any], repeats: int = 5) -> float:
    """The shortest of several runs."""
    time.sleep(SETTLE_SECONDS)
    times = []
    for _ in range(repeats):
        begin = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - begin)
    return min(times)


def race(
    calls: Mapping[str, Callable[[], Any]], rounds: int = 4, repeats: int = 2
) -> dict[str, float]:
    """The shortest run of each call. They take turns, so a slow spell of the machine hits all."""
    times = [{name: seconds(call, repeats) for name, call in calls.items()} for _ in range(rounds)]
    return {name: min(one[name] for one in times) for name in calls}


def reads(A: jax.Array) -> dict[str, Callable[[], Any]]:
    """Two ways to read A once: XLA's and NumPy's `A @ x`."""
    x = jnp.ones(A.shape[1], A.dtype)
    host, vector = np.asarray(A), np.asarray(x)
    return {"XLA's read": compiled(jnp.matmul, A, x)[0], "NumPy's read": lambda: host @ vector}


def one_read(A: jax.Array) -> float:
    """The seconds for the faster of `reads`."""
    return min(map(seconds, reads(A).values()))


def extra_memory(call: Callable[[], Any]) -> int:
    """By how many bytes a call raises the resident memory at its peak, result included. Linux."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    jax.block_until_ready(call())
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return max(int(peak) * 1024 - before, 0)


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    """Rows with the same keys, as a Markdown table."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine() -> str:
    """The hardware and software that a result was measured on."""
    info = Path("/proc/cpuinfo")
    cpu = platform.machine()
    if info.exists() and "model name" in info.read_text():
        cpu = info.read_text().split("model name")[1].split(":")[1].splitlines()[0].strip()
    return (
        f"{cpu}, {os.cpu_count()} cores, JAX {jax.__version__}, NumPy {np.__version__}, "
        f"kernels: {js.kernel_info()}"
    )


def publish(name: str, *sections: str) -> None:
    """Prints the sections of a result, and puts them in the manual, under `<!-- name -->`."""
    text = "\n\n".join([*sections, f"`python benchmarks/{name}.py` on {machine()}."])
    print(text)
    replace_block(name, text, *MANUAL.glob("*.md"))


def replace_block(name: str, text: str, *pages: Path) -> None:
    """Writes the text between `<!-- name -->` and `<!-- end of name -->`, where a page has them."""
    start, end = f"<!-- {name} -->\n", f"<!-- end of {name} -->"
    page = next(page for page in pages if start in page.read_text())
    before, rest = page.read_text().split(start)
    page.write_text(f"{before}{start}\n{text}\n\n{end}{rest.split(end)[1]}")
