"""Keeps results and functions that version 0.1 pickled loadable, under the paths that it named.

Sketches, streams and optimizer states are where they were, and need nothing from here.
"""

import dataclasses
import importlib
import sys
from typing import Any

import jax.numpy as jnp

from jaxsketch.operators.conversion import as_matrix
from jaxsketch.solvers.error_bounds import ErrorModel
from jaxsketch.solvers.preconditioner import Preconditioner

_MOVED = {
    "_factorization": "linalg.factorization",
    "solvers.composite": "solvers.convex.composite",
    "solvers.preconditioning": "solvers.iterative.preconditioning",
    "solvers.product_lstsq": "solvers.kronecker",
} | {
    f"solvers.{name}": f"applications.{name}"
    for name in (
        *("classifier", "constrained", "covariance", "estimate"),
        *("lasso", "predictions", "pseudoinverse", "top_k"),
    )
}


class _OldBound:
    """Any of the bound classes that `ErrorModel` has replaced."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "radius" in state:
            radius = state["radius"][..., None, :]
            state = {"radius": jnp.repeat(radius, state["d"], axis=-2)}
        elif "bounds" in state:
            state = {"box": state["bounds"]}
        vars(self).update(vars(ErrorModel(**state)))
        self.__class__ = ErrorModel  # type: ignore[assignment]


class _OldPreconditioner:
    """It held A as it came, and not as an operator."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        problem = dataclasses.replace(state["_problem"], A=as_matrix("A", state["_problem"].A))
        vars(self).update(state, _problem=problem)
        self.__class__ = Preconditioner  # type: ignore[assignment]


def _module(name: str) -> Any:
    return importlib.import_module(f"jaxsketch.{name}")


sys.modules.update({f"jaxsketch.{old}": _module(new) for old, new in _MOVED.items()})
_module("solvers.wide").NormBound = _OldBound
_module("solvers.product_lstsq").CoefficientBounds = _OldBound
_module("solvers.composite")._PossiblyUnbounded = _OldBound
_module("solvers.lstsq").Preconditioner = _OldPreconditioner
_module("solvers.lstsq").preconditioner = _module("solvers.preconditioner").preconditioner
