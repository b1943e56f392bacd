"""Runs a function of a key many times: vmapped in batches, and spread over a mesh."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Var, jaxprs_in_params
from jax.sharding import Mesh, PartitionSpec

from jaxsketch._core.arrays import namespace
from jaxsketch._core.checks import as_key, describe, require_function, require_memory, static_int
from jaxsketch.kernels import seeding
from jaxsketch.sketches.default import family_for

# Trials are numbered in 32 bits, with room for the padding of the last batches.
MAX_TRIALS = 2**30
# The working memory of one batch. On a CPU larger batches only fall out of the cache.
_CPU_BUDGET = 2**26
_SHARE_OF_ACCELERATOR = 8
_MAX_BATCH = 4096
# A sketch kernel works on blocks that its jaxpr does not show.
_KERNEL_SCRATCH = 2**20

# For functions that begin with a family, a row count and a schedule.
compiled = functools.partial(jax.jit, static_argnums=(0, 1, 2))


@dataclasses.dataclass(frozen=True)
class Schedule:
    """How many trials to run, and how to divide them. It is static, and checked when made."""

    num_trials: int
    batch_size: int | None = None
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        count = static_int("num_trials", self.num_trials, maximum=MAX_TRIALS)
        object.__setattr__(self, "num_trials", count)
        if self.batch_size is not None:
            object.__setattr__(self, "batch_size", static_int("batch_size", self.batch_size))
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise TypeError(
                f"mesh must be a jax.sharding.Mesh, got {describe(self.mesh)}. "
                'Make one with jax.make_mesh((jax.device_count(),), ("trials",)).'
            )


def _size(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _peak_bytes(jaxpr: Any, varying: Sequence[Any]) -> int:
    """The most memory held at once by values computed from `varying`, were nothing fused."""
    last_use = {v: i for i, eqn in enumerate(jaxpr.eqns) for v in eqn.invars if isinstance(v, Var)}
    last_use.update({v: len(jaxpr.eqns) for v in jaxpr.outvars if isinstance(v, Var)})
    live, peak = dict.fromkeys(varying, 0), 0
    for index, eqn in enumerate(jaxpr.eqns):
        varies = [isinstance(v, Var) and v in live for v in eqn.invars]
        if not any(varies):
            continue
        inside = _KERNEL_SCRATCH if "batch_rank" in eqn.params else 0
        for inner in jaxprs_in_params(eqn.params):
            # Only a call passes its operands straight on. In a loop anything may come to vary.
            is_call = len(inner.invars) == len(varies) and eqn.primitive.name != "scan"
            inputs = [v for i, v in enumerate(inner.invars) if not is_call or varies[i]]
            inside = max(inside, _peak_bytes(inner, inputs))
        made = {v: _size(v.aval) for v in eqn.outvars}
        peak = max(peak, sum(live.values()) + max(inside, sum(made.values())))
        live = {v: size for v, size in (live | made).items() if last_use.get(v, -1) > index}
    return peak


def fitting_batch(jaxpr: Any) -> int:
    """How many calls of a traced function to run at once."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    budget = _CPU_BUDGET if limit is None else limit // _SHARE_OF_ACCELERATOR
    return min(max(budget // max(_peak_bytes(jaxpr, jaxpr.invars), 1), 1), _MAX_BATCH)


def run(
    key: Any,
    fn: Callable[[Array], Any],
    schedule: Schedule,
    *,
    first: Any = 0,
    tally: Callable[..., Any] | None = None,
    extra: tuple[Array, ...] = (),
) -> Any:
    """The stacked results of the trials numbered from `first`.

    With `tally`, only the sum of `tally(result, *extra)` is kept. It is a static argument.
    """
    key = as_key(key)
    if jax.random.key_impl(key) != "threefry2x32":
        # What the other generators draw under vmap depends on the whole batch.
        key = jax.random.wrap_key_data(seeding.seeds(key, "trials")[0], impl="threefry2x32")
    operands = (key, namespace(first).asarray(first, np.uint32), extra)
    if schedule.mesh is not None:
        return _run_on_mesh(hashable(fn), tally, schedule, *operands)
    trial, constants = _trace(fn, tally, schedule, key)
    return _run_share(trial, schedule, constants, *operands)


class _Trial(NamedTuple):
    """The static part of a trial."""

    jaxpr: Any
    structure: Any
    tally: Callable[..., Any] | None


def _trace(fn: Any, tally: Any, schedule: Schedule, key: Array) -> tuple[_Trial, list[Any]]:
    """Splits `fn` from the arrays it closes over, so that they are not compiled into the program.

    JAX caches the trace, so the same `fn` finds the same program again.
    """
    closed, shapes = jax.make_jaxpr(hashable(fn), return_shape=True)(key)
    if tally is None:
        size = schedule.num_trials * sum(map(_size, closed.out_avals))
        remedy = "Run fewer trials, or return less from each."
        require_memory(f"The output of {schedule.num_trials:,} trials", size, remedy)
    return _Trial(closed.jaxpr, jax.tree.structure(shapes), tally), list(closed.consts)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run_on_mesh(fn: Any, tally: Any, schedule: Schedule, *operands: Any) -> Any:
    def on_device(key: Array, first: Array, extra: Any) -> Any:
        # A trace is valid only for the mesh axes under which it was made.
        trial, constants = _trace(fn, tally, schedule, key)
        return _run_share(trial, schedule, constants, key, first, extra)

    # Unchecked, so that fn needs no annotations of what varies from device to device.
    whole = PartitionSpec()
    return jax.shard_map(
        on_device, mesh=schedule.mesh, in_specs=whole, out_specs=whole, check_vma=False
    )(*operands)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_share(
    trial: _Trial, schedule: Schedule, constants: Any, key: Array, first: Array, extra: Any
) -> Any:
    """Runs one device's share of the trials, and returns the results of all."""
    count, mesh = schedule.num_trials, schedule.mesh
    share = -(-count // (1 if mesh is None else mesh.size))
    steps = -(-share // (schedule.batch_size or fitting_batch(trial.jaxpr)))
    size = -(-share // steps)
    # Under an outer jit these are constants again, on which XLA would run its slow interpreter.
    constants = jax.lax.optimization_barrier(constants)

    def one(index: Array) -> Any:
        # Padding repeats the last trial, so fn sees no key that was not asked for.
        words = seeding.fold_in(jax.random.key_data(key), first + jnp.minimum(index, count - 1))
        trial_key = jax.random.wrap_key_data(words, impl="threefry2x32")
        leaves = jax.core.eval_jaxpr(trial.jaxpr, constants, trial_key)
        result = jax.tree.unflatten(trial.structure, leaves)
        if trial.tally is None:
            return result
        return jax.tree.map(lambda x: jnp.where(index < count, x, 0), trial.tally(result, *extra))

    def batch(step: Array) -> Any:
        return jax.vmap(one)(step * size + jnp.arange(size, dtype=jnp.uint32))

    numbers = jnp.arange(steps, dtype=jnp.uint32)
    if mesh is not None:
        numbers += jax.lax.axis_index(mesh.axis_names).astype(jnp.uint32) * steps
    if trial.tally is not None:
        sums = _sum_over(batch, numbers)
        return sums if mesh is None else jax.lax.psum(sums, mesh.axis_names)
    results = jax.lax.map(batch, numbers)
    if mesh is not None:
        results = jax.lax.all_gather(results, mesh.axis_names, tiled=True)
    return jax.tree.map(lambda x: x.reshape(len(x) * size, *x.shape[2:])[:count], results)


def _sum_over(batch: Callable[[Array], Any], numbers: Array) -> Any:
    def add(sums: Any, step: Array) -> tuple[Any, None]:
        return jax.tree.map(lambda s, x: s + x.sum(0, dtype=s.dtype), sums, batch(step)), None

    shapes = jax.eval_shape(batch, numbers[0])
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), shapes)
    return jax.lax.scan(add, zeros, numbers)[0]


def hashable(function: Any) -> Callable[..., Any]:
    """A function or a family in a form that can be a static argument."""
    try:
        hash(function)
    except TypeError:
        if not callable(function):
            raise TypeError(
                f"sketch must be a family such as js.srht, got {describe(function)}."
            ) from None
        return functools.partial(function)
    return function


def family_of(A: Any, sketch: Any) -> Callable[..., Any]:
    """`sketch` as a static argument, or the family that `sketched_lstsq` would use for A."""
    return hashable(family_for(A, sketch))


def trials(
    key: Array,
    fn: Callable[[Array], Any],
    num_trials: int,
    *,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> Any:
    """Calls `fn` on independent keys and stacks the results.

    Trials are vmapped in batches inside one compiled loop, so the memory beyond the results does
    not grow with their number. Trial i gets `jax.random.fold_in(key, i)`: the batch size and the
    mesh change nothing but rounding, and a longer run extends a shorter one. (A key of another
    generator than JAX's default is first converted to one of the default.)

    Args:
        key: A PRNG key.
        fn: Maps a key to a pytree of arrays. It is traced as by `jax.jit`, and compiled once.
        num_trials: The number of trials, at most 2³⁰.
        batch_size: The most trials to run at once on a device. By default, as many as fit in about
            64 MiB on a CPU, or in an eighth of an accelerator's memory.
        mesh: Devices to spread the trials over, along all axes. Each gets a copy of what `fn`
            closes over, and of the results.

    Returns:
        The pytree of `fn`, with a leading axis of length `num_trials` on each leaf.

    Examples:
        >>> x = jnp.ones(100) / 10
        >>> square = lambda key: jnp.sum((js.srht(key, 16, 100) @ x) ** 2)
        >>> round(float(js.montecarlo.trials(jax.random.key(0), square, 2000).mean()), 1)
        1.0
    """
    require_function("fn", fn, "Pass one that takes one PRNG key.")
    return run(key, fn, Schedule(num_trials, batch_size, mesh))
