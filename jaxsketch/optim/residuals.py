"""The Gauss-Newton matrix of a sum of squares, whose residuals may come in several groups."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core.arithmetic import nonzero, norm
from jaxsketch._core.checks import describe, require_function
from jaxsketch._core.inputs import is_sparse
from jaxsketch.linalg.rounding import epsilon
from jaxsketch.operators.base import generic_vectors
from jaxsketch.operators.closure import Closure
from jaxsketch.operators.functions import Jacobian
from jaxsketch.optim.batch import as_data
from jaxsketch.optim.curvature import Curvature, LocalCurvature
from jaxsketch.optim.damping import Problem
from jaxsketch.optim.gauss_newton import RowwiseJacobian
from jaxsketch.optim.parameters import Parameters

# Up to this many parameters, the Jacobian's columns cost less than looking for cheap rows.
_FEW_PARAMETERS = 32
# How many derivatives of a whole group are taken together, each with its own activations.
_PASSES_AT_ONCE = 4
# The Hessian of ‖r‖² is about 2 JᵀJ.
_ROOT_TWO = 2**0.5

# Maps the flat parameters and the arguments to one group's residuals.
_Group = Callable[[Array, Any], Array]


def residual_groups(result: Any) -> list[Array]:
    """The arrays that a residual function returned, which must be real and not all empty."""
    groups = [jnp.asarray(leaf) for leaf in jax.tree.leaves(result) if jnp.size(leaf)]
    if not groups or not all(jnp.issubdtype(x.dtype, jnp.floating) for x in groups):
        raise TypeError(
            "residuals must return real floating arrays with at least one entry, got "
            f"{', '.join(map(describe, groups)) or 'none'}. Stack real and imaginary parts."
        )
    return groups


def _by_example(group: _Group, args: Any, vector: Array, shape: tuple[int, ...]) -> Any:
    """The group as a function of the parameters and one example's number, if shapes allow it."""

    def alone(vector: Array, example: Array) -> Array:
        def pick(x: Any) -> Any:
            return x[example][None] if isinstance(x, jax.Array) and x.shape[:1] == shape[:1] else x

        return group(vector, jax.tree.map(pick, args, is_leaf=is_sparse))

    try:
        found = jax.eval_shape(alone, vector, 0).shape if shape else None
    except Exception:  # The user's function may need the whole batch, in any way.
        return None
    return alone if found == (1, *shape[1:]) else None


def _gradients(group: _Group, args: Any, vector: Array, shape: tuple[int, ...]) -> Any:
    """A function from the numbers of some of a group's residuals to their gradients.

    Each is computed on its own example if a product with a test vector shows that this gives the
    same, up to a factor such as the 1/√n of a mean.
    """

    def from_whole(rows: Array) -> Array:
        gradient = jax.grad(lambda v, row: group(v, args).ravel()[row])
        return jax.lax.map(functools.partial(gradient, vector), rows, batch_size=_PASSES_AT_ONCE)

    alone = _by_example(group, args, vector, shape)
    if alone is None:
        return from_whole

    def both(v: Array) -> tuple[Array, Array]:
        return group(v, args).ravel(), jax.vmap(alone, (None, 0))(v, jnp.arange(shape[0])).ravel()

    probe = generic_vectors(len(vector), 1, vector.dtype, jnp)[:, 0] * nonzero(vector)
    whole, parts = jax.jvp(both, (vector,), (probe,))[1]
    factor = norm(whole) / nonzero(norm(parts))
    tolerance = epsilon(vector.dtype) ** 0.6 * norm(whole)
    agree = (factor > 0) & (norm(whole - factor * parts) <= tolerance)
    k = len(whole) // shape[0]

    def from_examples(rows: Array) -> Array:
        gradient = jax.grad(lambda v, row: factor * alone(v, row // k).ravel()[row % k])
        return jax.vmap(gradient, (None, 0))(vector, rows)

    return lambda rows: jax.lax.cond(agree, from_examples, from_whole, rows)


def _joined(parts: list[tuple[Any, int]], d: int, dtype: Any, rows: Array) -> Array:
    """Some rows of the Jacobian, given each group's `_gradients` and number of residuals."""

    if isinstance(rows, np.ndarray):  # All of them, in order.
        return jnp.concatenate([gradients(jnp.arange(size)) for gradients, size in parts])

    def fill(gradients: Any, local: Array, inside: Array, block: Array) -> Array:
        return jnp.where(inside[:, None], gradients(jnp.where(inside, local, 0)), block)

    block = jnp.zeros((len(rows), d), dtype)
    for gradients, size in parts:
        inside = (rows >= 0) & (rows < size)
        update = functools.partial(fill, gradients, rows, inside)
        block, rows = jax.lax.cond(jnp.any(inside), update, lambda x: x, block), rows - size
    return block


@dataclasses.dataclass(frozen=True)
class _ResidualCurvature(Curvature):
    residuals: Callable[..., Any]

    def at(
        self, point: Parameters, keywords: Mapping[str, Any], problem: Problem
    ) -> LocalCurvature:
        args, vector = keywords.get("args", ()), point.vector
        if not isinstance(args, tuple):
            raise TypeError(f"args must be a tuple, got {describe(args)}. Pass args=(x,) for one.")
        args = as_data("args", args)

        def groups(vector: Array, args: Any) -> list[Array]:
            result = self.residuals(point.complete(point.unflatten(vector)), *args)
            return [_ROOT_TWO * x.astype(point.dtype) for x in residual_groups(result)]

        def part(index: int, like: Any) -> tuple[Any, int]:
            return _gradients(
                lambda *given: groups(*given)[index], args, vector, like.shape
            ), like.size

        flat = Closure.of(lambda v: jnp.concatenate([x.ravel() for x in groups(v, args)]), vector)
        local = LocalCurvature(
            Jacobian(flat, vector, False), flat(vector), loss=lambda v: jnp.sum(flat(v) ** 2) / 2
        )
        if point.size <= _FEW_PARAMETERS:
            return local._replace(is_curve_fit=True)
        parts = [part(*item) for item in enumerate(jax.eval_shape(lambda: groups(vector, args)))]
        rows = functools.partial(_joined, parts, point.size, point.dtype)
        root = RowwiseJacobian(flat, vector, False, rows)
        return local._replace(root=root, residual_after=lambda change: flat(vector + change))


def residual_curvature(residuals: Callable[..., Any]) -> Curvature:
    """The Gauss-Newton matrix 2 JᵀJ of the sum of squares of `residuals(params, *args)`.

    The parameters are any pytree, and `update` takes the tuple `args` as a keyword. The residuals
    are an array or a pytree of them, and may hold derivatives of a model.

    Return each group, such as the interior and the boundary of a domain, as an array of its own,
    with a row for each row of an argument. Rows of J then cost one example's gradient each. Every
    step checks that the examples do not interact, and otherwise differentiates the whole group.

    Examples:
        >>> curvature = js.residual_curvature(lambda w, t: w * t - 1)
        >>> opt = js.scale_by_sketched_newton(jax.random.key(0), curvature)
        >>> step, _ = opt.update(1.0, opt.init(0.0), 0.0, args=(jnp.ones(2),))
        >>> round(float(step), 4)
        0.25
    """
    require_function("residuals", residuals, "Pass residuals(params, *args).")
    return _ResidualCurvature(residuals)
