"""The linear operators of SciPy and lineax. Neither library is imported unless the user has."""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxsketch._core.arrays import Array, namespace
from jaxsketch._core.dtypes import real_dtype, with_precision_of, working_dtype
from jaxsketch._core.inputs import as_array
from jaxsketch._core.pytree import static
from jaxsketch.operators.base import Operator
from jaxsketch.operators.closure import Closure
from jaxsketch.operators.dense import Dense
from jaxsketch.operators.functions import LinearFunction, with_transpose
from jaxsketch.operators.linearity import verified


class SciPyOperator(Operator):
    """A `scipy.sparse.linalg.LinearOperator`, which compiled code reaches by calling back."""

    shape: tuple[int, ...] = static()
    dtype: np.dtype
    source: Any = static()
    transposable: bool = static()
    on_host: bool = static()

    @property
    def _xp(self) -> Any:
        return np if self.on_host else jnp

    def matmat(self, x: Array) -> Array:
        return self._either_way(x, transposed=False)

    def rmatmat(self, y: Array) -> Array:
        return self._either_way(y, transposed=True)

    def _on_host(self) -> Operator:
        return dataclasses.replace(self, on_host=True)

    def _on_device(self) -> Operator:
        dtype = jax.dtypes.canonicalize_dtype(self.dtype)
        return dataclasses.replace(self, dtype=dtype, on_host=False)

    def _outline(self) -> Operator:
        return self._on_device()

    _as_given = _outline

    def _has_transpose(self) -> bool:
        return self.transposable

    def _either_way(self, x: Array, *, transposed: bool) -> Array:
        if transposed and not self.transposable:
            raise self._lacks_transpose()
        if namespace(x) is np:
            return self._in_scipy(x, transposed)

        def backward(y: Array) -> Array:
            # JAX traces this even where nothing is transposed, so it cannot raise.
            if not self.transposable:
                return jnp.full(x.shape, np.nan, x.dtype)
            return self._call_back(y, not transposed)

        rows = self.shape[transposed]
        return with_transpose(lambda x: self._call_back(x, transposed), backward, x, rows)

    def _in_scipy(self, x: np.ndarray, transposed: bool) -> np.ndarray:
        if x.shape[1] == 0:
            return np.zeros((self.shape[transposed], 0), self.dtype)
        y = np.conj(self.source.rmatmat(x.conj())) if transposed else self.source.matmat(x.copy())
        return np.asarray(y).astype(self.dtype, casting="same_kind")

    def _call_back(self, x: Array, transposed: bool) -> Array:
        # As bits, because the callback's thread would round float64 if 64-bit mode is not global.
        def on_bits(bits: Array) -> np.ndarray:
            y = self._in_scipy(np.array(bits, order="C").view(self.dtype), transposed)
            return np.ascontiguousarray(y).view(np.uint32)

        bits = x.view(np.uint32)
        result = jax.ShapeDtypeStruct((self.shape[transposed], bits.shape[1]), np.uint32)
        return jax.pure_callback(on_bits, result, bits, vmap_method="sequential").view(self.dtype)


def is_foreign(value: Any) -> bool:
    """Whether `value` is an operator of SciPy or lineax."""
    kinds = ("scipy.sparse.linalg", "LinearOperator"), ("lineax", "AbstractLinearOperator")
    return any(isinstance(value, getattr(sys.modules.get(home), name, ())) for home, name in kinds)


def as_foreign(name: str, value: Any) -> Operator:
    """An operator of SciPy or lineax as one of ours."""
    return _from_scipy(name, value) if hasattr(value, "matvec") else _from_lineax(name, value)


def _from_scipy(name: str, source: Any) -> Operator:
    floating = source.dtype is not None and source.dtype.kind in "fc"
    dtype = working_dtype(source.dtype if floating else np.float64)
    shape = int(source.shape[0]), int(source.shape[1])
    try:
        transposable = source.rmatvec(np.zeros(shape[0], dtype)) is not None
    except NotImplementedError:
        transposable = False
    return verified(name, SciPyOperator(shape, dtype, source, transposable, True))


def _from_lineax(name: str, source: Any) -> Operator:
    lineax = sys.modules["lineax"]
    if isinstance(source, lineax.MatrixLinearOperator | lineax.PyTreeLinearOperator):
        with jax.numpy_dtype_promotion("standard"):
            return Dense(as_array(name, source.as_matrix()))
    inputs, tree = jax.tree.flatten(source.in_structure())
    dtypes = [leaf.dtype for leaf in inputs + jax.tree.leaves(source.out_structure())]
    # The products are no more precise than the narrowest leaf.
    narrowest = min(map(real_dtype, dtypes), key=lambda dtype: dtype.itemsize)
    dtype = with_precision_of(working_dtype(*dtypes), narrowest)

    def product(x: Array) -> Array:
        parts = jnp.split(x, np.cumsum([leaf.size for leaf in inputs])[:-1])
        pairs = zip(parts, inputs, strict=True)
        leaves = [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in pairs]
        with jax.numpy_dtype_promotion("standard"):
            return ravel_pytree(source.mv(jax.tree.unflatten(tree, leaves)))[0].astype(dtype)

    shape = source.out_size(), source.in_size()
    forward = Closure.of(product, jax.ShapeDtypeStruct(shape[1:], dtype))
    return verified(name, LinearFunction(shape, dtype, forward))
