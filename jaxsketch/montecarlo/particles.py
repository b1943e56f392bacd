"""Sketches that hold their random parts in arrays, so that a few can be replaced.

Most families store a seed and hash it into signs, buckets and entries, and another seed changes
them all. `particle_of` writes the hashed values out. A particle has the law of its family, provided
that those values are independent and uniform, which is what the hashes are for.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import dot, rescale
from jaxsketch._core.pytree import static
from jaxsketch.kernels import columns, counter, seeding
from jaxsketch.kernels.fwht import fwht
from jaxsketch.kernels.hadamard import SHUFFLE_BITS
from jaxsketch.kernels.sparse_rows import SparseRowsKernel
from jaxsketch.kernels.transforms import padded_length
from jaxsketch.sketches.ams import AMS
from jaxsketch.sketches.base import Composed, Sketch, Transposed
from jaxsketch.sketches.gaussian import Gaussian
from jaxsketch.sketches.rademacher import Rademacher
from jaxsketch.sketches.rules import RowRules
from jaxsketch.sketches.sparse_sign import SparseSign
from jaxsketch.sketches.srht import SRHT
from jaxsketch.sketches.tensor import TensorSketch

# The largest entry of √m times a Gaussian sketch, whose entries take 2²⁴ values.
_LARGEST_NORMAL = 5.419983
# The shuffle is a Feistel network on the two halves of a position.
_ROUNDS, _HALF_BITS = 5, SHUFFLE_BITS // 2
# Tuning only: a Hadamard sketch with at most this many entries for each position is formed.
_FORMED_ENTRIES = 16


class Particle(Sketch):
    """A sketch that stands in for one of a family, and so has that family's rules."""

    rules: RowRules = static()

    def _rules(self) -> RowRules:
        return self.rules


class NormalEntries(Particle):
    """`gaussian`, with standard normal `entries` of shape (n, m)."""

    entries: Array

    def matmat(self, x: Array) -> Array:
        entries = jnp.clip(self.entries, -_LARGEST_NORMAL, _LARGEST_NORMAL)
        return _product(entries.T, x)


class SignEntries(Particle):
    """`rademacher` or `ams`. In the latter only the rows of the sketch are independent."""

    negative: Array
    by_rows: bool = static()

    def matmat(self, x: Array) -> Array:
        return _product(counter.sign_of(self.negative.T, jnp.float32), x)


class HadamardParts(Particle):
    """`srht` or `mixed_srht`.

    Attributes:
        negative: Shape (n,): the sign of each column.
        rows: Shape (m,): words whose low bits are the sampled rows of H.
        rounds: Shape (stretches, rounds, 32): the round functions of each stretch's shuffle, as
            tables. `None` without a shuffle.
    """

    negative: Array
    rows: Array
    rounds: Array | None

    @property
    def length(self) -> int:
        """The order of H."""
        return max(padded_length(self.shape[1]), 1 if self.rounds is None else 2**SHUFFLE_BITS)

    def positions(self) -> Array:
        """Where the shuffle puts each column."""
        column = jnp.arange(self.shape[1], dtype=jnp.uint32)
        if self.rounds is None:
            return column
        stretch, half = column >> SHUFFLE_BITS, 2**_HALF_BITS - 1
        left, right = column >> _HALF_BITS & half, column & half
        for index in reversed(range(_ROUNDS)):
            table = self.rounds[:, index].ravel()
            mixed = table.at[stretch << _HALF_BITS | left].get(mode="promise_in_bounds")
            left, right = right ^ mixed.astype(jnp.uint32), left
        return stretch << SHUFFLE_BITS | left << _HALF_BITS | right

    def matmat(self, x: Array) -> Array:
        (m, n), positions = self.shape, self.positions()
        x = rescale(x, counter.sign_of(self.negative, jnp.float32)[:, None])
        if m * n <= _FORMED_ENTRIES * self.length:
            shared = self.rows[:, None] & positions[None, :]
            return _product(counter.sign_of(jax.lax.population_count(shared), jnp.float32), x)
        if self.rounds is None:
            x = jnp.pad(x, ((0, self.length - n), (0, 0)))
        else:
            zeros = jnp.zeros((self.length, x.shape[1]), x.dtype)
            x = zeros.at[positions].set(x, unique_indices=True, mode="promise_in_bounds")
        picked = fwht(x, axis=0).at[self.rows & self.length - 1].get(mode="promise_in_bounds")
        return picked * m**-0.5


class SparseColumns(Particle):
    """`sparse_sign`. Both arrays have shape (nonzeros, n), and `picks` feed Floyd's algorithm."""

    negative: Array
    picks: Array

    def matmat(self, x: Array) -> Array:
        (m, n), rows = self.shape, self.picks
        lasts = jnp.arange(m - len(rows), m, dtype=jnp.int32)[:, None]

        def avoid(t: Array, rows: Array) -> Array:
            return jnp.where((lasts > lasts[t][None]) & (rows == rows[t][None]), lasts, rows)

        rows = jax.lax.fori_loop(0, len(rows) - 1, avoid, rows)
        values = counter.sign_of(self.negative, jnp.result_type(float)) * len(rows) ** -0.5
        # A few entries in each column make the transpose of a few in each row.
        return columns.apply_transposed(SparseRowsKernel(n), (rows, values), x, m, counter.words(0))


class TensorParts(TensorSketch):
    """`tensor_srht` or `tensor_srct`, whose factors are particles. Lazy products stay lazy."""

    rules: RowRules = static()

    rmatmat, _apply_dense = Sketch.rmatmat, Sketch._apply_dense

    def matmat(self, x: Array) -> Array:
        m, first = self.shape[0], self.factors[0]
        y = first.matmat(x.reshape(first.shape[1], -1))
        for factor in self.factors[1:]:
            entries = factor.matmat(jnp.eye(factor.shape[1], dtype=x.dtype)) * math.sqrt(m)
            y = jnp.sum(y.reshape(m, factor.shape[1], -1) * entries[:, :, None], axis=1)
        return y

    def _rules(self) -> RowRules:
        return self.rules


def _product(entries: Array, x: Array) -> Array:
    """The product with a sketch, given √m times its entries."""
    return dot(entries.astype(x.dtype), x) * len(entries) ** -0.5


@functools.singledispatch
def particle_of(S: Sketch) -> Sketch:
    """S with its random parts written out. A sketch that already holds them is returned as is."""
    return S


@particle_of.register
def _(S: Gaussian) -> Sketch:
    entries = S._kernel().entries(counter.counters(S.shape[1]), jnp.float32, S.seeds)
    return NormalEntries(S.shape, S._rules(), entries)


@particle_of.register
def _(S: Rademacher | AMS) -> Sketch:
    negative = S._kernel().negative(counter.counters(S.shape[1]), S.seeds)
    return SignEntries(S.shape, S._rules(), negative.astype(jnp.uint8), isinstance(S, AMS))


@particle_of.register
def _(S: SRHT) -> Sketch:
    # S signs its columns after the shuffle and the particle before it, which gives the same law.
    n = S.shape[1]
    negative = counter.unpack_bits(seeding.first_words(S.seeds[0], -(-n // 64)))[:n]
    rounds = _round_tables(S.seeds[1], -(-n >> SHUFFLE_BITS)) if S.mixed else None
    return HadamardParts(S.shape, S._rules(), negative, S.rows[:, 0], rounds)


def _round_tables(seed: Array, stretches: int) -> Array:
    """Every value of the hash in the shuffle of `kernels/hadamard.py`."""
    keys = seeding.first_words(seed, stretches)
    inputs = jnp.arange(_ROUNDS << _HALF_BITS, dtype=jnp.uint32)[None, :]
    mixed = counter.mix(inputs + keys[:, :1], keys[:, 1:])
    return (mixed >> 32 - _HALF_BITS).astype(jnp.uint8).reshape(stretches, _ROUNDS, -1)


@particle_of.register
def _(S: SparseSign) -> Sketch:
    (m, n), count = S.shape, S.nonzeros
    seeds = seeding.first_words(S.seeds[0], -(-count // 2))
    words = jax.vmap(lambda seed: seeding.first_words(seed, n))(seeds).mT.reshape(-1, n)[:count]
    ranges = jnp.arange(m - count + 1, m + 1, dtype=jnp.uint32)[:, None]
    picks = counter.multiply_high(words >> 1 << 1, ranges).astype(jnp.int32)
    return SparseColumns(S.shape, S._rules(), (words & 1).astype(jnp.uint8), picks)


@particle_of.register
def _(S: TensorSketch) -> Sketch:
    factors: tuple = tuple(map(particle_of, S.factors))
    return TensorParts(S.shape, factors, S._rules())


@particle_of.register
def _(S: Composed) -> Sketch:
    return dataclasses.replace(S, outer=particle_of(S.outer), inner=particle_of(S.inner))


@particle_of.register
def _(S: Transposed) -> Sketch:
    return particle_of(S.sketch).T
