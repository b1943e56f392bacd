"""Small random moves that keep the law of a family.

A sketch consists of layers, such as its signs, its shuffle and its sampled rows, and a layer of
independent parts. A move takes some parts from a donor, a fresh sketch of the same family. Which
parts depends on neither sketch, so the move is reversible and needs no Metropolis correction.
"""

import dataclasses
import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch.kernels import counter
from jaxsketch.montecarlo.particles import (
    HadamardParts,
    NormalEntries,
    SignEntries,
    SparseColumns,
    TensorParts,
)
from jaxsketch.sketches.base import Composed, Sketch, Transposed
from jaxsketch.sketches.fjlt import FJLT
from jaxsketch.sketches.sparsified import SparseRows
from jaxsketch.sketches.srct import SRCT
from jaxsketch.sketches.srft import SRFT


@dataclasses.dataclass
class Chooser:
    """Chooses the parts that one move replaces.

    Attributes:
        rates: For each layer, the probability with which a part is chosen.
        words: Two random words, from which the choice is hashed.
        stage: What the names of the layers begin with, in a chain of sketches.
        chosen: The name of each layer that was asked about, and whether any part was chosen.
    """

    rates: Mapping[str, Array]
    words: Array
    stage: str = ""
    chosen: list[tuple[str, Array]] = dataclasses.field(default_factory=list)

    def share(self, layer: str) -> Array:
        """The rate of a layer whose parts all move a little."""
        rate = self._rate(layer)
        self.chosen.append((self.stage + layer, rate > 0))
        return rate

    def parts(self, layer: str, shape: tuple[int, ...]) -> Array:
        """A mask of the parts to replace. A weak hash will do, since any mask keeps the law."""
        numbers = jnp.arange(np.prod(shape, dtype=int), dtype=jnp.uint32).reshape(shape)
        mixed = counter.mix(numbers + self.words[0] + (len(self.chosen) << 24), self.words[1])
        mask = (mixed >> 8).astype(jnp.int32) < jnp.ceil(self._rate(layer) * 2**24).astype(
            jnp.int32
        )
        self.chosen.append((self.stage + layer, jnp.any(mask)))
        return mask

    def entries(self, layer: str, own: Array, donor: Array) -> Array:
        """`own` with some entries from `donor`."""
        return jnp.where(self.parts(layer, own.shape), donor, own)

    def bits(self, layer: str, own: Array, donor: Array) -> Array:
        """The same for the bits of words."""
        mask = self.parts(layer, (*own.shape, 32)).astype(jnp.uint32)
        places = jax.lax.broadcasted_iota(jnp.uint32, mask.shape, own.ndim)
        return own ^ (own ^ donor) & jnp.sum(mask << places, axis=-1, dtype=jnp.uint32)

    def within(self, stage: str) -> "Chooser":
        """The chooser for one stage of a chain."""
        return dataclasses.replace(self, stage=f"{self.stage}{stage} ")

    def _rate(self, layer: str) -> Array:
        return jnp.asarray(self.rates.get(self.stage + layer, 0), jnp.float32)


def layers_of(S: Sketch) -> tuple[str, ...]:
    """The names of the layers of a particle, which may be abstract."""
    chosen: list[tuple[str, Array]] = []
    jax.eval_shape(lambda S: moved(S, S, Chooser({}, jnp.zeros(2, jnp.uint32), "", chosen)), S)
    return tuple(dict.fromkeys(name for name, _ in chosen))


def _whole(S: Sketch, donor: Sketch, choose: Chooser) -> Sketch:
    """A sketch of unknown structure is a single part."""
    replaced = choose.parts("whole", ())
    return jax.tree.map(lambda own, new: jnp.where(replaced, new, own), S, donor)


@functools.singledispatch
def moved(S: Sketch, donor: Sketch, choose: Chooser) -> Sketch:
    """S with the chosen parts of the donor. Where all rates are 1, that is the donor."""
    return _whole(S, donor, choose)


@moved.register
def _(S: NormalEntries, donor: NormalEntries, choose: Chooser) -> Sketch:
    # A rotation towards the donor still moves when the score rests on a single entry.
    rate = choose.share("entries")
    entries = jnp.sqrt(1 - rate) * S.entries + jnp.sqrt(rate) * donor.entries
    return dataclasses.replace(S, entries=entries)


@moved.register
def _(S: SignEntries, donor: SignEntries, choose: Chooser) -> Sketch:
    mask = choose.parts("entries", (1, S.shape[0]) if S.by_rows else S.negative.shape)
    return dataclasses.replace(S, negative=jnp.where(mask, donor.negative, S.negative))


@moved.register
def _(S: HadamardParts, donor: HadamardParts, choose: Chooser) -> Sketch:
    # Rows drawn without replacement are words below the length, and must stay distinct. Those
    # drawn with replacement have random high bits, and so fall outside this table.
    mask = choose.parts("rows", S.rows.shape)
    taken = jnp.zeros(S.length, bool).at[S.rows].set(~jnp.all(mask), mode="drop")
    mask &= ~taken.at[donor.rows].get(mode="fill", fill_value=False)
    S = dataclasses.replace(
        S,
        rows=jnp.where(mask, donor.rows, S.rows),
        negative=choose.entries("signs", S.negative, donor.negative),
    )
    if S.rounds is None or donor.rounds is None:
        return S
    return dataclasses.replace(S, rounds=choose.entries("shuffle", S.rounds, donor.rounds))


@moved.register
def _(S: SparseColumns, donor: SparseColumns, choose: Chooser) -> Sketch:
    picks = choose.entries("buckets", S.picks, donor.picks)
    negative = choose.entries("signs", S.negative, donor.negative)
    return dataclasses.replace(S, picks=picks, negative=negative)


@moved.register
def _(S: SRFT, donor: SRFT, choose: Chooser) -> Sketch:
    rows = choose.entries("rows", S.rows, donor.rows)
    return dataclasses.replace(S, rows=rows, signs=choose.bits("signs", S.signs, donor.signs))


@moved.register
def _(S: SRCT, donor: SRCT, choose: Chooser) -> Sketch:
    return dataclasses.replace(
        S,
        rows=choose.entries("rows", S.rows, donor.rows),
        signs=choose.bits("signs", S.signs, donor.signs),
        generator=choose.bits("generator", S.generator, donor.generator),
    )


@moved.register
def _(S: FJLT, donor: FJLT, choose: Chooser) -> Sketch:
    entries = choose.entries("entries", S.entries, donor.entries)
    return dataclasses.replace(S, entries=entries, signs=choose.bits("signs", S.signs, donor.signs))


@moved.register
def _(S: SparseRows, donor: SparseRows, choose: Chooser) -> Sketch:
    if not S.rules.oblivious:  # Its entries all depend on the same estimated leverage scores.
        return _whole(S, donor, choose)
    mask = choose.parts("entries", S.indices.shape)
    return jax.tree.map(lambda own, new: jnp.where(mask, new, own), S, donor)


@moved.register
def _(S: TensorParts, donor: TensorParts, choose: Chooser) -> Sketch:
    factors: tuple = tuple(
        moved(own, new, choose) for own, new in zip(S.factors, donor.factors, strict=True)
    )
    return dataclasses.replace(S, factors=factors)


@moved.register
def _(S: Composed, donor: Composed, choose: Chooser) -> Sketch:
    outer = moved(S.outer, donor.outer, choose.within("outer"))
    return outer @ moved(S.inner, donor.inner, choose.within("inner"))


@moved.register
def _(S: Transposed, donor: Transposed, choose: Chooser) -> Sketch:
    return moved(S.sketch, donor.sketch, choose).T
