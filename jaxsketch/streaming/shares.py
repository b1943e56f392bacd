"""What one piece of rows adds to the sums of a stream.

A dense piece in host memory goes to the native kernels as it is. Any other is padded and compiled.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxsketch._core.arithmetic import weigh_rows, weight_roots
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch._core.dtypes import real_dtype, with_precision_of
from jaxsketch._core.inputs import as_floating, is_flushed
from jaxsketch.kernels import backend
from jaxsketch.kernels.control import cond
from jaxsketch.kernels.sharding import vary_alike, with_automatic_axes
from jaxsketch.operators.base import Operator
from jaxsketch.operators.dense import Dense
from jaxsketch.operators.host import as_host
from jaxsketch.operators.placement import is_at_hand, program
from jaxsketch.sketches.base import Sketch
from jaxsketch.streaming import blocks, rank_check
from jaxsketch.streaming.blocks import Block
from jaxsketch.streaming.state import Stream, is_narrow


def sketched(state: Stream, piece: Block, start: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """The piece's shares of SA and Sb, computed in `dtype`."""
    SA, Sb = _run(_SKETCH, state._sketch, piece, start, dtype, state.m)
    if is_narrow(dtype) and not is_at_hand((state, piece, start)):
        SA, Sb = (_marked(share, x, piece.weights) for share, x in ((SA, piece.A), (Sb, piece.b)))
    return SA, Sb


def witnessed(state: Stream, piece: Block, start: Array, SA: Array, full_rank: Array) -> Array:
    """The piece's share of the witnesses, given its share of SA. It is zero at full rank."""
    G = rank_check.witness_sketch(state._key)
    return _run(_WITNESS, G, piece, start, SA.dtype, SA, full_rank)


def has_negative_weight(piece: Block) -> Any:
    """A Python bool, or a JAX one for weights that only JAX can read."""
    if piece.weights is None:
        return False
    if blocks.must_stay(piece.weights):
        return (piece.weights < 0).any()
    return bool((np.asarray(piece.weights) < 0).any())


def _marked(share: Array, x: Any, weights: Any) -> Array:
    """The share, with a trace of host data that rounding flushed, so that `solve` notices it."""
    lost = is_flushed(x.data if scipy.sparse.issparse(x) else x)
    if isinstance(weights, np.ndarray) and weights.dtype.kind == "f":
        lost = lost | is_flushed(np.sqrt(abs(weights)))
    if not lost.any():
        return share
    return share + np.broadcast_to(lost * np.finfo(np.float32).tiny, share.shape).astype(
        share.dtype
    )


def _run(
    programs: tuple[Callable[..., Any], ...],
    S: Sketch | None,
    piece: Block,
    start: Array,
    dtype: np.dtype,
    *more: Any,
) -> Any:
    at_hand = is_at_hand((S, piece, start, more))
    in_place = at_hand and blocks.reads_in_place(S) and not scipy.sparse.issparse(piece.A)
    if in_place:
        piece = blocks.on_host(piece)
    elif not backend.is_tracing() or scipy.sparse.issparse(piece.A):
        piece = blocks.padded(piece)
    A, b, scale = _as_operator(piece.A), as_floating(piece.b), _row_scale(piece.weights)
    if at_hand:  # So that a type wider than `dtype` does not switch 64-bit mode on.
        b = np.asarray(b, with_precision_of(b.dtype, dtype))
        scale = None if scale is None else np.asarray(scale, real_dtype(dtype))
    return programs[in_place](S, A, b, scale, start, np.dtype(dtype), *more)


def _as_operator(A: Any) -> Operator:
    if isinstance(A, Operator):
        return A
    return Dense(as_floating(A)) if isinstance(A, jax.Array) else as_host(A)


def _row_scale(weights: Any) -> Array | None:
    if weights is None:
        return None
    weights = as_floating(weights) if blocks.must_stay(weights) else np.asarray(weights, float)
    weights = weights.astype(with_precision_of(weights.dtype, weights.dtype), copy=False)
    return weight_roots(weights)


@with_automatic_axes
def _sketch(
    S: Sketch | None, A: Operator, b: Array, scale: Any, start: Array, dtype: np.dtype, m: int
) -> tuple[Array, Array]:
    scale = None if scale is None else scale.astype(real_dtype(dtype), copy=False)

    def share(x: Operator) -> Array:
        x = x._in_precision(dtype)
        rows = _placed(x, scale, start, m) if S is None else x._sketched(S, scale, start)
        return rows.astype(dtype, copy=False)

    return share(A), share(Dense(b)._as_matrix()).reshape(m, *b.shape[1:])


def _placed(x: Operator, scale: Array | None, start: Array, m: int) -> Array:
    """The rows at their own places among m, for a stream that keeps them."""
    rows = weigh_rows(x._formed(), scale)
    if namespace(rows) is np:
        return np.pad(rows, ((int(start[0]), m - int(start[0]) - len(rows)), (0, 0)))
    places = start[0] + jnp.arange(len(rows), dtype=jnp.uint32)
    return jnp.zeros((m, rows.shape[1]), rows.dtype).at[places].add(rows, mode="drop")


@with_automatic_axes
def _witness(
    G: Sketch, A: Operator, _: Array, scale: Any, start: Array, dtype: np.dtype, *more: Array
) -> Array:
    A, scale, (SA, full_rank) = stop_gradient((A._in_precision(dtype), scale, more))

    def compute() -> Array:
        return rank_check.witnesses(G, A, scale, start, SA).astype(dtype)

    def skip() -> Array:
        return vary_alike(jnp.zeros((G.shape[0], SA.shape[1]), dtype), SA, G)

    return cond(full_rank, skip, compute)


# Each as a compiled program, and as one that runs in NumPy.
_SKETCH = tuple(program(5, 6, on_host=host, deliver=False)(_sketch) for host in (False, True))
_WITNESS = tuple(program(5, on_host=host, deliver=False)(_witness) for host in (False, True))
