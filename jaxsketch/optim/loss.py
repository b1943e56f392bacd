"""The batch of examples, and square roots of the Hessians of their losses."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import safe_sqrt
from jaxsketch._core.dtypes import working_dtype
from jaxsketch._core.inputs import as_row_values
from jaxsketch.optim.keywords import keywords_for

Loss: TypeAlias = Callable[[Array, Any], Array]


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
    targets = jax.tree.map(jnp.asarray, batch.targets, is_leaf=_is_list_of_numbers)
    for leaf in jax.tree.leaves(targets):
        if leaf.shape[:1] != (n,):
            raise ValueError(
                f"targets must have {n} rows like inputs, got shape {leaf.shape}. "
                "Bind what all examples share into the loss."
            )
    weights = None if batch.weights is None else as_row_values("weights", batch.weights, n)
    return Batch(batch.inputs, targets, weights)


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(isinstance(x, int | float | list) for x in node)


def loss_roots(loss: Loss, outputs: Array, batch: Batch, n: int) -> Array:
    """R of shape (examples, k, k), where R[i]ᵀR[i] is the mean loss's Hessian in `outputs[i]`.

    The mean is over n examples, of which these may be a block. Negative curvature is dropped.
    """
    outputs = outputs.astype(working_dtype(outputs.dtype))
    count = len(outputs)
    k = outputs.size // count

    def total(outputs: Array) -> Array:
        values = loss(outputs, batch.targets)
        if jnp.shape(values)[:1] != (count,) or values.size > outputs.size:
            raise ValueError(
                f"loss must return a value for each example or each output, got shape "
                f"{jnp.shape(values)} for outputs of shape {outputs.shape}. Leave out the mean, "
                "and check that the targets' shape fits."
            )
        return jnp.sum(values) / (values.size // count)

    def column(unit: Array) -> Array:
        # Examples do not interact, so one product gives a column of every example's Hessian.
        tangent = jnp.zeros_like(outputs) + unit.reshape(1, *outputs.shape[1:])
        return jax.jvp(jax.grad(total), (outputs,), (tangent,))[1].reshape(count, k)

    hessians = jax.vmap(column, out_axes=2)(jnp.eye(k, dtype=outputs.dtype))
    roots = _semidefinite_roots(hessians) * n**-0.5
    if batch.weights is None:
        return roots
    return roots * jnp.sqrt(batch.weights.astype(roots.dtype))[:, None, None]


def _semidefinite_roots(hessians: Array) -> Array:
    """Cholesky with pivoting on all examples at once: a softmax's Hessian is always singular."""
    k = hessians.shape[1]
    if k == 1:
        return safe_sqrt(jnp.maximum(hessians, 0))

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        bounds = safe_sqrt(jnp.maximum(jnp.diagonal(rest, axis1=1, axis2=2), 0))
        pivot = jnp.max(bounds, axis=1, keepdims=True)
        chosen = jax.nn.one_hot(jnp.argmax(bounds, axis=1), k, dtype=rest.dtype)
        row = jnp.sum(rest * chosen[:, :, None], axis=1) / jnp.where(pivot == 0, 1, pivot)
        # A semidefinite matrix meets these bounds. They stop a pivot that is only rounding noise.
        row = jnp.clip(row, -bounds, bounds)
        return rest - row[:, :, None] * row[:, None, :], row

    return jnp.swapaxes(jax.lax.scan(eliminate, hessians, length=k)[1], 0, 1)
