"""A pytree of parameters as one vector, also when `optax.masked` has hidden part of it."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxsketch._core.dtypes import working_dtype


def _is_hidden(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


@dataclasses.dataclass(frozen=True)
class Parameters:
    """The parameters that this optimizer moves.

    Attributes:
        own: The pytree that optax passed, with a `MaskedNode` for each part that is hidden.
        whole: The pytree with nothing hidden, if the user passed it as `all_params`.
    """

    own: Any
    whole: Any = None

    def __post_init__(self) -> None:
        for leaf in jax.tree.leaves(self.own):
            if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
                raise TypeError(
                    f"params must be real floating arrays, got a leaf of dtype "
                    f"{jnp.result_type(leaf)}. Convert it, or hide it with optax.masked."
                )

    @property
    def size(self) -> int:
        """d, the number of entries."""
        return sum(jnp.size(leaf) for leaf in jax.tree.leaves(self.own))

    @property
    def dtype(self) -> np.dtype:
        """The type of the vector."""
        return working_dtype(*map(jnp.result_type, jax.tree.leaves(self.own)))

    @property
    def vector(self) -> Array:
        """The entries that are not hidden."""
        return self.flatten("params", self.own)

    def flatten(self, name: str, tree: Any) -> Array:
        """The entries of a pytree like the parameters that are not hidden, as a vector."""

        def flat(param: Any, leaf: Any) -> Any:
            if _is_hidden(param):
                return None
            if jnp.shape(leaf) != jnp.shape(param):
                raise ValueError(
                    f"{name} must be shaped like params, got a leaf of shape {jnp.shape(leaf)} "
                    f"for one of shape {jnp.shape(param)}."
                )
            return jnp.asarray(leaf).astype(self.dtype).ravel()

        parts = jax.tree.map(flat, self.own, tree, is_leaf=_is_hidden)
        return jnp.concatenate(jax.tree.leaves(parts))

    def unflatten(self, vector: Array) -> Any:
        """A vector as a pytree with the parameters' shapes and dtypes."""
        leaves, structure = jax.tree.flatten(self.own)
        ends = list(itertools.accumulate(map(jnp.size, leaves)))
        pieces = [
            piece.reshape(jnp.shape(leaf)).astype(jnp.result_type(leaf))
            for piece, leaf in zip(jnp.split(vector, ends[:-1]), leaves, strict=True)
        ]
        return jax.tree.unflatten(structure, pieces)

    def complete(self, tree: Any) -> Any:
        """A pytree like `own` with the hidden parameters put back, for the user's functions."""
        if self.whole is None:
            return tree
        return jax.tree.map(
            lambda part, rest: rest if _is_hidden(part) else part,
            tree,
            self.whole,
            is_leaf=_is_hidden,
        )

    def zeroed_leaves(self, before: Array, after: Array) -> Array:
        """Which entries lie in a leaf that is zero in the vector `after`, but was not `before`."""
        zeroed = jax.tree.map(
            lambda old, new: jnp.full(old.shape, jnp.all(new == 0) & jnp.any(old != 0)),
            *map(self.unflatten, (before, after)),
        )
        return self.flatten("updates", zeroed) > 0

    def moving(self) -> list[bool]:
        """For each leaf of the completed parameters, whether this optimizer moves it."""
        marker = object()
        marked = self.complete(jax.tree.map(lambda _: marker, self.own))
        return [leaf is marker for leaf in jax.tree.leaves(marked)]

    def lacks_hidden_parts(self) -> bool:
        """Whether the user's functions will meet a `MaskedNode`."""
        nodes = jax.tree.leaves(self.complete(self.own), is_leaf=_is_hidden)
        return any(map(_is_hidden, nodes))
