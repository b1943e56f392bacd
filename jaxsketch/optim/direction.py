"""The sketched Newton direction, which both transformations share, and its options."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxsketch._core.arithmetic import binary_scale, largest
from jaxsketch._core.checks import (
    MAX_ROWS,
    as_key,
    describe,
    require_function,
    require_memory,
    static_int,
)
from jaxsketch.optim.curvature import as_curvature, sketched_root
from jaxsketch.optim.parameters import Parameters
from jaxsketch.optim.preconditioner import InverseHessian, precondition, solve
from jaxsketch.optim.state import SketchedNewtonState, initial_state, split_key
from jaxsketch.sketches.family import Family
from jaxsketch.sketches.sparse_sign import sparse_sign

# A step shrinks the error of a quadratic by about d/m. More rows than this save too few steps.
_ROWS_PER_PARAMETER = 24
# The rest of a step is cheap on a sparse B. So its default keeps the m·d² operations of the Gram
# matrix to this many for each non-zero, down to this many rows for each parameter.
_OPERATIONS_PER_NONZERO = 500
_SPARSE_ROWS_PER_PARAMETER = 12
# So few rows cost next to nothing, and spare small problems the noise of a tiny sketch.
_FEWEST_ROWS = 1024
# The default sketch has at most this many entries: 1 GiB in float64.
_MOST_ENTRIES = 2**27
# Beyond this d the default is a Woodbury sketch, with a number of rows in this range.
_LARGEST_FACTORED = 4096
_WOODBURY_ROWS = (16, 2048)


def default_rows(d: int, nonzeros: int | None = None) -> int:
    """The default m, for a B that is dense or has this many non-zeros.

    min(m, d) is the height of a kept factorisation, so saved states depend on that.
    """
    affordable = _MOST_ENTRIES // max(d, 1)
    if d > _LARGEST_FACTORED:
        return int(np.clip(affordable, *_WOODBURY_ROWS))
    rows = _ROWS_PER_PARAMETER * d
    if nonzeros is not None:
        balanced = _OPERATIONS_PER_NONZERO * nonzeros // d**2
        rows = min(rows, max(balanced, _SPARSE_ROWS_PER_PARAMETER * d))
    return min(max(rows, _FEWEST_ROWS), affordable)


def default_family(key: Array, m: int, data: Any) -> Any:
    return sparse_sign(key, m, data, nonzeros=2)


def check_non_negative(name: str, value: Any) -> None:
    """Checks a hyperparameter that may be traced. Traced values out of range give a fallback."""
    if isinstance(value, jax.core.Tracer) and value.ndim == 0:
        return
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be a scalar, got {describe(value)}. Use jax.vmap for many.")
    if np.asarray(value).dtype.kind not in "iufV":
        raise TypeError(f"{name} must be a number or a schedule, got {describe(value)}.")
    if not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be finite and at least 0, got {value}.")


def _root_of_product(a: Array, b: Array) -> Array:
    """√(aᵀb), also where aᵀb itself would overflow or underflow."""
    # Term by term, because a is often largest where b is smallest.
    roots = jnp.sqrt(jnp.abs(a)) * jnp.sqrt(jnp.abs(b))
    size = binary_scale(largest(roots))
    total = jnp.sum(jnp.sign(a) * jnp.sign(b) * (roots * (1 / size)) ** 2)
    return size * jnp.sqrt(jnp.maximum(total, 0))


@dataclasses.dataclass
class Direction:
    """The checked options of a transformation, and the part of a step that they decide."""

    key: Array
    curvature: Any
    m: int | None
    sketch: Family | None
    damping: Any
    bias_correction: bool
    refresh_every: Any

    def __post_init__(self) -> None:
        self.key, self.curvature = as_key(self.key), as_curvature(self.curvature)
        if isinstance(self.m, jax.core.Tracer):
            raise TypeError(
                "m must be static, but it is traced. Close over it, or list it in static_args of "
                "optax.inject_hyperparams or in static_argnames of jax.jit."
            )
        if self.m is not None:
            self.m = static_int("m", self.m, maximum=MAX_ROWS)
        if self.sketch is not None:
            require_function("sketch", self.sketch, "Pass a family such as js.sparse_sign.")
        if not callable(self.damping):
            for leaf in jax.tree.leaves(self.damping, is_leaf=lambda x: x is None):
                check_non_negative("damping", leaf)
        if not isinstance(self.refresh_every, jax.core.Tracer | None):
            self.refresh_every = static_int("refresh_every", self.refresh_every)

    def init(self, params: Any) -> SketchedNewtonState:
        """The `init` of both transformations."""
        point = Parameters(params)
        kept_shape = None if self.refresh_every is None else self._kept_shape(point.size)
        return initial_state(self.key, point.dtype, kept_shape)

    def __call__(
        self,
        gradient: Array,
        state: SketchedNewtonState,
        point: Parameters,
        keywords: Mapping[str, Any],
    ) -> tuple[Array, SketchedNewtonState]:
        """The bias-corrected step, with the gradient's sign, and the state after taking it."""
        words, key = split_key(state.key)

        def factor() -> tuple[InverseHessian, Array]:
            return self._factor(key, gradient, state, point, keywords)

        kept, uses = None, jnp.zeros_like(state.uses)
        if self.refresh_every is None:
            found, fallback = factor()
        else:
            found, fallback, uses = self._reuse_or(factor, state, point.size)
            kept = found._asdict()
        newton = solve(found, gradient)
        finite = jnp.all(jnp.isfinite(newton))
        decrement = _root_of_product(*jax.lax.stop_gradient((gradient, newton)))
        fallback |= ~finite
        return jnp.where(finite, found.shrink * newton, 0), state._replace(
            count=optax.safe_increment(state.count),
            key=words,
            decrement=jnp.where(finite, decrement, jnp.nan),
            step_length=finite.astype(point.dtype),
            fallback=fallback,
            uses=jnp.where(fallback, 0, uses),
            preconditioner=kept,
        )

    def _rows(self, d: int, nonzeros: int | None = None) -> int:
        return default_rows(d, nonzeros) if self.m is None else self.m

    def _kept_shape(self, d: int) -> tuple[int, int]:
        return min(self._rows(d), d), d

    def _damping(self, state: SketchedNewtonState, point: Parameters) -> Array:
        """One value for each parameter."""
        damping = self.damping
        # A pytree like the parameters is callable too if they are a model, as in Equinox.
        if callable(damping) and type(damping) is not type(point.own):
            damping = damping(state.count)

        def spread(value: Any, part: Any) -> Any:
            return jax.tree.map(lambda x: jnp.full(jnp.shape(x), value, point.dtype), part)

        return point.flatten("damping", jax.tree.map(spread, damping, point.own))

    def _factor(
        self,
        key: Array,
        gradient: Array,
        state: SketchedNewtonState,
        point: Parameters,
        keywords: Mapping[str, Any],
    ) -> tuple[InverseHessian, Array]:
        root, d = self.curvature.root(point, keywords), point.size
        m = self._rows(d, root.nonzeros)
        size = min(m, root.rows) * d * point.dtype.itemsize
        require_memory(f"A sketch of {m:,} rows for {d:,} parameters", size, "Use a smaller m.")
        X = sketched_root(root, point, self.sketch or default_family, key, m)
        damping = self._damping(state, point)
        damping = jnp.where(damping >= 0, damping + state.extra_damping, jnp.nan)
        debias = bool(self.bias_correction) and root.rows > m
        return precondition(*jax.lax.stop_gradient((X, damping, gradient)), debias=debias)

    def _reuse_or(
        self, factor: Any, state: SketchedNewtonState, d: int
    ) -> tuple[InverseHessian, Array, Array]:
        """The kept preconditioner or a new one, whether it is a fallback, and its uses."""
        kept, shape = state.preconditioner, self._kept_shape(d)
        if kept is None or kept["matrix"].shape != shape:
            raise ValueError(
                f"With refresh_every the state must keep a factorisation of shape {shape}, and "
                "this one does not. Make it with the init of the same optimizer."
            )

        def refresh() -> tuple[InverseHessian, Array, Array]:
            found, fallback = factor()
            matrix = jnp.pad(found.matrix, ((0, shape[0] - len(found.matrix)), (0, 0)))
            return found._replace(matrix=matrix), fallback, jnp.ones_like(state.uses)

        stale = (state.uses == 0) | (state.uses >= jnp.asarray(self.refresh_every, jnp.int32))
        reused = InverseHessian(**kept), jnp.zeros_like(state.fallback), state.uses + 1
        return jax.lax.cond(stale, refresh, lambda: reused)
