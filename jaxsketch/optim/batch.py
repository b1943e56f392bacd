"""The examples that the built-in curvatures read, and how they enter."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import JAXSparse

from jaxsketch._core.inputs import as_argument, as_row_values, is_sparse
from jaxsketch.operators.conversion import as_matrix
from jaxsketch.optim.keywords import keywords_for


class Batch(NamedTuple):
    """The keywords of `update` that the built-in curvatures read."""

    inputs: Any
    targets: Any
    weights: Any = None


def read_batch(keywords: Mapping[str, Any]) -> Batch:
    """The batch among the keywords of `update`."""

    def curvature(params: Any, inputs: Any, targets: Any, weights: Any = None) -> None: ...

    return Batch(**keywords_for("the curvature", curvature, keywords))


def checked(batch: Batch, n: int) -> Batch:
    """The batch with its weights, and the leaves of its targets, as arrays of n rows."""
    if n == 0:
        raise ValueError("inputs must have at least one row, got none.")
    targets = as_data("targets", batch.targets)
    for leaf in jax.tree.leaves(targets):
        if jnp.shape(leaf)[:1] != (n,):
            raise ValueError(
                f"targets must have {n} rows like inputs, got shape {jnp.shape(leaf)}. "
                "Bind what all examples share into the loss."
            )
    weights = None if batch.weights is None else as_row_values("weights", batch.weights, n)
    return Batch(batch.inputs, targets, weights)


def as_data(name: str, tree: Any) -> Any:
    """A pytree for a function of the user's, with its matrices and arrays as JAX's.

    Integers stay integers if they fit, since they may be labels. Other leaves stay as they are.
    """

    def convert(leaf: Any) -> Any:
        if is_sparse(leaf):
            return leaf if isinstance(leaf, JAXSparse) else as_matrix(name, leaf)._as_given()
        is_array = hasattr(leaf, "__array__") or _is_list_of_numbers(leaf)
        return as_argument(name, leaf) if is_array else leaf

    return jax.tree.map(convert, tree, is_leaf=lambda x: is_sparse(x) or _is_list_of_numbers(x))


def _is_list_of_numbers(node: Any) -> bool:
    return (
        isinstance(node, list)
        and len(node) > 0
        and all(isinstance(x, int | float | np.generic) or _is_list_of_numbers(x) for x in node)
    )


def without_gaps(tree: Any, weights: Array | None) -> Any:
    """Data whose rows of weight zero hold no NaN or Inf, so that multiplying removes them."""
    if weights is None:
        return tree

    def fill(x: Any) -> Any:
        if getattr(x, "shape", ())[:1] != weights.shape or not jnp.issubdtype(x.dtype, jnp.inexact):
            return x
        if is_sparse(x):
            return as_matrix("inputs", x)._scale_rows((weights != 0).astype(x.dtype))._as_given()
        unused = (weights == 0).reshape(-1, *(1,) * (x.ndim - 1))
        # Zero might lie outside the model's domain, which a row that counts does not.
        return jnp.where(unused & ~jnp.isfinite(x), x[jnp.argmax(weights)][None], x)

    return jax.tree.map(fill, tree, is_leaf=is_sparse)
