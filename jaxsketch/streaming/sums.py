"""The sums of a stream. Each is kept in two parts: its rounded value, and what rounding took.

So errors do not grow with the number of blocks. And without 64-bit mode, two float32 parts hold 48
bits of a sketch that was computed in float64, which is enough for columns such as timestamps.
"""

import enum
from typing import NamedTuple

import jax
import numpy as np

from jaxsketch._core.arrays import Array
from jaxsketch._core.dtypes import with_precision_of
from jaxsketch._core.inputs import is_traced, vanishes_in_float32

# With unit columns, what is below this may be the rounding of two float32 parts: 2⁻⁵¹ for each
# piece, and growing like the root of their number.
SPLIT_NOISE = 2.0**-40


class Rounding(enum.IntEnum):
    """What in a float32 stream has had only 24 bits. The highest that applies counts."""

    NOTHING = 0
    # Some rows came in float32, but all were sketched in float64.
    DATA = 1
    # Some rows were sketched in float32, so the remainders add no digits.
    SKETCH = 2


class Sums(NamedTuple):
    """Everything that is a sum over rows."""

    SA: Array
    Sb: Array
    witnesses: Array


@jax.jit
def accumulate(sums: Sums, remainders: Sums, more: Sums) -> tuple[Sums, Sums]:
    """Adds `more`, and keeps the exact rounding error of each addition (Knuth's two-sum)."""
    totals, errors = [], []
    for a, remainder, b in zip(sums, remainders, more, strict=True):
        total = a + b
        kept = total - a
        totals.append(total)
        errors.append(remainder + ((a - (total - kept)) + (b - kept)))
    return Sums(*totals), Sums(*errors)


# The new sums take over the memory of the piece's share: fresh pages cost more than the addition.
_accumulate_in_place = jax.jit(accumulate, donate_argnums=2)


def add(sums: Sums, remainders: Sums, more: Sums) -> tuple[Sums, Sums]:
    """`accumulate` for arrays that nobody else holds, which may be wider than the sums."""
    if is_traced((sums, more)):
        return accumulate(sums, remainders, more)
    if more.SA.dtype == sums.SA.dtype:
        return _accumulate_in_place(sums, remainders, more)
    high, low = zip(*map(_add_wide, sums, remainders, more), strict=True)
    return jax.device_put((Sums(*high), Sums(*low)))


def totals(high: Array, low: Array) -> np.ndarray:
    """Both parts of a sum together, in float64 on the host."""
    with np.errstate(invalid="ignore"):
        dtype = with_precision_of(high.dtype, np.float64)
        return np.add(np.asarray(high), np.asarray(low), dtype=dtype)


def _add_wide(high: Array, low: Array, more: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    total = totals(high, low)
    with np.errstate(all="ignore"):
        total += more
        high = total.astype(high.dtype)
        low = np.subtract(total, high, out=np.empty_like(high), casting="same_kind")
    # A column that float32 cannot hold leaves a trace, so that `solve` does not take it for zero.
    tiny, first = np.finfo(np.float32).tiny, high.reshape(len(high), -1)[0]
    suspects = np.flatnonzero(abs(first) < tiny)
    first[suspects[vanishes_in_float32(total.reshape(len(total), -1)[:, suspects])]] = tiny
    return high, low
