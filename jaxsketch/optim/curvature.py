"""What a curvature provides: an operator B with BᵀB = the Hessian."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.checks import require_function
from jaxsketch._core.dtypes import working_dtype
from jaxsketch.operators.base import Operator, ScaledColumns
from jaxsketch.operators.conversion import as_matrix, as_operand
from jaxsketch.optim.damping import Problem
from jaxsketch.optim.keywords import keywords_for
from jaxsketch.optim.parameters import Parameters


class LocalCurvature(NamedTuple):
    """A curvature at one point and one batch.

    Attributes:
        root: B. Its columns follow `Parameters.flatten`.
        residual: A vector r for which Bᵀr is most of the gradient, or `None`.
        is_stand_in: Whether the loss has no curvature at all, and B is only a stand-in.
        is_whole: Whether Bᵀr is all of the loss's gradient.
        nonzeros: The number of entries that a sparse B would store, or `None` if it is dense.
        is_curve_fit: Whether the model is nonlinear in a few parameters, which calls for caution.
        residual_after: For a sum of squares, `residual` as a function of a change of parameters.
        loss: What B describes, as a function of the flat parameters, if BᵀB is not its Hessian.
    """

    root: Operator
    residual: Array | None = None
    is_stand_in: Any = False
    is_whole: Any = True
    nonzeros: int | None = None
    is_curve_fit: bool = False
    residual_after: Callable[[Array], Array] | None = None
    loss: Callable[[Array], Array] | None = None


class Curvature(abc.ABC):
    """What `linear_curvature` and its like return.

    It is not callable, or `optax.inject_hyperparams` would take it for a schedule.
    """

    @abc.abstractmethod
    def at(
        self, point: Parameters, keywords: Mapping[str, Any], problem: Problem
    ) -> LocalCurvature:
        """For the data among the keywords of `update`. The damping decides on stand-ins."""


class WithoutColumns(ScaledColumns):
    """B with zeros for the columns of frozen parameters, which is formed as cheaply as B."""

    def _as_given(self) -> Any:
        return as_matrix("B", self.inner._as_given())._scale_columns(self.scale)._as_given()

    def _formed(self, name: str = "A", remedy: str = "") -> Array:
        return self.inner._formed(name, remedy) * self.scale[None].astype(self.dtype)


def real_operand(name: str, value: Any, point: Parameters) -> Operator:
    """`value` in a type at least as wide as the parameters', whose rounding sets the rank."""
    operand = as_operand(name, value)
    if jnp.issubdtype(operand.dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} must be real, got dtype {operand.dtype}. Stack its real and imaginary parts."
        )
    return operand._in_precision(working_dtype(operand.dtype, point.dtype))


def stored_entries(A: Operator) -> int | None:
    """How many real numbers it holds, or `None` if it is dense."""
    real = [x for x in jax.tree.leaves(A) if jnp.issubdtype(jnp.result_type(x), jnp.floating)]
    return None if A._is_dense else sum(map(jnp.size, real))


@dataclasses.dataclass(frozen=True)
class _UserCurvature(Curvature):
    function: Callable[..., Any]

    def at(
        self, point: Parameters, keywords: Mapping[str, Any], problem: Problem
    ) -> LocalCurvature:
        name, taken = "curvature's result", keywords_for("curvature", self.function, keywords)
        B = self.function(point.complete(point.own), **taken)
        if not hasattr(B, "shape"):
            B = jax.tree.map(lambda leaf: real_operand(name, leaf, point)._formed(), B)
            B = jax.vmap(lambda row: point.flatten(f"A row of {name}", row))(B)
        elif len(B.shape) not in (0, 2) and B.shape[1:] == getattr(point.own, "shape", None):
            B = B.reshape(B.shape[0], point.size)
        if len(B.shape) != 2 or B.shape[0] == 0 or B.shape[1] != point.size:
            raise ValueError(
                f"curvature must return a matrix with at least one row and {point.size} columns, "
                f"one for each parameter, got shape {B.shape}."
            )
        root = real_operand(name, B, point)
        return LocalCurvature(root, nonzeros=stored_entries(root))


def as_curvature(curvature: Any) -> Curvature:
    """A built-in curvature, or a wrapper around the user's function."""
    if isinstance(curvature, Curvature):
        return curvature
    require_function(
        "curvature", curvature, "Pass js.linear_curvature(loss), or a function that returns B."
    )
    return _UserCurvature(curvature)
