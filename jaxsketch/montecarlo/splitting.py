"""Adaptive multilevel splitting over the randomness of a sketch.

Each round raises a level to the median score of the particles, replaces those below it by copies
of those above, and moves all of them without letting any fall below it. The probability of the
level is the product of the shares that survived.

The particles live in separate repeats that share nothing but the levels and the sizes of the
moves. The spread of the repeats therefore includes whatever the correlation along chains does.

Equal scores are ordered by an exponential variable that each move draws anew. So a level can lie
inside a plateau, and the few particles above it double in number with each round.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch.kernels import seeding
from jaxsketch.montecarlo.moves import Chooser, layers_of, moved
from jaxsketch.montecarlo.particles import particle_of
from jaxsketch.sketches.base import Sketch, as_sketch
from jaxsketch.sketches.family import Family

REPEATS = 16
# The rate of each layer is steered to this share of accepted moves...
_ACCEPTANCE = 0.35
# ...and is varied by up to this many octaves either way, since no one size suits all particles.
_OCTAVES = 1.5
# The run is over once this share of the particles is above the threshold.
_ENOUGH = 0.25
# It gives up after this many rounds on a plateau with nothing above it...
_PATIENCE = 8
# ...or when a round moves less than this share of the particles.
_FROZEN = 0.02


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static part of a run. `size` is the number of particles in one repeat."""

    sketch: Family
    m: int
    n: int | tuple[int, ...]
    size: int
    moves: int
    rounds: int
    batch_size: int = 1

    def draw(self, words: Array) -> Sketch:
        """The particle for the key with these two words."""
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        S = self.sketch(key, self.m, self.n)
        return particle_of(as_sketch("The result of sketch(key, m, n)", S))

    @functools.cached_property
    def particle(self) -> Sketch:
        """An abstract particle."""
        return jax.eval_shape(self.draw, jax.ShapeDtypeStruct((2,), np.uint32))


class Population(NamedTuple):
    """The state between rounds. Arrays of particles have the leading shape (REPEATS · size,).

    Attributes:
        seed: The two words from which the next round draws.
        round: The number of rounds so far.
        particles: The sketches, or `None` once they are no longer needed.
        scores: Their scores.
        level: The score that they may not fall below, and the tie-breaker that goes with it.
        masses: Each repeat's estimate of the probability of that level. Zero if it has died out.
        rates: The share of each layer's parts that a move replaces.
        levels: The level after each round.
        tails: Shape (rounds, REPEATS): the estimates of P(score > level) for those.
        reached: Each repeat's estimate of P(score > threshold).
        done: Whether enough particles are above the threshold.
        stalled: The number of rounds for which no particle has been above the level.
        frozen: Whether hardly any particle moved in the last round.
        invalid: Whether a score or the threshold was NaN.
    """

    seed: Array
    round: Array
    particles: Any
    scores: Array
    level: Array
    masses: Array
    rates: Array
    levels: Array
    tails: Array
    reached: Array
    done: Array
    stalled: Array
    frozen: Array
    invalid: Array

    @property
    def tied(self) -> Array:
        """Whether the run gave up on a plateau."""
        return self.stalled >= _PATIENCE

    @property
    def running(self) -> Array:
        """Whether another round is due."""
        return ~(self.done | self.tied | self.frozen) & (self.round < len(self.levels))


@functools.partial(jax.jit, static_argnums=0)
def start(plan: Plan, key: Array) -> Population:
    """A population of placeholders, all of which the first round replaces."""
    count, real, no = REPEATS * plan.size, jnp.result_type(float), jnp.zeros((), bool)
    return Population(
        seed=seeding.seeds(key, "splitting")[0],
        round=jnp.int32(0),
        particles=jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), plan.particle),
        scores=jnp.zeros(count, real),
        level=jnp.array([-np.inf, 0], real),
        masses=jnp.ones(REPEATS, real),
        rates=jnp.ones(len(layers_of(plan.particle)), np.float32),
        levels=jnp.zeros(plan.rounds, real),
        tails=jnp.zeros((plan.rounds, REPEATS), real),
        reached=jnp.zeros(REPEATS, real),
        done=no,
        stalled=jnp.int32(0),
        frozen=no,
        invalid=no,
    )


def _uniform(word: Array) -> Array:
    """A number strictly between 0 and 1."""
    return ((word >> 9).astype(jnp.float32) + 0.5) * 2.0**-23


def _is_above(scores: Array, breakers: Array, level: Array) -> Array:
    return (scores > level[0]) | (scores == level[0]) & (breakers > level[1])


class _Chain(NamedTuple):
    """One particle during a round, with the count of its accepted moves in each layer."""

    particle: Sketch
    score: Array
    breaker: Array
    accepted: Array
    changed: Array
    invalid: Array


def _turn(plan: Plan, state: Population, step: Array) -> Array:
    """Which layers a step moves: each in turn, and in the first round all."""
    layers = jnp.arange(len(state.rates), dtype=jnp.int32)
    return (state.round == 0) | (layers == (state.round * plan.moves + step) % len(layers))


def _walk(
    plan: Plan, score: Callable[[Sketch], Array], state: Population, start: tuple[Any, ...]
) -> _Chain:
    """Moves one particle, given with its score and a seed, without letting it below the level."""
    particle, value, seed = start
    words, first = seeding.first_words(seed, 3 * plan.moves).reshape(-1, 3, 2), state.round == 0

    def move(step: Array, chain: _Chain) -> _Chain:
        donor_words, mask_words, (size_word, breaker_word) = words[step]
        turn, jitter = _turn(plan, state, step), jnp.exp2(_OCTAVES * (2 * _uniform(size_word) - 1))
        rates = jnp.where(turn, jnp.where(first, 1, jnp.minimum(state.rates * jitter, 1)), 0)
        choose = Chooser(dict(zip(layers_of(plan.particle), rates, strict=True)), mask_words)
        proposal = moved(chain.particle, plan.draw(donor_words), choose)
        value = score(proposal)
        invalid, value = jnp.isnan(value), jnp.where(jnp.isnan(value), jnp.inf, value)
        # An exponential variable has no memory, so this is its law given the particle and level.
        breaker = -jnp.log(_uniform(breaker_word)).astype(value.dtype)
        breaker += jnp.where(chain.score == state.level[0], state.level[1], 0)
        accept = _is_above(value, breaker, state.level)
        touched = functools.reduce(jnp.logical_or, (any_part for _, any_part in choose.chosen))
        return _Chain(
            jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposal, chain.particle),
            jnp.where(accept, value, chain.score),
            breaker,
            chain.accepted + (turn & accept).astype(jnp.float32),
            chain.changed | accept & touched,
            chain.invalid | invalid,
        )

    no = jnp.zeros((), bool)
    chain = _Chain(particle, value, jnp.zeros_like(value), jnp.zeros_like(state.rates), no, no)
    return jax.lax.fori_loop(np.int32(0), jnp.where(first, np.int32(1), plan.moves), move, chain)


def _retuned(plan: Plan, state: Population, accepted: Array) -> Array:
    """The rates for the next round, given the mean number of accepted moves in each layer."""
    steps = jnp.arange(plan.moves, dtype=jnp.int32)
    tried = jax.vmap(lambda step: _turn(plan, state, step))(steps).sum(axis=0, dtype=jnp.float32)
    factor = jnp.exp(3 * (accepted / jnp.maximum(tried, 1) - _ACCEPTANCE))
    return jnp.minimum(state.rates * jnp.where(tried > 0, factor, 1), 1)


def _median(chains: _Chain, alive: Array) -> Array:
    """The level that half of the particles in the living repeats are above."""
    pairs = (jnp.where(alive, x, -jnp.inf) for x in (chains.score, chains.breaker))
    ordered = jnp.stack(jax.lax.sort(tuple(pairs), num_keys=2), axis=1)
    return ordered[len(alive) - 1 - jnp.sum(alive, dtype=jnp.int32) // 2]


def _parents(survives: Array, offsets: Array) -> Array:
    """For each particle, a survivor of its repeat. Each has the same expected number of copies."""
    size, ranks = survives.shape[1], jnp.cumsum(survives, axis=1, dtype=jnp.int32)
    counts, places = ranks[:, -1:], jnp.arange(size, dtype=jnp.float32)[None, :] + offsets[:, None]
    wanted = (places * counts.astype(jnp.float32) / size).astype(jnp.int32)
    found = jax.vmap(jnp.searchsorted)(ranks, jnp.minimum(wanted + 1, counts))
    return (found + size * jnp.arange(REPEATS, dtype=found.dtype)[:, None]).ravel()


@functools.partial(jax.jit, static_argnums=0)
def advance(plan: Plan, score: Any, threshold: Array, state: Population) -> Population:
    """One round: moves the particles, raises the level, and copies the survivors."""
    count, real = len(state.scores), state.scores.dtype
    words = seeding.first_words(state.seed, count + REPEATS + 1)
    starts = state.particles, state.scores, words[:count]
    walk = functools.partial(_walk, plan, score, state)
    chains = jax.lax.map(walk, starts, batch_size=plan.batch_size)
    alive = jnp.repeat(state.masses > 0, plan.size)

    def share(flags: Array) -> Array:
        return jnp.sum(flags & alive, dtype=real) / jnp.sum(alive, dtype=real)

    def mass(flags: Array) -> Array:
        return state.masses * flags.reshape(REPEATS, -1).mean(axis=1, dtype=real)

    level = _median(chains, alive)
    survives = _is_above(chains.score, chains.breaker, level)
    parents = _parents(survives.reshape(REPEATS, -1), _uniform(words[count:-1, 0]))
    return Population(
        seed=words[-1],
        round=state.round + 1,
        particles=jax.tree.map(lambda x: x[parents], chains.particle),
        scores=chains.score[parents],
        level=level,
        masses=mass(survives),
        rates=_retuned(plan, state, jnp.mean(chains.accepted, axis=0, where=alive[:, None])),
        levels=state.levels.at[state.round].set(level[0]),
        tails=state.tails.at[state.round].set(mass(chains.score > level[0])),
        reached=mass(chains.score > threshold),
        done=(share(chains.score > threshold) >= _ENOUGH) | jnp.isnan(threshold),
        stalled=jnp.where(share(chains.score > level[0]) > 0, 0, state.stalled + 1),
        frozen=share(chains.changed) < _FROZEN,
        invalid=state.invalid | jnp.any(chains.invalid) | jnp.isnan(threshold),
    )
