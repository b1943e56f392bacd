"""Runs a kernel on each shard of its operands, so that none of them is gathered.

A kernel declares a `Split`. Along explicit mesh axes the shardings are in the operands' types, and
the kernel runs in a `shard_map`. Along automatic axes only the compiler knows them, so it asks
through `custom_partitioning`. Both happen when lowering, after all differentiation and batching.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.custom_partitioning import ArrayMapping, SdyShardingRule, custom_partitioning
from jax.experimental.xla_metadata import set_xla_metadata
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from jaxsketch.kernels import counter

# A label for each axis of an array, or None for an axis that stays whole.
Labels: TypeAlias = tuple[str | None, ...]
# The mesh axes along which each label is split.
Placement: TypeAlias = dict[str, tuple[str, ...]]
Function = TypeVar("Function", bound=Callable[..., Any])

_NO_MESH = AbstractMesh((), ())


@dataclasses.dataclass(frozen=True)
class Split:
    """The axes along which a kernel may be applied to parts of its operands.

    Attributes:
        signature: As for `einsum`, without batch axes, and with a dot for an axis that must stay
            whole: `"nk,n->.k"`. The parts' results are added along a letter that the result lacks,
            and zeros along it must add nothing. Operands that are left out stay whole, and so do
            axes of length 0 or 1.
        start: The position of an operand that is a 64-bit counter, and a letter. Each part gets
            the counter advanced by its first index along that letter.
    """

    signature: str = "->"
    start: tuple[int, str] | None = None


class Layout:
    """A `Split` applied to the shapes of one call."""

    def __init__(
        self, split: Split, avals: Sequence[Any], shape: Sequence[int], batch_rank: int
    ) -> None:
        def labelled(letters: str, shape: Sequence[int]) -> Labels:
            names = [
                *(f"batch{axis}" for axis in range(batch_rank)),
                *letters.ljust(len(shape), "."),
            ]
            pairs = zip(names, shape, strict=False)
            return tuple(name if name != "." and size > 1 else None for name, size in pairs)

        operands, result = split.signature.split("->")
        terms = operands.split(",") + [""] * len(avals)
        self.avals, self.shape, self.start = avals, tuple(shape), split.start
        self.operands = [labelled(terms[i], aval.shape) for i, aval in enumerate(avals)]
        self.result = labelled(result, shape)

    def place(self, specs: Sequence[PartitionSpec], mesh: Any, allowed: Sequence[str]) -> Placement:
        """Follows the operands' specs and then the result's, if given. Earlier ones prevail."""
        placement: Placement = {}
        free = set(allowed)
        for labels, spec in zip([*self.operands, self.result], specs, strict=False):
            for label, entry in zip(labels, spec.partitions, strict=False):
                axes = _axes(entry)
                if label and label not in placement and axes and free.issuperset(axes):
                    placement[label] = axes
                    free -= set(axes)
        return placement | self._moved(specs, placement, free, mesh)

    def _moved(
        self, specs: Sequence[PartitionSpec], placement: Placement, free: set[str], mesh: Any
    ) -> Placement:
        """Splits an operand along its summed axis, and not along one that must stay whole.

        Exchanging parts of it is cheaper than gathering it, and needs no more memory.
        """
        for labels, spec, aval in zip(self.operands, specs, self.avals, strict=False):
            unused = tuple(
                axis for entry in spec.partitions for axis in _axes(entry) if axis in free
            )
            for label, size in zip(labels, aval.shape, strict=True):
                if unused and label and label not in self.result:
                    axes = (*placement.get(label, ()), *unused)
                    if size % math.prod(mesh.shape[axis] for axis in axes) == 0:
                        return {label: axes}
        return {}

    def explicit_placement(self, mesh: AbstractMesh) -> Placement:
        """The placement that the operands' types ask for."""
        return self.place([aval.sharding.spec for aval in self.avals], mesh, mesh.explicit_axes)

    def result_type(self) -> Any:
        """The result's abstract value: sharded like the operands, and varying where any does."""
        dtype, mesh = self.avals[0].dtype, mesh_of(self.avals)
        if mesh.empty:
            return jax.core.ShapedArray(self.shape, dtype)
        return jax.core.ShapedArray(
            self.shape,
            dtype,
            sharding=NamedSharding(mesh, _spec(self.result, self.explicit_placement(mesh))),
            manual_axis_type=jax.sharding.ManualAxisType(varying=_varying(self.avals)),
        )

    def stored(self, values: Sequence[Any]) -> list[Any]:
        """Of one value for each operand, those whose operand has entries. Only they are passed."""
        return [value for value, aval in zip(values, self.avals, strict=True) if aval.size]

    def run_on_shard(
        self, kernel: Callable[..., Array], placement: Placement, *stored: Array
    ) -> Array:
        """One device's share of the result, from its share of the stored operands."""
        parts = {label: math.prod(map(jax.lax.axis_size, placement[label])) for label in placement}
        remaining, operands, firsts = iter(stored), [], {}
        for labels, aval in zip(self.operands, self.avals, strict=True):
            shape = [
                -(-n // parts.get(label or "", 1))
                for label, n in zip(labels, aval.shape, strict=True)
            ]
            x = next(remaining) if aval.size else jnp.zeros(shape, aval.dtype)
            for axis, label in enumerate(labels):
                if label in placement:
                    firsts[label] = jax.lax.axis_index(placement[label]) * shape[axis]
                    if aval.shape[axis] % parts[label]:
                        # The compiler pads an uneven split with arbitrary values.
                        index = firsts[label] + jax.lax.broadcasted_iota(jnp.int32, shape, axis)
                        x = jnp.where(index < aval.shape[axis], x, jnp.zeros_like(x))
            operands.append(x)
        if self.start is not None and self.start[1] in firsts:
            position, label = self.start
            starts = operands[position]
            advance = jax.vmap(counter.add, in_axes=(0, None))
            operands[position] = advance(starts.reshape(-1, 2), firsts[label]).reshape(starts.shape)
        summed = [
            axis for label in placement if label not in self.result for axis in placement[label]
        ]
        return jax.lax.psum(kernel(*operands), tuple(summed))


def lower(
    ctx: mlir.LoweringRuleContext,
    values: Sequence[Any],
    layout: Layout,
    *,
    on_device: Callable[..., Array],
    kernel: Callable[..., Array],
    identity: str,
) -> Any:
    """Lowers a kernel for one device or many.

    Args:
        ctx: The lowering context.
        values: The lowered operands.
        layout: That of this call.
        on_device: The implementation, for operands that are on one device.
        kernel: Binds the primitive again, with the same parameters.
        identity: Tells this kernel from others of the same shapes.
    """
    context, mesh = ctx.module_context.axis_context, mesh_of(layout.avals)
    if not math.prod(layout.shape) or not layout.avals[0].size:
        return _lower_untyped(ctx, values, on_device)
    if isinstance(context, mlir.ShardingContext) and context.num_devices > 1:
        whole = context.abstract_mesh
        mesh = whole if mesh.empty and whole is not None else mesh
        exporting = ctx.module_context.lowering_parameters.for_export
        if mesh.auto_axes and not exporting:
            return _lower_for_compiler(ctx, values, layout, kernel, mesh, identity)
    if math.prod(mesh.shape[axis] for axis in (*mesh.explicit_axes, *mesh.auto_axes)) > 1:
        with jax.sharding.use_abstract_mesh(mesh):
            mapped = functools.partial(_map_over_shards, layout, kernel, mesh)
            return mlir.lower_fun(mapped, multiple_results=False)(ctx, *values)
    return _lower_untyped(ctx, values, on_device)


def _lower_untyped(
    ctx: mlir.LoweringRuleContext, values: Sequence[Any], function: Callable[..., Array]
) -> Any:
    """Hides the mesh from `function`, so that kernels need not track shardings or varying axes."""
    plain = [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in ctx.avals_in]  # type: ignore[attr-defined]
    with _local_settings(plain[0].dtype):
        return mlir.lower_fun(function, multiple_results=False)(
            ctx.replace(avals_in=plain), *values
        )


@contextlib.contextmanager
def _local_settings(dtype: DTypeLike) -> Iterator[None]:
    # The compiler calls back on its own thread, which `with jax.enable_x64()` does not reach.
    x64 = jax.enable_x64.value or jax.dtypes.canonicalize_dtype(dtype) != dtype
    with jax.sharding.use_abstract_mesh(_NO_MESH), jax.enable_x64(x64):
        yield


def _map_over_shards(
    layout: Layout, kernel: Callable[..., Array], mesh: AbstractMesh, *operands: Array
) -> Array:
    placement = layout.explicit_placement(mesh)
    specs = tuple(_spec(labels, placement) for labels in layout.stored(layout.operands))
    stored = tuple(layout.stored(operands))
    return jax.shard_map(
        functools.partial(layout.run_on_shard, kernel, placement),
        in_specs=specs,
        out_specs=_spec(layout.result, placement),
        axis_names={*mesh.explicit_axes, *mesh.auto_axes},
        check_vma=False,
    )(*(jax.reshard(stored, specs) if mesh.explicit_axes else stored))


def _lower_for_compiler(
    ctx: mlir.LoweringRuleContext,
    values: Sequence[Any],
    layout: Layout,
    kernel: Callable[..., Array],
    mesh: AbstractMesh,
    identity: str,
) -> Any:
    labelled = layout.stored(layout.operands)

    def partition(mesh: Any, operands: Sequence[Any], result: Any) -> tuple[Any, ...]:
        given = iter(operands)
        specs = [
            next(given).sharding.spec if aval.size else PartitionSpec() for aval in layout.avals
        ]
        placement = layout.place([*specs, result.sharding.spec], mesh, mesh.axis_names)

        def run(*stored: Array) -> Array:
            with _local_settings(result.dtype):
                return layout.run_on_shard(kernel, placement, *stored)

        shardings = [NamedSharding(mesh, _spec(x, placement)) for x in (layout.result, *labelled)]
        return mesh, run, shardings[0], tuple(shardings[1:])

    # With several devices only the type of this function's result is used.
    call = custom_partitioning(lambda *_: jnp.zeros(layout.shape, layout.avals[0].dtype))
    factors = [
        ArrayMapping(*(label or f"whole{i}_{axis}" for axis, label in enumerate(labels)))
        for i, labels in enumerate([layout.result, *labelled])
    ]
    call.def_partition(partition, sharding_rule=SdyShardingRule(tuple(factors[1:]), (factors[0],)))

    def partitioned(*operands: Array) -> Array:
        # The program does not contain the kernel yet, and the persistent cache is keyed on it.
        with set_xla_metadata(jaxsketch_kernel=identity):
            return call(*layout.stored(operands))

    # JAX passes the devices only to programs that were traced with a `custom_partitioning`. That
    # one needs no more than their number, since shardings refer to positions in the mesh.
    devices = (jax.devices()[0],) * mesh.size
    module = ctx.module_context.replace(axis_context=mlir.ShardingContext(mesh.size, devices, mesh))
    return _lower_untyped(ctx.replace(module_context=module), values, partitioned)


def _axes(entry: Any) -> tuple[str, ...]:
    return entry if isinstance(entry, tuple) else (entry,)


def _spec(labels: Labels, placement: Placement) -> PartitionSpec:
    return PartitionSpec(*(placement.get(label or "") for label in labels))


def _varying(avals: Iterable[Any]) -> frozenset[str]:
    return frozenset().union(*(aval.manual_axis_type.varying for aval in avals))


def mesh_of(avals: Iterable[Any]) -> AbstractMesh:
    """The current mesh, or else the first that one of the types has. It may be empty."""
    meshes = [jax.sharding.get_abstract_mesh(), *(aval.sharding.mesh for aval in avals)]
    return next((mesh for mesh in meshes if not mesh.empty), _NO_MESH)


def vary_alike(values: Any, *others: Any) -> Any:
    """Inside `shard_map`, marks the arrays in `values` as varying wherever any given array does.

    The carry of a loop and the branches of a `cond` need that. Elsewhere it does nothing.
    """
    axes = _varying(map(jax.typeof, jax.tree.leaves((values, others))))

    def vary(x: Array) -> Array:
        missing = axes - _varying([jax.typeof(x)])
        return jax.lax.pcast(x, tuple(sorted(missing, key=str)), to="varying")

    return jax.tree.map(vary, values) if axes else values


def shard_like(x: Array, aval: Any) -> Array:
    """`x`, sharded along explicit axes as the type `aval` is."""
    sharding = NamedSharding(mesh_of([aval, jax.typeof(x)]), aval.sharding.spec)
    if not sharding.mesh.explicit_axes or jax.typeof(x).sharding == sharding:
        return x
    return jax.reshard(x, sharding)


def follow(tangent: Array, x: Array) -> Array:
    """`tangent`, in a form that makes the compiler shard the gradient in `x` as it shards `x`.

    The gradient of a product does not depend on `x`, so along automatic axes every device would
    otherwise compute all of it.
    """
    mesh = mesh_of([jax.typeof(x)])
    if math.prod(mesh.shape[axis] for axis in mesh.auto_axes) == 1:
        return tangent
    return jnp.where(jnp.isnan(x) | (x == x), tangent, jnp.zeros_like(tangent))


def with_automatic_axes(function: Function, spec: PartitionSpec | None = None) -> Function:
    """Lets the compiler place the steps of a function whose results are small, and replicates them.

    Along explicit axes every product, factorisation and gather would have to name its sharding.
    Sharded arrays must be among the arguments, in any pytree, and the results must be arrays. Put
    it under `jax.jit`. It does nothing without explicit axes. `spec` shards a result that is large.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        leaves, tree = jax.tree.flatten((args, kwargs))
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        mesh = mesh_of(map(jax.typeof, arrays.values()))
        if not mesh.explicit_axes:
            return function(*args, **kwargs)

        def call(arrays: dict[int, Array]) -> Any:
            args, kwargs = jax.tree.unflatten(
                tree, [arrays.get(i, x) for i, x in enumerate(leaves)]
            )
            return function(*args, **kwargs)

        with jax.sharding.use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(call, axes=mesh.explicit_axes)
            return automatic(arrays, out_sharding=PartitionSpec() if spec is None else spec)

    return wrapped  # type: ignore[return-value]
