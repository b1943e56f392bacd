"""Branches and loops: JAX's for JAX arrays, and Python's for NumPy arrays."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsketch._core.arrays import Array, namespace
from jaxsketch.kernels import backend
from jaxsketch.kernels.sharding import vary_alike

Result = TypeVar("Result")

_BLOCK_ENTRIES = 2**18


def alike(values: Any, *others: Any) -> Any:
    """`sharding.vary_alike`, which NumPy arrays do not need."""
    return vary_alike(values, *others) if backend.is_tracing() else values


def cond(holds: Array, if_true: Callable[[], Result], if_false: Callable[[], Result]) -> Result:
    """`jax.lax.cond`."""
    if namespace(holds) is np:
        return if_true() if holds else if_false()
    return jax.lax.cond(holds, if_true, if_false)


def while_loop(
    unfinished: Callable[[Result], Array],
    step: Callable[[Result], Result],
    carry: Result,
    inputs: Any = (),
) -> Result:
    """`jax.lax.while_loop`, also inside `shard_map`. `inputs` holds what `step` reads."""
    if namespace(*jax.tree.leaves(carry)) is np:
        while unfinished(carry):
            carry = step(carry)
        return carry
    return jax.lax.while_loop(
        unfinished, lambda carry: vary_alike(step(carry), inputs), vary_alike(carry, inputs)
    )


def unless(holds: Array, value: Result, fallback: Callable[[], Result], inputs: Any = ()) -> Result:
    """`value` if `holds`, and otherwise `fallback()`, which reads `inputs` and has no derivative.

    Under `vmap`, where `cond` runs both branches, this runs the fallback only if a member needs it.
    """
    if namespace(holds) is np:
        return value if holds else fallback()

    def mended() -> Result:
        chosen = jax.tree.map(lambda old, new: jax.numpy.where(holds, old, new), value, fallback())
        return vary_alike(chosen, inputs)

    return jax.lax.cond(_for_all(holds), lambda: vary_alike(value, holds, inputs), mended)


@jax.custom_batching.custom_vmap
def _for_all(holds: Array) -> Array:
    return holds


@_for_all.def_vmap
def _for_all_members(size: int, batched: Any, holds: Array) -> tuple[Array, bool]:
    return _for_all(holds.all()), False


def map_rows(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(*arrays)`, which NumPy computes for cache-sized blocks of rows and joins."""
    size = max(_BLOCK_ENTRIES // max(math.prod(arrays[0].shape[1:]), 1), 256)
    if namespace(*arrays) is not np or len(arrays[0]) <= size:
        return function(*arrays)
    firsts = range(0, len(arrays[0]), size)
    return np.concatenate([function(*(x[i : i + size] for x in arrays)) for i in firsts])


def map_blocks(function: Callable[[Array], Array], count: int, size: int, xp: Any) -> Array:
    """Joins `function(indices)` along the first axis, for blocks of the indices below `count`.

    In JAX the last block is filled up with the last index, and derivatives compute each block
    again, so that they need no more memory than the values.
    """
    if size >= count:
        return function(xp.arange(count, dtype=np.int32))
    if xp is np:
        ranges = (np.arange(first, min(first + size, count)) for first in range(0, count, size))
        return np.concatenate([function(indices) for indices in ranges])

    @jax.checkpoint
    def block(first: Array) -> Array:
        return function(xp.minimum(first + xp.arange(size, dtype=np.int32), count - 1))

    blocks = jax.lax.map(block, xp.arange(0, count, size, dtype=np.int32))
    return blocks.reshape(len(blocks) * size, *blocks.shape[2:])[:count]
