"""Joins streams that saw different rows of one problem."""

import dataclasses
import functools
import operator
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core.frames import column_order
from jaxsketch._core.inputs import is_traced
from jaxsketch.streaming import ledger
from jaxsketch.streaming.state import (
    Names,
    Stream,
    differences,
    is_narrow,
    require_stream,
    settings,
)
from jaxsketch.streaming.sums import Rounding, Sums, accumulate

_REMEDY = "Start every stream with the same arguments to js.streaming.init."


def merge(state: Stream, /, *others: Stream) -> Stream:
    """The stream of all the rows of several streams, in O(md) for each.

    They must come from the same arguments to `init`, and hold different row numbers: give each
    worker its own `start`. Different shapes or keys raise `ValueError`. Under `jit` the keys are
    not known yet, so there `solve` reports `Status.INVALID_STREAM`. Columns that came from data
    frames are matched by name to those of the first stream that has names.

    Examples:
        >>> empty = js.streaming.init(jax.random.key(0), 2**40, 2, m=50)
        >>> first = js.streaming.update(empty, np.ones((10, 2)), np.ones(10))
        >>> second = js.streaming.update(empty, np.ones((20, 2)), np.ones(20), start=10)
        >>> js.streaming.merge(first, second).rows
        30
    """
    require_stream(state)
    for other in others:
        require_stream(other)
        _require_alike(state, other)
        state = _merge_two(state, _in_order_of(state._names, other))
    return state


def _randomness(state: Stream) -> list[Any]:
    return jax.tree.leaves((state._key, state._sketch))


def _require_alike(state: Stream, other: Stream) -> None:
    if different := differences(settings(state), settings(other)):
        raise ValueError(f"The streams cannot be merged: they differ in {different}. {_REMEDY}")
    if len({jax.tree.structure(state._sketch), jax.tree.structure(other._sketch)}) > 1:
        raise ValueError(
            f"The streams cannot be merged: their sketches are {state._sketch!r} and "
            f"{other._sketch!r}. {_REMEDY}"
        )
    for index, pair in enumerate(zip(_randomness(state), _randomness(other), strict=True)):
        if pair[0].shape != pair[1].shape or not (is_traced(pair) or np.array_equal(*pair)):
            what = "options for their family" if index else "keys"
            raise ValueError(f"The streams cannot be merged: they have different {what}. {_REMEDY}")


@jax.jit
def _joined(ledgers: list[ledger.Ledger], ours: list[Array], theirs: list[Array]) -> ledger.Ledger:
    """The ledger of all rows, which is invalid if the two lists of random state differ."""
    joined = ledger.join(ledgers)
    alike = functools.reduce(operator.and_, map(jnp.array_equal, ours, theirs))
    return dataclasses.replace(joined, valid=joined.valid & alike)


def _in_order_of(known: Names, other: Stream) -> Stream:
    """The other stream with its columns in the known order, and the names of the merged one."""
    columns, targets = (
        column_order("a merged stream", *pair, "the first one")
        for pair in zip(other._names, known, strict=True)
    )

    def permuted(sums: Sums) -> Sums:
        pairs = zip(sums, (columns, targets, columns), strict=True)
        return Sums(*(x if order is None else x[:, order] for x, order in pairs))

    return dataclasses.replace(
        other,
        _sums=permuted(other._sums),
        _remainders=permuted(other._remainders),
        _names=Names(known.columns or other._names.columns, known.targets or other._names.targets),
    )


def _merge_two(state: Stream, other: Stream) -> Stream:
    remainders = jax.tree.map(jnp.add, state._remainders, other._remainders)
    sums, remainders = accumulate(state._sums, remainders, other._sums)
    return dataclasses.replace(
        state,
        _sums=sums,
        _remainders=remainders,
        _ledger=_joined([state._ledger, other._ledger], _randomness(state), _randomness(other)),
        _full_rank=state._full_rank | other._full_rank,
        _negative=state._negative | other._negative,
        _rounding=jnp.maximum(state._rounding, other._rounding),
        _names=other._names,
    )


def merge_across(state: Stream, axis_name: Hashable) -> Stream:
    """`merge` for the streams along a named axis of `jax.shard_map` or `jax.vmap`.

    Every member gets the merged stream. It costs one all-reduce of m(d + r) numbers, and a few of
    O(m) integers.

    Args:
        state: This member's stream.
        axis_name: The name of the axis, or a tuple of names.

    Examples:
        >>> def member(A, b):
        ...     state = js.streaming.init(jax.random.key(0), 2**40, 2, m=50)
        ...     state = js.streaming.update(state, A, b, start=10 * jax.lax.axis_index("i"))
        ...     return js.streaming.merge_across(state, "i")
        >>> merged = jax.vmap(member, axis_name="i", out_axes=None)
        >>> jax.eval_shape(merged, jnp.ones((3, 10, 2)), jnp.ones((3, 10))).m
        50
    """
    require_stream(state)
    size, index = jax.lax.axis_size(axis_name), jax.lax.axis_index(axis_name)

    def gather(x: Array) -> Array:
        # Unlike the result of all_gather, a sum is known to be the same on every member.
        slots = jnp.zeros((size, *x.shape), jnp.uint32).at[index].set(x.astype(jnp.uint32))
        return jax.lax.psum(slots, axis_name).astype(x.dtype)

    ledgers, full_rank, negative = jax.tree.map(
        gather, (state._ledger, state._full_rank, state._negative)
    )
    members = [jax.tree.map(operator.itemgetter(i), ledgers) for i in range(size)]
    highest = jax.lax.pmax((state._key, state._sketch), axis_name)
    lowest = jax.lax.pmin(_randomness(state), axis_name)
    sums = jax.lax.psum(jax.tree.map(jnp.add, state._sums, state._remainders), axis_name)
    return dataclasses.replace(
        state,
        _key=highest[0],
        _sketch=highest[1],
        _sums=sums,
        _remainders=jax.tree.map(jnp.zeros_like, sums),
        _ledger=_joined(members, jax.tree.leaves(highest), lowest),
        _full_rank=jnp.any(full_rank),
        _negative=jnp.any(negative),
        _rounding=jnp.int8(Rounding.SKETCH * is_narrow(sums.SA.dtype)),
    )
