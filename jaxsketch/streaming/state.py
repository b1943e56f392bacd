"""The state of a stream, and the empty one."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsketch._core.checks import as_key, describe, probability, require_memory, static_int
from jaxsketch._core.dtypes import working_dtype
from jaxsketch._core.inputs import is_traced
from jaxsketch._core.pytree import pytree, static
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.columnwise import ColumnwiseSketch
from jaxsketch.sketches.default import family_for
from jaxsketch.sketches.family import MAX_COLUMNS, Family, draw
from jaxsketch.solvers.sketched_lstsq import choose_rows
from jaxsketch.streaming import ledger
from jaxsketch.streaming.rank_check import WITNESS_ROWS
from jaxsketch.streaming.sums import Rounding, Sums  # Old pickles look for Sums here.


class Names(NamedTuple):
    """The column names of the first data frames that were given as A and as b."""

    columns: tuple[str, ...] | None = None
    targets: tuple[str, ...] | None = None


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Stream:
    """The sketch of the rows seen so far: a pytree of about 2m(d + r) numbers, whatever n is.

    `init` and `load` make one. Use its properties, and no field that starts with an underscore.
    Keep it with `save`, or pickle it: later releases read both, but not its bare leaves.
    """

    _key: Array
    # None if the limit is so low that the rows themselves are kept.
    _sketch: Sketch | None
    _sums: Sums
    _remainders: Sums
    _ledger: ledger.Ledger
    _full_rank: Array
    _negative: Array
    # A `Rounding`, as an int8 array.
    _rounding: Array
    _delta: float = static()
    _names: Names = static(default=Names())

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if "_rounding" not in fields:  # A pickle from version 0.1.
            has_rows = np.asarray(fields["_ledger"].count).any(axis=-1)
            rounded = has_rows & is_narrow(fields["_sums"].SA.dtype)
            fields["_rounding"] = np.asarray(rounded * Rounding.SKETCH, np.int8)
        vars(self).update(fields)

    @property
    def m(self) -> int:
        """The number of rows in the sketch."""
        return self._sums.SA.shape[-2]

    @property
    def max_rows(self) -> int:
        """The limit on row numbers."""
        return self.m if self._sketch is None else self._sketch.shape[1]

    @property
    def rows(self) -> int:
        """How many rows were added. Not available under `jit`."""
        return ledger.as_int(self._ledger.count)

    @property
    def next_row(self) -> int:
        """One more than the highest row number so far. Not available under `jit`."""
        return ledger.as_int(self._ledger.end)

    @property
    def SA(self) -> Array:
        """The sketch of the weighted rows of A so far, of shape (m, d)."""
        return self._sums.SA + self._remainders.SA

    @property
    def Sb(self) -> Array:
        """The sketch of the weighted rows of b so far, of shape (m,) or (m, r)."""
        return self._sums.Sb + self._remainders.Sb

    def __repr__(self) -> str:
        if not isinstance(self._key, jax.Array | np.ndarray) or self._key.ndim != 1:
            return "Stream(...)"
        rows = {} if is_traced(self._ledger) else {"rows": self.rows}
        fields = (f"{name}={value!r}" for name, value in (rows | settings(self)).items())
        return f"Stream({', '.join(fields)})"


def settings(state: Stream) -> dict[str, Any]:
    """The static arguments of `init` that give this state, with the family by name."""
    SA, Sb, _ = state._sums
    return {
        "max_rows": state.max_rows,
        "d": SA.shape[1],
        "m": state.m,
        "delta": state._delta,
        "sketch": None if state._sketch is None else state._sketch._rules().name,
        "targets": Sb.shape[1] if Sb.ndim == 2 else None,
        "dtype": SA.dtype.name,
    }


def differences(ours: dict[str, Any], theirs: dict[str, Any]) -> str:
    """The settings that differ, for an error message; empty if none does."""
    return ", ".join(
        f"{name} ({value!r} and {theirs[name]!r})"
        for name, value in ours.items()
        if value != theirs[name]
    )


def require_stream(state: Any) -> None:
    """Raises unless `state` is one stream, in a type that JAX will not narrow."""
    if not isinstance(state, Stream):
        raise TypeError(
            f"state must be a Stream, got {describe(state)}. Make one with js.streaming.init."
        )
    if state._key.ndim != 1:
        raise ValueError(
            f"state is a batch of streams of shape {state._key.shape[:-1]}. Use jax.vmap."
        )
    require_precision("The stream", state._sums.SA.dtype)


def require_precision(what: str, dtype: np.dtype) -> None:
    """Raises if JAX would silently round `dtype` to 32 bits."""
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError(
            f"{what} is in {dtype}, which needs 64-bit mode. "
            "Call jax.config.update('jax_enable_x64', True) first."
        )


def is_narrow(dtype: np.dtype) -> bool:
    """Whether a type that a stream can have has the digits of float32."""
    return dtype.char in "fF"


def init(
    key: Array,
    max_rows: int,
    d: int,
    *,
    eps: float | None = None,
    m: int | None = None,
    delta: float = 0.01,
    sketch: Family | None = None,
    targets: int | None = None,
    dtype: DTypeLike = float,
) -> Stream:
    """An empty stream for a least-squares problem with d columns and at most `max_rows` rows.

    Once it has seen more than m rows, `solve` returns what `sketched_lstsq` returns for the same
    key and options, up to rounding. Until then `sketched_lstsq` would be exact, but a stream still
    gives the sketched solution and its bound. Only if `max_rows` is at most m are the rows
    themselves kept, and the solution exact.

    Args:
        key: A PRNG key. Streams that will be merged need the same one.
        max_rows: A limit on row numbers, below 2⁶³. Beyond m, its size costs nothing.
        d: The number of columns of A.
        eps: The accuracy, as in `sketched_lstsq`. It is 0.5 if m is not given either.
        m: The number of rows in the sketch, instead of `eps`.
        delta: The probability with which any of the error bounds may fail.
        sketch: A Hadamard, dense independent or sparse-column family, or a partial of one. By
            default `mixed_srht`. With `replace=False` a Hadamard sketch depends on `max_rows`,
            through its padded length.
        targets: The number of columns of b, or `None` if it is a vector.
        dtype: The type to accumulate in, and that of the solution: at most 32 bits without 64-bit
            mode. Outside of `jit`, float64 blocks keep 48 bits even in a float32 stream.

    Examples:
        >>> A = np.random.default_rng(0).normal(size=(900, 2))
        >>> b = A @ [1, -2]
        >>> state = js.streaming.init(jax.random.key(1), 2**40, 2, m=50)
        >>> state = js.streaming.update(state, A[:500], b[:500])
        >>> state = js.streaming.update(state, A[500:], b[500:])
        >>> state.rows, js.streaming.solve(state).x.round(3).tolist()
        (900, [1.0, -2.0])
    """
    key, delta, d = as_key(key), probability("delta", delta), static_int("d", d)
    max_rows = static_int("max_rows", max_rows, maximum=MAX_COLUMNS)
    columns = () if targets is None else (static_int("targets", targets),)
    if not jnp.issubdtype(dtype, jnp.inexact):
        raise TypeError(f"dtype must be a floating or complex type, got {jnp.dtype(dtype)}.")
    dtype = working_dtype(jax.dtypes.canonicalize_dtype(dtype))
    sketch = family_for(None, sketch)
    _require_streamable(sketch, key, d, dtype)
    outline: Any = jax.ShapeDtypeStruct((max_rows, d), dtype)
    m = min(choose_rows(sketch, outline, eps, m, delta, targets=sum(columns) or 1), max_rows)
    size = 2 * m * (d + sum(columns)) * dtype.itemsize
    require_memory(f"A stream with m={m:,} and d={d:,}", size, "Ask for a larger eps.")
    S = draw(sketch, key, m, outline) if m < max_rows else None

    def zeros() -> Sums:
        shapes = (m, d), (m, *columns), (WITNESS_ROWS, d)
        return Sums(*(jax.device_put(np.zeros(shape, dtype)) for shape in shapes))

    # No two leaves share a buffer, so that a state can be donated.
    full_rank, negative, rounding = jax.device_put([np.False_, np.False_, np.int8(0)])
    empty = ledger.from_runs([], 0, 0, True)
    words = jax.random.key_data(key)
    words = words if is_traced(words) else jax.device_put(np.array(words))
    return Stream(words, S, zeros(), zeros(), empty, full_rank, negative, rounding, delta)


def _require_streamable(family: Family, key: Array, d: int, dtype: np.dtype) -> None:
    m = max(2 * d, 64)
    data = jax.ShapeDtypeStruct((16 * m, d), dtype)
    S = jax.eval_shape(lambda data: draw(family, key, m, data), data)
    rules = S._rules()
    if not (rules.oblivious and isinstance(S, ColumnwiseSketch)):
        raise ValueError(
            f"sketch={rules.name} cannot be streamed, because it needs all the rows or their "
            "number. Use mixed_srht, srht, gaussian, rademacher, ams, sparse_sign or count_sketch."
        )
