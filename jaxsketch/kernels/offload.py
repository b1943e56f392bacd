"""Runs part of a compiled program as NumPy code, so that XLA need not compile it.

The part becomes one call of native/offload.cc, which comes back to `_respond`. Unlike
`jax.pure_callback`, that copies no operand, and leaves the program one that JAX can cache on disk
and dispatch quickly.
"""

import atexit
import contextlib
import contextvars
import ctypes
import dataclasses
import functools
import hashlib
import itertools
import re
import traceback
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from jaxsketch._core.inputs import aligned_empty, is_traced
from jaxsketch.kernels import backend, direct
from jaxsketch.kernels.primitive import all_native

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_TARGET = "jaxsketch_offload"
_DTYPES = {code: dtype for dtype, code in direct.TYPE_CODES.items()}


@dataclasses.dataclass(frozen=True)
class _Call:
    """All of a call but its arrays. `fixed` has `None` for each, and the other leaves, typed."""

    function: Callable[..., Any]
    structure: Any
    fixed: tuple[tuple[type, Any] | None, ...]
    kernels: str
    x64: bool

    def __call__(self, *arrays: Any) -> Any:
        supply = iter(arrays)
        leaves = [next(supply) if leaf is None else leaf[1] for leaf in self.fixed]
        args, kwargs = self.structure.unflatten(leaves)
        return self.function(*args, **kwargs)


# Never pruned: a program may still be running after JAX has dropped its last reference to it.
_calls: dict[int, _Call] = {}
# XLA's buffer for the first result of the call that this thread is running, until it is taken.
_first_buffer = contextvars.ContextVar[np.ndarray | None]("first_buffer", default=None)


def offload(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes a traced call of `function` run on NumPy views of its arrays when the program runs.

    That happens on one CPU device with the native kernels. Elsewhere, under `vmap`, in
    `jax.export`, or if it needs a kernel that has no native handler, it is traced as usual.

    Args:
        function: Pure, and written for JAX and NumPy arrays alike. Given NumPy arrays, it must not
            compute with JAX, nor keep them. Its arguments are pytrees, whose leaves other than
            arrays are static. Its results are arrays, and are cast to the types that tracing
            found. It cannot be differentiated.
    """

    @functools.wraps(function)
    def offloaded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        kernels = backend.instruction_set() if backend.is_tracing() else None
        if kernels is None:
            return function(*args, **kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [leaf for leaf in leaves if _is_array(leaf)]
        if not any(isinstance(x, jax.Array) for x in arrays) or _has_mesh(arrays):
            return function(*args, **kwargs)
        fixed = tuple(None if _is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
        call = _Call(function, structure, fixed, kernels, jax.enable_x64.value)
        traced = _jitted.trace(call, *arrays)
        if not _can_offload(traced.jaxpr, len(arrays)):
            return _jitted(call, *arrays)
        results = _offload_p.bind(*arrays, jaxpr=traced.jaxpr, call=call)
        return jax.tree.unflatten(traced.out_tree, results)

    return offloaded


def new_first_result(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An uninitialised array, of which no result but the first may be a view.

    In an offloaded function it is XLA's own buffer if that fits, which spares a copy.
    """
    buffer = _first_buffer.get()
    if buffer is None or (buffer.shape, buffer.dtype) != (shape, dtype):
        return aligned_empty(shape, dtype)
    _first_buffer.set(None)
    return buffer


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _jitted(call: _Call, *arrays: Any) -> Any:
    return call(*arrays)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _has_mesh(arrays: Sequence[Any]) -> bool:
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    return not all(mesh.empty for mesh in meshes)


def _can_offload(jaxpr: ClosedJaxpr, operands: int) -> bool:
    captures_tracers = len(jaxpr.in_avals) != operands or is_traced(jaxpr.consts)
    plain = all(aval.dtype in direct.TYPE_CODES for aval in (*jaxpr.in_avals, *jaxpr.out_avals))
    # Running a portable twin from inside a program could wait for the very thread that it is on.
    return plain and not captures_tracers and not jaxpr.effects and all_native(jaxpr.jaxpr)


def _identify(call: _Call) -> int:
    """A number for no other call in this process, and where possible the same in every process."""
    text = re.sub(r"(<function [\w.]+) at 0x\w+", r"\1", f"{call.function.__module__} {call!r}")
    first = int.from_bytes(hashlib.sha256(text.encode()).digest()[:7])
    return next(n for n in itertools.count(first) if _calls.setdefault(n, call) == call)


def _lower_traced(ctx: Any, *values: Any, jaxpr: ClosedJaxpr, call: _Call) -> Any:
    return mlir.lower_fun(jaxpr_as_fun(jaxpr), multiple_results=True)(ctx, *values)


def _lower_on_cpu(ctx: Any, *values: Any, jaxpr: ClosedJaxpr, call: _Call) -> Any:
    module = ctx.module_context
    if getattr(module.axis_context, "num_devices", 0) != 1 or module.lowering_parameters.for_export:
        return _lower_traced(ctx, *values, jaxpr=jaxpr, call=call)
    _open()
    return jax.ffi.ffi_lowering(_TARGET)(ctx, *values, identifier=np.int64(_identify(call)))


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, jaxpr: ClosedJaxpr, call: _Call) -> Any:
    results = jax.vmap(jaxpr_as_fun(jaxpr), in_axes=tuple(axes))(*operands)
    return results, [0] * len(results)


@functools.partial(jax.jit, static_argnames=("jaxpr", "call"))
def _bind_compiled(*operands: Any, jaxpr: ClosedJaxpr, call: _Call) -> Any:
    return _offload_p.bind(*operands, jaxpr=jaxpr, call=call)


def _run_eagerly(*operands: Any, **params: Any) -> Any:
    with jax.disable_jit(False):
        return _bind_compiled(*operands, **params)


_offload_p = Primitive("offload")
_offload_p.multiple_results = True
_offload_p.def_impl(_run_eagerly)
_offload_p.def_abstract_eval(lambda *_, jaxpr, call: jaxpr.out_avals)
batching.primitive_batchers[_offload_p] = _batch
mlir.register_lowering(_offload_p, _lower_traced)
mlir.register_lowering(_offload_p, _lower_on_cpu, platform="cpu")


def _views(words: list[int]) -> Iterator[np.ndarray]:
    """The buffers that `words` describes, each by its type, address, rank and shape."""
    position = 0
    while position < len(words):
        code, address, rank = words[position : position + 3]
        position += 3 + rank
        shape, dtype = tuple(words[position - rank : position]), _DTYPES[code]
        interface = {"version": 3, "shape": shape, "typestr": dtype.str, "data": (address, False)}
        buffer = types.SimpleNamespace(__array_interface__=interface)
        yield np.empty(shape, dtype) if 0 in shape else np.asarray(buffer)


def _run(call: _Call, buffers: list[np.ndarray]) -> None:
    count = call.fixed.count(None)
    for operand in buffers[:count]:
        operand.flags.writeable = False
    with np.errstate(all="ignore"), jax.enable_x64(call.x64), backend.use_kernels(call.kernels):
        token = _first_buffer.set(next(iter(buffers[count:]), None))
        try:
            results = jax.tree.leaves(call(*buffers[:count]))
        finally:
            _first_buffer.reset(token)
        for buffer, result in zip(buffers[count:], results, strict=True):
            if np.shape(result) != buffer.shape:
                raise ValueError(f"A result of shape {buffer.shape} came as {np.shape(result)}.")
            buffer[...] = result


@ctypes.CFUNCTYPE(
    None,
    *(ctypes.c_int64, ctypes.POINTER(ctypes.c_int64), ctypes.c_int64),
    *(ctypes.c_void_p, ctypes.c_int64),
)
def _respond(identifier: int, words: Any, count: int, message: int, room: int) -> None:
    try:
        _run(_calls[identifier], list(_views(words[:count])))
        failure = b""
    except BaseException:  # Nothing can be raised through XLA.
        failure = traceback.format_exc().encode(errors="replace")[-room:]
    ctypes.memmove(message, failure + b"\0", len(failure) + 1)


@functools.cache
def _open() -> None:
    backend.register(_TARGET)
    backend.function("jaxsketch_open_offload", None, type(_respond))(_respond)


# Registered on import, so that it runs after the exit handlers of the user's program.
@atexit.register
def _close() -> None:
    if _open.cache_info().currsize:
        with contextlib.suppress(Exception):  # JAX's own exit handler reports it.
            jax.effects_barrier()
        backend.function("jaxsketch_close_offload")()
