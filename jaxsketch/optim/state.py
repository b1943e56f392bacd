"""The optimizer's state.

Users save it, so its fields, shapes and dtypes must not change. A pickle also names this module and
its one class.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch.kernels import seeding


class SketchedNewtonState(NamedTuple):
    """The state of `sketched_newton` and `scale_by_sketched_newton`: plain numeric arrays.

    Real fields have the parameters' widest dtype, and at least float32.

    Attributes:
        count: The number of updates so far, an int32.
        key: Where the next sketch comes from, as two uint32 words.
        decrement: The estimate of the Newton decrement √(gᵀH⁻¹g) at the point that the last update
            started from. Near a minimum the objective there is about decrement²/2 too high. H
            includes all damping, so a large `extra_damping` makes it small. It is infinite before
            the first update, and NaN if the gradient was not finite.
        step_length: The multiple of the bias-corrected Newton step that was taken.
        fallback: Whether the last update was not a Newton step: the sketch was singular or not
            finite, the gradient was not finite, or the line search found no lower point.
        extra_damping: What adaptive damping will add to `damping` in the next factorisation.
        uses: How many updates the kept factorisation has served, an int32. Zero asks for a new one.
        preconditioner: The kept factorisation, or `None` without `refresh_every`. It is a
            dictionary of the array `matrix`, of shape (min(m, d), d), and the scalars `outer` and
            `shrink`.

    Examples:
        >>> opt = js.sketched_newton(jax.random.key(0), js.linear_curvature(optax.l2_loss))
        >>> float(opt.init(jnp.zeros(3)).decrement)
        inf
    """

    count: Array  # type: ignore[assignment]
    key: Array
    decrement: Array
    step_length: Array
    fallback: Array
    extra_damping: Array
    uses: Array
    preconditioner: dict[str, Array] | None


def initial_state(
    key: Array, dtype: DTypeLike, kept_shape: tuple[int, int] | None
) -> SketchedNewtonState:
    """The state before the first update. No two fields share a buffer, so it can be donated."""
    kept = None
    if kept_shape is not None:
        shapes = {"matrix": kept_shape, "outer": (), "shrink": ()}
        kept = {name: jnp.zeros(shape, dtype) for name, shape in shapes.items()}
    return SketchedNewtonState(
        count=jnp.zeros((), jnp.int32),
        key=seeding.seeds(key, "newton")[0],
        decrement=jnp.full((), jnp.inf, dtype),
        step_length=jnp.zeros((), dtype),
        fallback=jnp.zeros((), bool),
        extra_damping=jnp.zeros((), dtype),
        uses=jnp.zeros((), jnp.int32),
        preconditioner=kept,
    )


def split_key(words: Array) -> tuple[Array, Array]:
    """The next state's words and this update's typed key. No JAX setting changes either."""
    key = jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")
    following, current = seeding.seeds(key, "newton state", "newton sketch")
    return following, jax.random.wrap_key_data(current, impl="threefry2x32")
