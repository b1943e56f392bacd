"""What a way of solving for the Newton step provides."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import norm
from jaxsketch.operators.base import Operator
from jaxsketch.optim.curvature import LocalCurvature
from jaxsketch.optim.damping import Problem
from jaxsketch.optim.state import SketchedNewtonState

_PROBES = 8


class Proposal(NamedTuple):
    """A step before any line search.

    Attributes:
        step: Shape (d,), with the gradient's sign. Its derivative is that in the gradient alone.
        decrement: Without the extra damping.
        sizes: Shape (d,): the extra damping is a multiple of their squares. Zero if not known.
        fallback: Whether the curvature was singular or of no use.
        uses: How many updates, with this one, what is kept has served.
        kept: Arrays for the state, as `Method.kept_shapes` names them.
    """

    step: Array
    decrement: Array
    sizes: Array
    fallback: Array
    uses: Array
    kept: dict[str, Array]


class Method(abc.ABC):
    """A way to solve (BᵀB + damping) step = gradient."""

    @abc.abstractmethod
    def kept_shapes(self, d: int) -> dict[str, tuple[int, ...]]:
        """The arrays that it keeps in the state, for d parameters."""

    @abc.abstractmethod
    def propose(
        self, key: Array, local: LocalCurvature, problem: Problem, state: SketchedNewtonState
    ) -> Proposal:
        """The step."""


def is_stale(state: SketchedNewtonState, period: Any) -> Array:
    """Whether the kept preconditioner was dropped, or has served `period` updates."""
    return (state.uses == 0) | (state.uses >= jnp.asarray(period, jnp.int32))


def estimate_column_norms(key: Array, B: Operator) -> Array:
    """From a few products, mostly within a factor of two. They scale as the columns do."""
    return norm(jax.random.normal(key, (_PROBES, B.shape[0]), B.dtype) @ B) * _PROBES**-0.5
