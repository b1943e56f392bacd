"""The Newton direction, which both transformations share: its options, and the choice of method."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxsketch._core.arithmetic import nan_unless, nonzero, norm
from jaxsketch._core.checks import MAX_ROWS, as_key, describe, require_function, static_int
from jaxsketch.kernels.control import unless
from jaxsketch.optim.curvature import WithoutColumns, as_curvature
from jaxsketch.optim.damping import Problem, adapt, check_non_negative, read_damping, was_cut
from jaxsketch.optim.example_space import ExampleSpace
from jaxsketch.optim.method import Method, Proposal
from jaxsketch.optim.nystrom_cg import NystromCG
from jaxsketch.optim.parameters import Parameters
from jaxsketch.optim.row_sketch import LARGEST_FACTORED, RowSketch
from jaxsketch.optim.state import SketchedNewtonState, initial_state, split_key
from jaxsketch.sketches.family import Family

_METHODS = (None, "auto", "rows", "examples", "cg")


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
    method: str | None
    momentum: Any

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
        if self.method not in _METHODS:
            raise ValueError(f"method must be one of {_METHODS}, got {describe(self.method)}.")
        check_non_negative("momentum", self.momentum)
        is_set = not isinstance(self.momentum, jax.core.Tracer) and self.momentum > 0
        if is_set and (self.momentum >= 1 or self.method not in ("auto", "examples")):
            raise ValueError(
                f'momentum must be below 1, and needs method="examples" or "auto", got '
                f"{self.momentum} and {self.method!r}."
            )

    def init(self, params: Any) -> SketchedNewtonState:
        """The `init` of both transformations."""
        point = Parameters(params)
        return initial_state(self.key, point.dtype, self._kept_shapes(point.size))

    def __call__(
        self,
        gradient: Array,
        value: Array,
        state: SketchedNewtonState,
        point: Parameters,
        keywords: Mapping[str, Any],
        frozen: Array | None = None,
    ) -> tuple[Array, SketchedNewtonState, Callable[[Array], Array]]:
        """The step with the gradient's sign, the state after it, and what adapts its damping.

        That maps the share of the step that a line search took to the next extra damping.
        """
        kept, shapes = state.preconditioner or {}, self._kept_shapes(point.size)
        if any(getattr(kept.get(name), "shape", None) != shape for name, shape in shapes.items()):
            raise ValueError(
                f"With these options the state must keep arrays of shapes {shapes}, "
                "and this one does not. Make it with the init of the same optimizer."
            )
        words, key = split_key(state.key)
        damping = read_damping(self.damping, state.count, point)
        problem = Problem(gradient, value, damping, jnp.asarray(state.extra_damping))
        local = self.curvature.at(point, keywords, problem)
        if local.is_curve_fit:
            problem = problem._replace(scales=jnp.abs(point.vector))
        if frozen is not None:
            local = local._replace(root=WithoutColumns(local.root, (~frozen).astype(point.dtype)))
            # Any curvature keeps them from counting as singular, and they have no gradient.
            least = jnp.finfo(point.dtype).tiny ** 0.5
            problem = problem._replace(damping=jnp.where(frozen, least, damping))
        found = self._choose(*local.root.shape).propose(key, local, problem, state)
        found = _made_safe(found, problem, local.is_stand_in)
        kept = {**kept, **found.kept}
        if self.method is not None:
            magnitude = jax.lax.stop_gradient(norm(found.sizes * point.vector))
            kept["magnitude"] = nonzero(magnitude, kept["magnitude"])
        state = state._replace(
            count=optax.safe_increment(state.count),
            key=words,
            decrement=found.decrement,
            step_length=(~jnp.isnan(found.decrement)).astype(point.dtype),
            fallback=found.fallback,
            uses=jnp.where(found.fallback, 0, found.uses),
            preconditioner={name: kept[name] for name in shapes} or None,
        )
        step = found.step if frozen is None else jnp.where(frozen, 0, found.step)

        def adapted(taken: Array) -> Array:
            arrays = jax.lax.stop_gradient((problem.extra, taken, gradient, step, found.sizes))
            is_idle = (problem.extra == 0) & ~was_cut(taken)
            return unless(is_idle, arrays[0], lambda: adapt(*arrays, local.is_curve_fit), arrays)

        return step, state, adapted

    def _choose(self, n: int, d: int) -> Method:
        name = self.method or "rows"
        if name == "auto" and n < d and n <= LARGEST_FACTORED:
            name = "examples"
        elif name == "auto":
            name = "rows" if d <= LARGEST_FACTORED else "cg"
        if name == "examples":
            return ExampleSpace(self.momentum)
        if name == "cg":
            return NystromCG(self.m, self.refresh_every)
        return RowSketch(self.m, self.sketch, self.bias_correction, self.refresh_every)

    def _kept_shapes(self, d: int) -> dict[str, tuple[int, ...]]:
        """For a batch of any size. Without a `method`, saved states fix them."""
        shapes = self._choose(1, d).kept_shapes(d) | self._choose(MAX_ROWS, d).kept_shapes(d)
        return shapes if self.method is None else shapes | {"magnitude": ()}


def _made_safe(found: Proposal, problem: Problem, is_stand_in: Any) -> Proposal:
    """With a finite step, and a decrement that does not claim more than is known."""
    gradient = problem.gradient
    finite, is_slope = jnp.all(jnp.isfinite(gradient)), jnp.any(gradient != 0)
    # Where the curvature all but vanishes, the step or the slope along it overflows.
    overflows = ~jnp.isfinite(jnp.sum(found.step * jnp.where(problem.value == 0, 0, gradient)))
    sizes = nonzero(found.sizes, jnp.inf)
    diagonal = gradient / sizes / sizes
    step = jnp.where(overflows, jnp.where(jnp.isfinite(diagonal), diagonal, 0), found.step)
    unknown = (is_stand_in & is_slope) | jnp.isnan(found.decrement)
    return found._replace(
        step=jnp.where(finite, step, 0),
        decrement=nan_unless(finite, jnp.where(unknown, jnp.inf, found.decrement)),
        fallback=found.fallback | overflows | is_stand_in,
    )
