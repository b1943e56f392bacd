"""Which row numbers a stream has seen, in constant space.

Two rows with one number would be added together, and the fit would be wrong without looking it.
A repeat is always noticed if the rows end up without gaps, or never form more than `MAX_RUNS`
separate runs. Numbers are 64-bit counters, as in `kernels/counter.py`.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._core.arrays import Array
from jaxsketch._core.pytree import pytree
from jaxsketch.kernels import counter

MAX_RUNS = 128
# In both words it marks a free slot, which sorts last.
_FREE = np.uint32(0xFFFFFFFF)


@pytree
@dataclasses.dataclass(frozen=True)
class Ledger:
    """The rows seen so far.

    Attributes:
        runs: Shape (2, runs, 2): where the lowest runs of adjacent rows start, and where they stop.
        count: The number of rows.
        end: One more than the highest row number.
        valid: False once a row was repeated or out of range.
    """

    runs: Array
    count: Array
    end: Array
    valid: Array

    def listed_runs(self) -> list[tuple[int, int]]:
        """The runs as Python integers."""
        pairs = np.asarray(self.runs).swapaxes(0, 1)
        return [(as_int(first), as_int(stop)) for first, stop in pairs if first[1] != _FREE]


def as_int(number: Array) -> int:
    """A concrete counter as a Python integer."""
    low, high = np.asarray(number).tolist()
    return high << 32 | low


def from_runs(runs: Sequence[Sequence[int]], count: int, end: int, valid: bool) -> Ledger:
    """A ledger from Python values."""
    table = np.full((2, MAX_RUNS, 2), _FREE)
    for index, run in enumerate(runs[:MAX_RUNS]):
        table[:, index] = [divmod(bound, 2**32)[::-1] for bound in run]
    return jax.device_put(Ledger(table, counter.words(count), counter.words(end), np.bool_(valid)))


@jax.jit
def record(ledger: Ledger, start: Array, count: Array, limit: Array) -> tuple[Ledger, Array]:
    """The ledger with `count` rows from `start`, which must stay below `limit`, and their stop."""
    stop = counter.add(start, count)
    inside = ~_less(limit, start) & ~_less(limit, stop)
    block = Ledger(
        jnp.stack([start, stop])[:, None], counter.add(counter.words(0), count), stop, inside
    )
    return join([ledger, block]), stop


@jax.jit
def join(ledgers: Sequence[Ledger]) -> Ledger:
    """The ledger of all their rows."""
    firsts, stops = _sort(jnp.concatenate([ledger.runs for ledger in ledgers], axis=1))
    # Runs are disjoint exactly if their sorted starts and stops alternate.
    overlap = jnp.any(_less(firsts[1:], stops[:-1]))
    touch = jnp.all(firsts[1:] == stops[:-1], axis=-1)
    inner = jnp.stack([jnp.pad(touch, (1, 0)), jnp.pad(touch, (0, 1))])
    runs = _sort(jnp.where(inner[..., None], _FREE, jnp.stack([firsts, stops])))[:, :MAX_RUNS]

    count, end, valid = ledgers[0].count, ledgers[0].end, ledgers[0].valid
    for ledger in ledgers[1:]:
        count, valid = _add(count, ledger.count), valid & ledger.valid
        end = jnp.where(_less(end, ledger.end), ledger.end, end)
    # This also sees repeats in the runs that found no slot.
    crowded = jnp.any(count > 0) & _less(end, _add(firsts[0], count))
    return Ledger(runs, count, end, valid & ~overlap & ~crowded)


def _less(a: Array, b: Array) -> Array:
    return jnp.where(a[..., 1] == b[..., 1], a[..., 0] < b[..., 0], a[..., 1] < b[..., 1])


def _add(a: Array, b: Array) -> Array:
    low, high = counter.add(a, b[0])
    return jnp.stack([low, high + b[1]])


def _sort(numbers: Array) -> Array:
    high, low = jax.lax.sort((numbers[..., 1], numbers[..., 0]), num_keys=2)
    return jnp.stack([low, high], axis=-1)
