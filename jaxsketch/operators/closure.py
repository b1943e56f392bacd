"""A function of the user's as a pytree, whose leaves are the arrays that it closes over."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from jaxsketch._core.arrays import Array
from jaxsketch._core.inputs import to_device
from jaxsketch._core.pytree import pytree, static
from jaxsketch.kernels.control import map_blocks
from jaxsketch.operators.base import TILE_ENTRIES


@dataclasses.dataclass(frozen=True)
class _Program:
    """A jaxpr that equals any other with the same steps, so that they share compiled code.

    Comparing the functions instead would miss a global variable that has changed since.
    """

    steps: Any
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)


@pytree
@dataclasses.dataclass(frozen=True)
class Closure:
    """A traced function from arrays of fixed shapes to one array.

    Attributes:
        constants: The arrays that it closed over, which may be traced.
        program: What it computes.
        footprint: The entries in the largest array that one call makes.
    """

    constants: list[Array]
    program: _Program = static()
    footprint: int = static()

    @classmethod
    def of(cls, function: Callable[..., Array], *arguments: Any) -> "Closure":
        """Traces `function` for arrays like these. JAX's cache of traces is not consulted."""
        traced = jax.make_jaxpr(lambda *arrays: function(*arrays))(*arguments)
        jaxpr = traced.jaxpr
        constants = [
            x if isinstance(x, jax.Array) else to_device(np.asarray(x)) for x in traced.consts
        ]
        return cls(constants, _Program(_describe(jaxpr), jaxpr), _footprint(jaxpr))

    @property
    def result(self) -> Any:
        """The shape and dtype of what it returns."""
        return self.program.jaxpr.outvars[0].aval

    def __call__(self, *arrays: Array) -> Array:
        return jaxpr_as_fun(ClosedJaxpr(self.program.jaxpr, self.constants))(*arrays)[0]


def on_columns(function: Callable[[Array], Array], X: Array, footprint: int) -> Array:
    """`function` of each column of X, with as many side by side as a tile's memory allows."""
    if X.shape[1] == 1:
        return function(X[:, 0])[:, None]
    width = max(TILE_ENTRIES // max(footprint, 1), 1)
    try:
        return map_blocks(lambda j: jax.vmap(function)(X.T[j]), X.shape[1], width, jax.numpy).T
    except NotImplementedError:  # A callback or a kernel without a rule for batches.
        return jax.lax.map(function, X.T).T


def _footprint(jaxpr: Jaxpr) -> int:
    """Counts only arrays that depend on an argument, since only those grow under `vmap`."""
    varying, sizes = set(jaxpr.invars), [1]
    for equation in jaxpr.eqns:
        if any(not isinstance(x, Literal) and x in varying for x in equation.invars):
            varying.update(equation.outvars)
            sizes += [getattr(x.aval, "size", 0) for x in equation.outvars]
    return max(sizes)


def _describe(value: Any) -> Any:
    """A hashable value that two jaxprs, or parameters of their steps, share only if equal."""
    if isinstance(value, Jaxpr):
        numbers: dict[Any, int] = {}

        def name(x: Any) -> Any:
            if isinstance(x, Literal):
                return x.aval, np.asarray(x.val).tobytes()
            return x.aval, numbers.setdefault(x, len(numbers))

        inputs = tuple(map(name, [*value.constvars, *value.invars]))
        steps = tuple(
            (step.primitive, *map(name, [*step.invars, *step.outvars]), _describe(step.params))
            for step in value.eqns
        )
        return inputs, steps, tuple(map(name, value.outvars))
    if isinstance(value, ClosedJaxpr):
        return _describe(value.jaxpr), tuple(map(id, value.consts))
    if isinstance(value, dict):
        return tuple((key, _describe(item)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    return value if getattr(value, "__hash__", None) else id(value)
