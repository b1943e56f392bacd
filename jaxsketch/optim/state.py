"""The optimizer's state.

Users save it, so its fields, shapes and dtypes must not change. A pickle also names this module and
its one class.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxsketch._core.arrays import Array
from jaxsketch._core.inputs import to_device
from jaxsketch.kernels import seeding


class Safeguard(enum.IntEnum):
    """Why the last update was not a plain Newton step. Compare it with `state.safeguard`."""

    NONE = 0
    """It was one."""
    SINGULAR = 1
    """The curvature missed some directions, as with dependent columns or unused parameters."""
    NO_CURVATURE = 2
    """The curvature was zero along a slope, or not finite, or the damping was negative."""
    NO_DESCENT = 3
    """The line search found no lower point, so there was no step."""
    NON_FINITE_GRADIENT = 4
    """The gradient held NaN or Inf, so there was no step."""


class SketchedNewtonState(NamedTuple):
    """The state of `sketched_newton` and `scale_by_sketched_newton`: plain numeric arrays.

    Real fields have the parameters' widest dtype, and at least float32.

    Attributes:
        count: The number of updates so far, an int32.
        key: Where the next sketch comes from, as two uint32 words.
        decrement: The estimate of the Newton decrement √(gᵀH⁻¹g) at the point that the last update
            started from. Near a minimum the objective there is about decrement²/2 too high. H
            includes `damping`, and nothing that the safeguards added. It is infinite before the
            first update and where there is no curvature, and NaN if the gradient was not finite.
        step_length: The multiple of the bias-corrected Newton step that was taken.
        fallback: Whether the last update was not a Newton step. `safeguard` says why.
        extra_damping: The multiple of the Hessian's diagonal that adaptive damping will add to it.
        uses: How many updates the kept factorisation has served, an int32. Zero asks for a new one.
        preconditioner: A dictionary of what the next update needs, or `None` if that is nothing.
            With `refresh_every` it holds the array `matrix`, of shape (min(m, d), d), and the
            scalars `outer` and `shrink`. With a `method` it holds that method's arrays, and the
            scalar `magnitude`: the parameters' norm in the units of `decrement`.

    Examples:
        >>> opt = js.sketched_newton(jax.random.key(0), js.linear_curvature(optax.l2_loss))
        >>> float(opt.init(jnp.zeros(3)).decrement)
        inf
    """

    count: Array
    key: Array
    decrement: Array
    step_length: Array
    fallback: Array
    extra_damping: Array
    uses: Array
    preconditioner: dict[str, Array] | None

    @property
    def safeguard(self) -> Array:
        """The `Safeguard` that fired in the last update, as an int32. It takes no room."""
        causes = {
            Safeguard.NONE: jnp.logical_not(self.fallback),
            Safeguard.NON_FINITE_GRADIENT: jnp.isnan(self.decrement),
            Safeguard.NO_DESCENT: self.step_length == 0,
            Safeguard.NO_CURVATURE: jnp.isinf(self.decrement),
        }
        codes = [jnp.int32(cause) for cause in causes]
        return jnp.select(list(causes.values()), codes, jnp.int32(Safeguard.SINGULAR))


def initial_state(
    key: Array, dtype: DTypeLike, kept: dict[str, tuple[int, ...]]
) -> SketchedNewtonState:
    """The state before the first update. No two fields share a buffer, so it can be donated."""
    state = SketchedNewtonState(
        count=np.zeros((), np.int32),
        key=seeding.seeds(seeding.key_words(key), "newton")[0],
        decrement=np.full((), np.inf, dtype),
        step_length=np.zeros((), dtype),
        fallback=np.zeros((), bool),
        extra_damping=np.zeros((), dtype),
        uses=np.zeros((), np.int32),
        preconditioner={name: np.zeros(shape, dtype) for name, shape in kept.items()} or None,
    )
    return jax.tree.map(to_device, state)


def split_key(words: Array) -> tuple[Array, Array]:
    """The next state's words and this update's typed key. No JAX setting changes either."""
    key = jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")
    following, current = seeding.seeds(key, "newton state", "newton sketch")
    return following, jax.random.wrap_key_data(current, impl="threefry2x32")
