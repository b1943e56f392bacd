"""Runs a kernel on each shard of its operands, so that none of them is gathered.

A kernel declares a `Split`. Along explicit mesh axes the shardings are in the operands' types, and
the kernel runs in a `shard_map`. Along automatic axes only the compiler knows them, so it asks
through `custom_partitioning`. Both happen when lowering, after all differentiation and batching.

`_ask_compiler` alone relies on experimental parts of JAX. Without them, operands are gathered along
automatic axes, and the results are the same.
"""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from jaxsketch._core.dtypes import mode_that_keeps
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
        for aval in self.avals:
            if axes := aval.manual_axis_type.unreduced:
                raise ValueError(
                    f"An operand is unreduced along the mesh axes {sorted(axes, key=str)}. "
                    "Sum it with jax.lax.psum first."
                )
        return jax.core.ShapedArray(
            self.shape,
            dtype,
            sharding=NamedSharding(mesh, _spec(self.result, self.explicit_placement(mesh))),
            manual_axis_type=jax.sharding.ManualAxisType(varying=_varying(self.avals)),
        )

    def stored(self, values: Sequence[Any]) -> list[Any]:
        """Of one value for each operand, those whose operand has entries. Only they are passed."""
        return [value for value, aval in zip(values, self.avals, strict=True) if aval.size]

    def restored(self, stored: Sequence[Array], parts: Mapping[str, int]) -> list[Array]:
        """All operands, from the stored ones, on a device that has one of each label's parts."""
        remaining, operands = iter(stored), []
        for labels, aval in zip(self.operands, self.avals, strict=True):
            pairs = zip(labels, aval.shape, strict=True)
            shape = [-(-n // parts.get(label or "", 1)) for label, n in pairs]
            operands.append(next(remaining) if aval.size else jnp.zeros(shape, aval.dtype))
        return operands

    def run_on_shard(
        self, kernel: Callable[..., Array], placement: Placement, *stored: Array
    ) -> Array:
        """One device's share of the result, from its share of the stored operands."""
        parts = {label: math.prod(map(jax.lax.axis_size, placement[label])) for label in placement}
        operands, lengths = self.restored(stored, parts), {}
        for i, (labels, aval) in enumerate(zip(self.operands, self.avals, strict=True)):
            for axis, label in enumerate(labels):
                if label in placement:
                    lengths[label] = operands[i].shape[axis]
                    if aval.shape[axis] % parts[label]:
                        part = jax.lax.axis_index(placement[label])
                        operands[i] = _zero_padding(operands[i], axis, part, aval.shape[axis])
        if self.start is not None and self.start[1] in lengths:
            position, label = self.start
            part = jax.lax.axis_index(placement[label])
            operands[position] = _advance(operands[position], part, lengths[label])
        summed = [
            axis for label in placement if label not in self.result for axis in placement[label]
        ]
        return jax.lax.psum(kernel(*operands), tuple(summed))


def _zero_padding(x: Array, axis: int, part: Array, total: int) -> Array:
    """Clears what the compiler adds, with arbitrary values, to split `total` entries evenly."""
    whole, rest = divmod(total, x.shape[axis])
    in_rest = (part == whole) & (jax.lax.broadcasted_iota(jnp.int32, x.shape, axis) < rest)
    return jnp.where((part < whole) | in_rest, x, jnp.zeros_like(x))


def _advance(starts: Array, part: Array, length: int) -> Array:
    """Counters plus `part * length`, which may pass 32 bits."""
    part, size = part.astype(jnp.uint32), jnp.uint32(length)
    moved = jax.vmap(counter.add, in_axes=(0, None))(starts.reshape(-1, 2), part * size)
    return moved.at[:, 1].add(counter.multiply_high(part, size)).reshape(starts.shape)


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
    mesh = mesh_of(layout.avals)
    devices = math.prod(mesh.shape[axis] for axis in (*mesh.explicit_axes, *mesh.auto_axes))
    if devices == 1 or not math.prod(layout.shape) or not layout.avals[0].size:
        return _lower_untyped(ctx, values, on_device)
    try:
        request = _ask_compiler(ctx, layout, kernel, mesh, identity) if mesh.auto_axes else None
    except Exception as error:  # Whatever has changed in JAX, gathering is still right.
        request = None
        warnings.warn(
            f"jaxsketch gathers sharded operands along automatic mesh axes, because JAX "
            f"{jax.__version__} raised {error!r}. Use explicit axes, or upgrade jaxsketch.",
            RuntimeWarning,
            stacklevel=2,
        )
    if request is not None:
        return _lower_untyped(request[0], values, request[1])
    with jax.sharding.use_abstract_mesh(mesh):
        mapped = functools.partial(_map_over_shards, layout, kernel, mesh)
        return mlir.lower_fun(mapped, multiple_results=False)(ctx, *values)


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
    with jax.sharding.use_abstract_mesh(_NO_MESH), mode_that_keeps(dtype):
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


def _partition(
    layout: Layout, kernel: Callable[..., Array], mesh: Any, operands: Sequence[Any], result: Any
) -> tuple[Any, ...]:
    """The answer to the compiler, once it has chosen shardings for the operands and the result."""
    given = iter(operands)
    specs = [next(given).sharding.spec if aval.size else PartitionSpec() for aval in layout.avals]
    placement = layout.place([*specs, result.sharding.spec], mesh, mesh.axis_names)

    def run(*stored: Array) -> Array:
        with _local_settings(result.dtype):
            return layout.run_on_shard(kernel, placement, *stored)

    labelled = (layout.result, *layout.stored(layout.operands))
    shardings = [NamedSharding(mesh, _spec(labels, placement)) for labels in labelled]
    return mesh, run, shardings[0], tuple(shardings[1:])


def _ask_compiler(
    ctx: mlir.LoweringRuleContext,
    layout: Layout,
    kernel: Callable[..., Array],
    mesh: AbstractMesh,
    identity: str,
) -> tuple[mlir.LoweringRuleContext, Callable[..., Array]] | None:
    """A function that the compiler partitions, and the context to lower it in.

    `None` where the compiler cannot call back: inside a `shard_map` and in an exported program.
    """
    from jax.experimental import custom_partitioning as api
    from jax.experimental.xla_metadata import set_xla_metadata

    module = ctx.module_context
    # The older partitioner, GSPMD, ignores the rule below and aborts the process.
    shardy = getattr(jax.config, "jax_use_shardy_partitioner", True)
    whole = isinstance(module.axis_context, mlir.ShardingContext)
    if not shardy or not whole or module.lowering_parameters.for_export:
        return None

    factors = [
        api.ArrayMapping(*(label or f"whole{i}_{axis}" for axis, label in enumerate(labels)))
        for i, labels in enumerate([layout.result, *layout.stored(layout.operands)])
    ]
    # JAX runs this function itself if it does not partition. The kernel then sees no mesh.
    call = api.custom_partitioning(lambda *stored: kernel(*layout.restored(stored, {})))
    call.def_partition(
        functools.partial(_partition, layout, kernel),
        sharding_rule=api.SdyShardingRule(tuple(factors[1:]), (factors[0],)),
    )

    def partitioned(*operands: Array) -> Array:
        # The program does not contain the kernel yet, and the persistent cache is keyed on it.
        with set_xla_metadata(jaxsketch_kernel=identity):
            return call(*layout.stored(operands))

    # JAX passes the devices only to programs that were traced with a `custom_partitioning`. That
    # one needs no more than their number, since shardings refer to positions in the mesh.
    devices = (jax.devices()[0],) * mesh.size
    # An error in the midst of lowering spoils the module, so provoke the likely ones now.
    Mesh(np.reshape(devices, mesh.axis_sizes), mesh.axis_names)
    with _local_settings(layout.avals[0].dtype):
        jax.eval_shape(partitioned, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in layout.avals))
    context = mlir.ShardingContext(mesh.size, devices, mesh)
    return ctx.replace(module_context=module.replace(axis_context=context)), partitioned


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
