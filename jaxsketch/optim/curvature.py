"""What a curvature provides: a matrix B with BᵀB = the Hessian, to be sketched or formed."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.sparse import BCOO

from jaxsketch._core.checks import require_function, require_memory
from jaxsketch._core.dtypes import working_dtype
from jaxsketch._core.inputs import as_array, is_sparse
from jaxsketch.operators.conversion import as_operand
from jaxsketch.optim.keywords import keywords_for
from jaxsketch.optim.parameters import Parameters
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.family import Family, draw, rules_of


class Root(abc.ABC):
    """B at one point and one batch. Its columns follow `Parameters.flatten`."""

    @property
    @abc.abstractmethod
    def rows(self) -> int:
        """The number of rows of B."""

    @property
    def nonzeros(self) -> int | None:
        """The number of entries that a sparse B would store, or `None` if it is dense."""
        return None

    @abc.abstractmethod
    def sketched(self, S: Sketch) -> Array:
        """S B, without forming B."""

    @abc.abstractmethod
    def formed(self) -> Any:
        """B itself."""


class Curvature(abc.ABC):
    """What `linear_curvature` and `gauss_newton_curvature` return.

    It is not callable, or `optax.inject_hyperparams` would take it for a schedule.
    """

    @abc.abstractmethod
    def root(self, point: Parameters, keywords: Mapping[str, Any]) -> Root:
        """B for the data among the keywords of `update`."""


def sketched_root(root: Root, point: Parameters, family: Family, key: Array, m: int) -> Array:
    """S B for a fresh sketch of m rows, or B itself if it is no taller than that."""
    if root.rows <= m:
        return as_array("the Hessian's square root", root.formed()).astype(point.dtype)
    outline: Any = jax.ShapeDtypeStruct((root.rows, point.size), point.dtype)
    if rules_of(family, outline, m).oblivious:
        return root.sketched(draw(family, key, m, outline)).astype(point.dtype)
    B = root.formed()
    return draw(family, key, m, B).apply(B).astype(point.dtype)


def require_room(rows: int, point: Parameters) -> None:
    """Refuses to form a dense B that cannot fit."""
    require_memory(
        f"The Hessian's square root, of shape ({rows:,}, {point.size:,}),",
        rows * point.size * point.dtype.itemsize,
        "Use a smaller m, and a family that does not look at the data, such as js.sparse_sign.",
    )


def real_operand(name: str, value: Any, point: Parameters) -> Any:
    """`value` in a type at least as wide as the parameters', whose rounding sets the rank."""
    operand = as_operand(name, value)
    if jnp.issubdtype(operand.dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} must be real, got dtype {operand.dtype}. Stack its real and imaginary parts."
        )
    return operand._in_precision(working_dtype(operand.dtype, point.dtype))._as_given()


@dataclasses.dataclass(frozen=True)
class _GivenRoot(Root):
    matrix: Any

    @property
    def rows(self) -> int:
        return self.matrix.shape[0]

    @property
    def nonzeros(self) -> int | None:
        return self.matrix.nse if isinstance(self.matrix, BCOO) else None

    def sketched(self, S: Sketch) -> Array:
        return S.apply(self.matrix)

    def formed(self) -> Any:
        return self.matrix


@dataclasses.dataclass(frozen=True)
class _UserCurvature(Curvature):
    function: Callable[..., Any]

    def root(self, point: Parameters, keywords: Mapping[str, Any]) -> Root:
        taken = keywords_for("curvature", self.function, keywords)
        B = self.function(point.complete(point.own), **taken)
        if not is_sparse(B) and not hasattr(B, "shape"):
            B = jax.tree.map(lambda leaf: real_operand("curvature's result", leaf, point), B)
            B = jax.vmap(lambda row: point.flatten("A row of curvature's result", row))(B)
        elif B.ndim not in (0, 2) and B.shape[1:] == getattr(point.own, "shape", None):
            B = B.reshape(B.shape[0], point.size)
        if B.ndim != 2 or B.shape[0] == 0 or B.shape[1] != point.size:
            raise ValueError(
                f"curvature must return a matrix with at least one row and {point.size} columns, "
                f"one for each parameter, got shape {B.shape}."
            )
        return _GivenRoot(real_operand("curvature's result", B, point))


def as_curvature(curvature: Any) -> Curvature:
    """A built-in curvature, or a wrapper around the user's function."""
    if isinstance(curvature, Curvature):
        return curvature
    require_function(
        "curvature", curvature, "Pass js.linear_curvature(loss), or a function that returns B."
    )
    return _UserCurvature(curvature)
