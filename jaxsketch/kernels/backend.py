"""Loads the native library, and says which implementation of the kernels runs."""

import contextlib
import ctypes
import dataclasses
import functools
import importlib.metadata
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

# In the order of `Isa` in native/simd.h.
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
# Equal to jaxsketch_abi_version in native/library.cc.
ABI_VERSION = 6
_LIBRARY_NAME = "libjaxsketch_kernels.so"

_choice = jax.make_user_context(default_value=None)
with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()


@dataclasses.dataclass(frozen=True)
class KernelInfo:
    """Which kernels run on the CPU. Other devices always use the portable ones.

    Attributes:
        path: `"native"` or `"portable"`.
        instruction_set: `"avx512"`, `"avx2"` or `"baseline"`; `None` on the portable path.
        available: The names that `use_kernels` accepts on this machine.
        reason: Why the portable path runs; `None` on the native path.
    """

    path: str
    instruction_set: str | None
    available: tuple[str, ...]
    reason: str | None

    def __str__(self) -> str:
        return f"{self.path} ({self.instruction_set or self.reason})"


def _folders() -> Iterator[Path]:
    yield from map(Path, sys.modules[__package__].__path__)
    # Inside a checkout the sources shadow the installed package, which holds the library.
    for distribution in importlib.metadata.distributions(name="jaxsketch"):
        yield Path(str(distribution.locate_file("jaxsketch/kernels")))


def _find_library() -> Path | None:
    if override := os.environ.get("JAXSKETCH_LIBRARY"):
        return Path(override)
    return next((path for folder in _folders() if (path := folder / _LIBRARY_NAME).exists()), None)


def _register(library: ctypes.CDLL, target: str) -> None:
    jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(getattr(library, target)), platform="cpu")


def _open(path: Path) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    if library.jaxsketch_abi_version() != ABI_VERSION:
        raise OSError("it was built from another version of jaxsketch")
    # Only XLA knows which FFI versions it accepts, so offer it one handler. A running CPU back end
    # refuses here and now. Before that, JAX queues the handler, and a refusal stops the back end.
    with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
        jax.devices("cpu")
    _register(library, "jaxsketch_fwht")
    return library


@functools.cache
def _load() -> ctypes.CDLL | str:
    """The native library, or the reason why there is none."""
    path = _find_library()
    if path is None:
        return "the package was installed without a C++ compiler"
    try:
        return _open(path)
    except (OSError, AttributeError, RuntimeError) as error:
        reason = f"the native library cannot be used: {error}"
        warnings.warn(
            f"jaxsketch runs on its slower portable kernels, because {reason}. Upgrade or "
            "reinstall jaxsketch, or set JAXSKETCH_KERNELS=portable to silence this.",
            RuntimeWarning,
            stacklevel=2,
        )
        return reason


def _instruction_sets() -> tuple[str, ...]:
    library = _load()
    return () if isinstance(library, str) else _supported_by(library)


@functools.cache
def _supported_by(library: ctypes.CDLL) -> tuple[str, ...]:
    return INSTRUCTION_SETS[: library.jaxsketch_best_isa() + 1]


def _resolve(name: str) -> str | None:
    """The instruction set that a name stands for, or `None` for the portable path."""
    names = ("auto", "portable", "native", *INSTRUCTION_SETS)
    if name not in names:
        raise ValueError(f"The kernels must be one of {names}, got {name!r}.")
    if name == "portable":
        return None
    supported = _instruction_sets()
    if name == "auto" and not supported:
        return None
    if not supported:
        raise ValueError(f"The {name!r} kernels are unavailable, because {_load()}.")
    if name in ("auto", "native"):
        return supported[-1]
    if name not in supported:
        raise ValueError(f"This CPU does not run {name!r}. It runs {supported}.")
    return name


@functools.cache
def _default_choice() -> str:
    # Read once: unlike `use_kernels`, the environment is no part of jit's cache key.
    return os.environ.get("JAXSKETCH_KERNELS") or "auto"


def instruction_set() -> str | None:
    """The instruction set for kernels traced now, or `None` for the portable path."""
    return _resolve(_choice.value or _default_choice())


@functools.cache
def register(target: str) -> None:
    """Makes the handler that the library exports as `target` known to XLA."""
    library = _load()
    assert not isinstance(library, str)
    _register(library, target)


@functools.cache
def function(name: str, result: Any = None, *arguments: Any) -> Any:
    """A function of the library, with these ctypes. Calling it releases the GIL."""
    library = _load()
    assert not isinstance(library, str)
    return ctypes.CFUNCTYPE(result, *arguments)((name, library))


def is_tracing() -> bool:
    """Whether this runs under a transformation of JAX, even one that traces none of its inputs."""
    return get_opaque_trace_state() != _NOT_TRACING


def kernel_info() -> KernelInfo:
    """Reports which kernels run on the CPU. Like `jax.devices`, it starts JAX's back ends.

    Examples:
        >>> js.kernel_info().path in ("native", "portable")
        True
    """
    current, supported = instruction_set(), _instruction_sets()
    available = ("auto", "portable", *(("native", *supported) if supported else ()))
    if current is not None:
        return KernelInfo("native", current, available, None)
    return KernelInfo("portable", None, available, "requested" if supported else str(_load()))


def use_kernels(name: str) -> contextlib.AbstractContextManager[None]:
    """Chooses the kernels inside a `with` block. Jitted functions are traced again as needed.

    A key draws the same matrix on every path. `jax.export` needs the portable one. The environment
    variable `JAXSKETCH_KERNELS` sets the default for a whole process.

    Args:
        name: `"auto"` (native where possible), `"portable"`, `"native"` (an error where it is
            unavailable), or an instruction set: `"avx512"`, `"avx2"` or `"baseline"`.

    Examples:
        >>> with js.use_kernels("portable"):
        ...     js.kernel_info().path
        'portable'
    """
    _resolve(name)
    return _choice(name)
