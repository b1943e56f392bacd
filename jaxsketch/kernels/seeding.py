"""From a key to the seeds and the few random words that a sketch stores.

Everything here takes a key's two words, as a NumPy array or a JAX one, and answers in kind. With
NumPy it compiles nothing. XLA takes far longer to compile Threefry than to run it on such small
arrays, so on the CPU the words come from native/seeding.cc, whose twin is `counter.random_words`.
"""

import functools
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsketch._core.arrays import Array, namespace
from jaxsketch.kernels import backend, counter
from jaxsketch.kernels.direct import on_host
from jaxsketch.kernels.primitive import bind, kernel_primitive

Drawn = TypeVar("Drawn")

_words_p = kernel_primitive(
    "random_words",
    result_shape=lambda seed, counters: counters,
    portable=counter.random_words,
    handler=lambda: ("jaxsketch_random_words", {}),
)


def words_at(seed: Array, counters: Array) -> Array:
    """The 64 random bits of a seed at each of the counters, both of shape (count, 2)."""
    if on_host((seed, counters)) and backend.instruction_set() is None:
        return counter.threefry(seed[None], counters)
    return bind(_words_p, seed, counters)


def first_words(seed: Array, count: int) -> Array:
    """`words_at` the first `count` counters."""
    if not isinstance(seed, np.ndarray):
        return words_at(seed, counter.counters(count))
    return words_at(seed, np.arange(count, dtype="<u8").view("<u4").reshape(count, 2))


def key_words(key: Array) -> Array:
    """The two words that stand for a typed key: in NumPy if they can be read now, at no cost."""
    data: Array = jax.random.key_data(key)
    data = (np.asarray(data) if _is_at_hand(key) else data).reshape(-1, 2)
    return functools.reduce(lambda seed, more: words_at(seed, more[None])[0], data)


def fold_in(words: Array, number: Any) -> Array:
    """The words of `jax.random.fold_in(key, number)`, for the Threefry key that has `words`."""
    xp = namespace(number)
    return words_at(words, xp.asarray(number).astype(np.uint32) * np.array([[0, 1]], np.uint32))[0]


def seeds(key: Array, *purposes: str) -> Array:
    """Independent seeds from a typed key or its words, one a purpose, of shape (purposes, 2).

    The names are part of what a key draws. Both words of a purpose's counter are non-zero, so the
    seeds are also independent of what `jax.random` derives from the same key.
    """
    if key.ndim == 0:
        return draw(seeds, key, *purposes)
    return words_at(key, _tags(purposes))


def draw(function: Callable[..., Drawn], key: Array, *options: Any) -> Drawn:
    """`function(words, *options)` for a typed key, with JAX arrays as its leaves.

    The function is written for NumPy and JAX alike, and the options are hashable.
    """
    words = key_words(key)
    if not isinstance(words, np.ndarray):
        return _draw_compiled(function, options, words)
    return jax.device_put(function(words, *options), key.sharding if key.committed else None)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _draw_compiled(function: Callable[..., Drawn], options: tuple[Any, ...], words: Array) -> Drawn:
    return function(words, *options)


@functools.lru_cache(maxsize=256)
def _tags(purposes: tuple[str, ...]) -> np.ndarray:
    return np.array([[0x6A78736B, zlib.crc32(name.encode())] for name in purposes], np.uint32)


def _is_at_hand(key: Array) -> bool:
    """Whether a key is in the memory of this process, and nothing is being traced or sharded."""
    if isinstance(key, jax.core.Tracer) or backend.is_tracing():
        return False
    # The `device` of a sharded key is its sharding, which has no platform.
    is_on_cpu = getattr(key.device, "platform", None) == "cpu"
    return is_on_cpu and jax.sharding.get_abstract_mesh().empty
