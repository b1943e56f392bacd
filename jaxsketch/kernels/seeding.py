"""From a key to the seeds and the few random words that a sketch stores.

These are small arrays, for which XLA takes far longer to compile Threefry than to run it. So on
the CPU they come from native/seeding.cc, whose twin is `counter.random_words`.
"""

import zlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch.kernels import counter
from jaxsketch.kernels.primitive import bind, kernel_primitive

_words_p = kernel_primitive(
    "random_words",
    result_shape=lambda seed, counters: counters,
    portable=counter.random_words,
    handler=lambda: ("jaxsketch_random_words", {}),
)


def seeds(key: Array, *purposes: str) -> Array:
    """Independent seeds from a typed key, one for each named purpose, of shape (purposes, 2).

    The names are part of what a key draws. Both words of a purpose's counter are non-zero, so the
    seeds are also independent of what `jax.random` derives from the same key.
    """
    data = jax.random.key_data(key).reshape(-1, 2)
    seed = data[0]
    for more in data[1:]:
        seed = counter.random_words(seed, more)
    tags = [[0x6A78736B, zlib.crc32(purpose.encode())] for purpose in purposes]
    return bind(_words_p, seed, jnp.asarray(np.array(tags, np.uint32)))


def first_words(seed: Array, count: int) -> Array:
    """The 64 random bits of a seed at each of the first `count` counters, of shape (count, 2)."""
    return bind(_words_p, seed, counter.counters(count))
