"""Makes a JAX primitive from a portable function and, optionally, its native twin.

Under `vmap` every operand gains a leading axis, of length 1 where it is not mapped, and the
parameter `batch_rank` counts those axes. So a shared operand is never copied, and the native
handler sees the whole batch and can spread it over threads.

NumPy operands never meet the primitive: `bind` hands them straight to the native handler.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Primitive, subjaxprs
from jax.interpreters import batching, mlir

from jaxsketch.kernels import backend, direct, sharding
from jaxsketch.kernels.sharding import Layout, Split

# The name of a handler in the native library, and its integer attributes.
Handler: TypeAlias = tuple[str, Mapping[str, int]]

# The `result_shape` and the `handler` of each kernel.
_kernels: dict[Primitive, tuple[Callable[..., Any], Callable[..., Handler | None]]] = {}


def kernel_primitive(
    name: str,
    *,
    result_shape: Callable[..., tuple[int, ...]],
    portable: Callable[..., Array],
    handler: Callable[..., Handler | None],
    split: Split | None = None,
) -> Primitive:
    """A primitive with one result, of the first operand's dtype, that can be batched and lowered.

    Args:
        name: Its name in jaxprs.
        result_shape: Maps `(*shapes, **params)` to the result's shape, all without batch axes.
        portable: Maps `(*operands, **params)` to the result, without batch axes. It is never
            differentiated: the caller adds derivative rules to the primitive.
        handler: Maps `(**params)` to the native handler, or to `None` if there is none.
        split: How sharded operands are worked on where they are. Without it they are gathered,
            except along batch axes.
    """
    primitive = Primitive(name)

    def layout(*avals: Any, isa: str | None, batch_rank: int, **params: Any) -> Layout:
        batch = np.broadcast_shapes(*(aval.shape[:batch_rank] for aval in avals))
        shape = result_shape(*(aval.shape[batch_rank:] for aval in avals), **params)
        return Layout(split or Split(), avals, (*batch, *shape), batch_rank)

    def abstract_eval(*avals: Any, **params: Any) -> Any:
        return layout(*avals, **params).result_type()

    def run_portable(*operands: Array, isa: str | None, batch_rank: int, **params: Any) -> Array:
        result = abstract_eval(*map(jax.typeof, operands), isa=isa, batch_rank=batch_rank, **params)
        if result.size == 0 or operands[0].size == 0:
            return jnp.zeros(result.shape, result.dtype)
        return _map_batch(functools.partial(portable, **params), operands, batch_rank)

    def run_on_cpu(*operands: Array, isa: str | None, batch_rank: int, **params: Any) -> Array:
        result = abstract_eval(*map(jax.typeof, operands), isa=isa, batch_rank=batch_rank, **params)
        native = handler(**params)
        if isa is None or native is None or result.size == 0 or operands[0].size == 0:
            return run_portable(*operands, isa=isa, batch_rank=batch_rank, **params)
        target, attributes = native
        backend.register(target)
        attributes = {**attributes, "isa": backend.INSTRUCTION_SETS.index(isa)}
        call = jax.ffi.ffi_call(target, jax.ShapeDtypeStruct(result.shape, result.dtype))
        integers = {key: np.int64(value) for key, value in attributes.items()}
        return call(*operands, batch_rank=np.int64(batch_rank), **integers)

    def batch(
        operands: Sequence[Array], axes: Sequence[int | None], *, batch_rank: int, **params: Any
    ) -> tuple[Array, int]:
        moved = [
            x[None] if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(operands, axes, strict=True)
        ]
        return primitive.bind(*moved, batch_rank=batch_rank + 1, **params), 0

    def lower(on_device: Callable[..., Array], ctx: Any, *values: Any, **params: Any) -> Any:
        return sharding.lower(
            ctx,
            values,
            layout(*ctx.avals_in, **params),
            on_device=functools.partial(on_device, **params),
            kernel=functools.partial(primitive.bind, **params),
            identity=f"{name}{sorted(params.items())}",
        )

    _kernels[primitive] = result_shape, handler
    primitive.def_impl(functools.partial(_run_eagerly, primitive))
    primitive.def_abstract_eval(abstract_eval)
    batching.primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, functools.partial(lower, run_portable))
    mlir.register_lowering(primitive, functools.partial(lower, run_on_cpu), platform="cpu")
    return primitive


def bind(primitive: Primitive, *operands: Any, **params: Any) -> Any:
    """Applies a kernel primitive to operands without batch axes, on the current kernel path.

    If all are NumPy arrays, so is the result, in their precision even without 64-bit mode. Then
    nothing is compiled, unless the kernel has no native handler.
    """
    if direct.on_host(operands):
        return _run_on_host(primitive, operands, params)
    # Inside shard_map this cast is what sums the gradient of an operand that the devices share.
    operands = sharding.vary_alike(operands)
    return primitive.bind(*operands, isa=backend.instruction_set(), batch_rank=0, **params)


def all_native(jaxpr: Jaxpr) -> bool:
    """Whether every kernel in a jaxpr has a native handler."""
    for equation in jaxpr.eqns:
        if equation.primitive in _kernels:
            params = {k: v for k, v in equation.params.items() if k not in ("isa", "batch_rank")}
            if _kernels[equation.primitive][1](**params) is None:
                return False
    return all(map(all_native, subjaxprs(jaxpr)))


def sum_to(cotangent: Array, shape: tuple[int, ...]) -> Array:
    """Sums a cotangent over the batch axes along which its operand was shared."""
    axes = [axis for axis, size in enumerate(shape) if size != cotangent.shape[axis]]
    return jnp.sum(cotangent, axis=axes, keepdims=True) if axes else cotangent


def _map_batch(function: Callable[..., Array], operands: Sequence[Array], rank: int) -> Array:
    if rank == 0:
        return function(*operands)
    axes = [None if x.shape[0] == 1 else 0 for x in operands]
    members = [x[0] if x.shape[0] == 1 else x for x in operands]
    if 0 not in axes:
        return _map_batch(function, members, rank - 1)[None]
    return jax.vmap(lambda *xs: _map_batch(function, xs, rank - 1), in_axes=axes)(*members)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _bind_compiled(primitive: Primitive, params: tuple[Any, ...], *operands: Array) -> Array:
    return primitive.bind(*operands, **dict(params))


def _run_eagerly(primitive: Primitive, *operands: Array, **params: Any) -> Array:
    with jax.disable_jit(False):
        return _bind_compiled(primitive, tuple(params.items()), *operands)


def _run_on_host(
    primitive: Primitive, operands: Sequence[np.ndarray], params: dict[str, Any]
) -> np.ndarray:
    result_shape, handler = _kernels[primitive]
    first, isa = operands[0], backend.instruction_set()
    shape, dtype = result_shape(*[x.shape for x in operands], **params), first.dtype.type
    if first.size == 0 or 0 in shape:
        return np.zeros(shape, dtype)
    if isa is None or (native := handler(**params)) is None:
        wide = jax.enable_x64.value or dtype in (np.float64, np.complex128)
        with jax.core.eval_context(), jax.enable_x64(wide):
            arrays: list[Any] = [np.asarray(x, x.dtype.type) for x in operands]
            return np.array(_run_eagerly(primitive, *arrays, isa=isa, batch_rank=0, **params))
    target, attributes = native
    attributes = {**attributes, "isa": backend.INSTRUCTION_SETS.index(isa), "batch_rank": 0}
    return direct.call(target, attributes, operands, direct.new_result(shape, dtype))
