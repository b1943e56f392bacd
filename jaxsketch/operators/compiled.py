"""An operator whose products are compiled one by one, for a solver that runs in NumPy.

A product compiles in a fraction of the time and the memory that a whole solver takes, and all
solvers share it.
"""

import functools
from typing import Any

import jax
import numpy as np

from jaxsketch._core.arrays import Array
from jaxsketch._core.dtypes import mode_that_keeps
from jaxsketch.kernels import backend
from jaxsketch.operators.base import Operator, Wrapper


class Compiled(Wrapper):
    """Answers in NumPy for an operator that computes in JAX."""

    inner: Operator

    @property
    def _xp(self) -> Any:
        return np

    def _call(self, method: str, *arguments: Any) -> Any:
        if backend.is_tracing():
            return getattr(self.inner, method)(*arguments)
        with mode_that_keeps(self.dtype):
            return jax.tree.map(np.asarray, _call_compiled(method, self.inner, *arguments))

    def matmat(self, x: Array) -> Array:
        return self._call("_multiply", x)

    def rmatmat(self, y: Array) -> Array:
        return self._call("_multiply_transposed", y)

    def rows(self, indices: Array) -> Array:
        return self._call("rows", indices)

    def columns(self, indices: Array) -> Array:
        return self._call("columns", indices)

    def diagonal(self) -> Array:
        return self._call("diagonal")

    def _submatrix(self, indices: Array) -> Array:
        return self._call("_submatrix", indices)

    @property
    def _has_cheap_entries(self) -> bool:
        return self.inner._has_cheap_entries

    def _normal_residual(self, X: Array, B: Array | None, weights: Array | None) -> Array:
        return self._call("_normal_residual", X, B, weights)

    def _sketched(self, S: Any, scale: Array | None = None, start: Array | None = None) -> Array:
        return self._call("_sketched", S, scale, start)

    def _has_transpose(self) -> bool:
        return self.inner._has_transpose()

    def _on_host(self) -> Operator:
        return self

    def _on_device(self) -> Operator:
        return self.inner

    _as_given = _outline = _on_device


@functools.partial(jax.jit, static_argnums=0)
def _call_compiled(method: str, A: Operator, *arguments: Any) -> Any:
    return getattr(A, method)(*arguments)
