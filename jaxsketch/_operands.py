"""Turns whatever users pass as a matrix into a floating array, a BCOO matrix or a lazy product."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeAlias, overload

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO, BCSR
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import dot
from jaxsketch._core.checks import MAX_ROWS, describe, require_memory
from jaxsketch._core.dtypes import working_dtype


class Product(abc.ABC):
    """A matrix or vector whose columns are Kronecker products of the columns of its factors."""

    factors: tuple[Array, ...]

    # Makes NumPy leave `array @ product` to __rmatmul__.
    __array_ufunc__: ClassVar[None] = None

    def __init__(self, *factors: Any) -> None:
        kind = type(self).__name__
        if len(factors) < 2:
            raise ValueError(f"{kind} needs two or more factors, as in js.{kind}(A1, A2).")
        arrays: list[Array] = []
        for index, factor in enumerate(factors):
            name = f"Factor {index} of a {kind}"
            arrays += factor.factors if type(factor) is type(self) else [as_array(name, factor)]
            if arrays[-1].ndim not in (1, 2):
                raise ValueError(
                    f"{name} must be a matrix or a vector, got {describe(arrays[-1])}."
                )
        with jax.numpy_dtype_promotion("standard"):
            dtype = jnp.result_type(*arrays)
        self.factors = tuple(array.astype(dtype) for array in arrays)
        self._width()

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        return self.factors, None

    @classmethod
    def tree_unflatten(cls, _: None, factors: Sequence[Any]) -> Self:
        product = object.__new__(cls)
        product.factors = tuple(factors)
        return product

    @property
    def _sizes(self) -> tuple[int, ...]:
        """The row count of each factor."""
        return tuple(factor.shape[0] for factor in self.factors)

    @property
    def ndim(self) -> int:
        """1 if all factors are vectors, else 2."""
        return max(factor.ndim for factor in self.factors)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the product, in Python integers."""
        if self.ndim > 2:
            raise ValueError(f"This is a batch of {type(self).__name__} products. Use jax.vmap.")
        return (math.prod(self._sizes), self._width())[: self.ndim]

    @property
    def dtype(self) -> np.dtype:
        """The floating type of the factors."""
        return self.factors[0].dtype

    def astype(self, dtype: DTypeLike) -> Self:
        """The product with its factors in another type."""
        kind = jnp.complexfloating if jnp.iscomplexobj(self.factors[0]) else jnp.inexact
        if not jnp.issubdtype(dtype, kind):
            raise TypeError(
                f"A lazy {self.dtype} product cannot become {jnp.dtype(dtype)}, because casting "
                "its factors would give other entries. Call todense() first."
            )
        return jax.tree.map(lambda factor: factor.astype(dtype), self)

    def _as_matrix(self) -> Self:
        """The product with each vector among its factors as a matrix of one column."""
        return jax.tree.map(lambda factor: factor[:, None] if factor.ndim == 1 else factor, self)

    def todense(self) -> Array:
        """The product as an array, if that fits in memory."""
        return self._columns(jnp.arange(self._width(), dtype=jnp.int32)).reshape(self.shape)

    def _columns(self, indices: Array) -> Array:
        """Some columns as an array of shape (n, len(indices)), if that fits in memory."""
        self._require_room(len(indices))
        return self._expand(self._as_matrix()._factor_columns(indices))

    def __matmul__(self, other: Any) -> Array:
        if getattr(other, "__array_ufunc__", True) is None and not hasattr(other, "dtype"):
            return NotImplemented  # A sketch, which has its own __rmatmul__.
        x = as_array("The operand", other)
        if self.ndim == 1:
            return self.__rmatmul__(x.T)
        self._require_room(math.prod(x.shape[1:]))
        matrix, x2 = self._align(x, self.shape[1])
        return matrix._multiply(x2).reshape(self.shape[0], *x.shape[1:])

    def __rmatmul__(self, other: Any) -> Array:
        y = as_array("The operand", other).T
        matrix, y2 = self._align(y, self.shape[0])
        return matrix._multiply_transposed(y2).reshape(self.shape[1:] + y.shape[1:]).T

    def __repr__(self) -> str:
        shapes = (str(getattr(factor, "shape", factor)) for factor in self.factors)
        return f"{type(self).__name__}({', '.join(shapes)})"

    def _align(self, x: Array, rows: int) -> tuple[Self, Array]:
        if x.ndim not in (1, 2) or len(x) != rows:
            raise ValueError(
                f"A product of shape {self.shape} needs a vector or matrix with {rows} entries "
                f"along the shared axis, got {x.shape[:1] or 'a scalar'} in {x.ndim} axes."
            )
        dtype = working_dtype(self.dtype, x.dtype)
        return self._as_matrix().astype(dtype), (x[:, None] if x.ndim == 1 else x).astype(dtype)

    def _require_room(self, k: int) -> None:
        n, remedy = self.shape[0], "Keep it lazy: use js.tensor_srht, without row weights."
        require_memory(f"Forming {k:,} columns of {self!r}", n * k * self.dtype.itemsize, remedy)
        if n > MAX_ROWS:
            raise ValueError(f"{self!r} has {n:,} rows; an array's limit is {MAX_ROWS:,}. {remedy}")

    @staticmethod
    def _expand(factors: Sequence[Array]) -> Array:
        """The Kronecker products of the corresponding columns of some matrices."""
        return functools.reduce(
            lambda a, b: (a[:, None] * b[None]).reshape(len(a) * len(b), a.shape[1]), factors
        )

    @abc.abstractmethod
    def _width(self) -> int:
        """The number of columns. The factors may be abstract."""

    # The rest is called only when all factors are matrices, of the dtype of any argument.

    @abc.abstractmethod
    def _multiply(self, x: Array) -> Array:
        """The product times a matrix."""

    @abc.abstractmethod
    def _multiply_transposed(self, y: Array) -> Array:
        """Its transpose, without conjugation, times a matrix."""

    @abc.abstractmethod
    def _factor_columns(self, columns: Array) -> list[Array]:
        """The columns of each factor that make some columns of the product."""

    @staticmethod
    @abc.abstractmethod
    def _join_rows(left: Array, right: Array) -> Array:
        """Rows of the product of two factors, from corresponding rows of each."""


Operand: TypeAlias = Array | BCOO | Product


def is_sparse(value: Any) -> bool:
    """Whether `value` is a JAX or SciPy sparse matrix."""
    return isinstance(value, BCOO | BCSR) or scipy.sparse.issparse(value)


def as_operand(name: str, value: Any) -> Operand:
    """`value` with a floating dtype: a lazy product, a two-dimensional BCOO, or else an array."""
    if isinstance(value, Product):
        return value
    if not is_sparse(value) or value.ndim != 2:
        return as_array(name, value)
    _require_indexable(name, value)
    # Repeated entries add up, except that the dense form of a boolean matrix holds their "or".
    if scipy.sparse.issparse(value):
        entries = value.tocoo(copy=value.dtype == bool)
        if value.dtype == bool:
            entries.sum_duplicates()
        indices = np.stack([entries.row, entries.col], axis=1).astype(np.int32, copy=False)
        return BCOO((as_array(name, entries.data), jnp.asarray(indices)), shape=value.shape)
    if isinstance(value, BCSR):
        value = value.to_bcoo()
    if value.n_batch or value.n_dense:
        value = value.update_layout(n_batch=0, n_dense=0)
    if value.dtype == bool:
        counts = BCOO((value.data.astype(jnp.int32), value.indices), shape=value.shape)
        counts = counts.sum_duplicates(nse=value.nse)
        value = BCOO((counts.data > 0, counts.indices), shape=value.shape)
    return BCOO((as_array(name, value.data), value.indices), shape=value.shape)


def as_array(name: str, value: Any) -> Array:
    """`value` as a dense array with a floating dtype. Integers take the default float type."""
    if not isinstance(value, Product):
        _require_indexable(name, value)
    if is_sparse(value):
        _require_dense_room(name, value, "Only A can stay sparse: pass fewer columns at a time.")
    if is_sparse(value) or isinstance(value, Product):
        value = value.toarray() if scipy.sparse.issparse(value) else value.todense()
    if not isinstance(value, jax.Array):
        value = _from_host(name, value)
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"{name} must be a numeric array, got a PRNG key. The key is the first argument."
        )
    return value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(float)


def _require_indexable(name: str, value: Any) -> None:
    shape = getattr(value, "shape", ())
    if any(isinstance(size, int) and size > MAX_ROWS for size in shape):
        raise ValueError(
            f"{name} has shape {shape}; the limit on an axis is {MAX_ROWS:,}. Feed more rows "
            "than that to js.streaming, in blocks."
        )


def _from_host(name: str, value: Any) -> Array:
    if isinstance(value, list | tuple) and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)
    ):
        return jnp.asarray(value)
    return jnp.asarray(as_host_array(name, value))


def as_host_array(name: str, value: Any) -> np.ndarray:
    """`value` as a floating NumPy array. A float array or a memory map is not copied."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Drop their rows, or fill them.")
    try:
        array = np.asarray(value)
        if array.dtype.kind in "USMm" or (array.dtype == object and array.ndim == 0):
            raise TypeError
        if array.dtype == object:  # A data frame with columns of several types.
            array = array.astype(complex)
            # None becomes NaN in both parts, and is no reason to stay complex.
            array = array if array.imag[~np.isnan(array.real)].any() else array.real
        # Convert on the host: without 64-bit mode JAX would wrap large integers.
        if array.dtype.kind in "biu":
            array = array.astype(jnp.result_type(float))
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        jax.typeof(np.zeros((), array.dtype))  # Raises for a type that JAX lacks.
        return array
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular numeric array, got {describe(value)}. {_flaw(value)}"
        ) from error


def _flaw(value: Any) -> str:
    """Why `value` is not a numeric array, as far as that is known."""
    for column, dtype in zip(
        getattr(value, "columns", ()), getattr(value, "dtypes", ()), strict=False
    ):
        if dtype.kind not in "biufc":
            return f"Its column {column!r} has dtype {dtype}: encode it as numbers, or drop it."
    return "It needs rows of equal length, and a real or complex number in every place."


def as_matrix(name: str, value: Any) -> Operand:
    """Like `as_operand`, and two-dimensional."""
    operand = as_operand(name, value)
    if operand.ndim != 2:
        remedy = f"Pass {name}[:, None] for one column." if operand.ndim < 2 else "Use jax.vmap."
        raise ValueError(f"{name} must be a matrix, got shape {operand.shape}. {remedy}")
    return operand


def as_nonempty_matrix(name: str, value: Any) -> Operand:
    """Like `as_matrix`, with at least one entry."""
    matrix = as_matrix(name, value)
    if 0 in matrix.shape:
        raise ValueError(
            f"{name} must have at least one row and one column, got shape {matrix.shape}."
        )
    return matrix


def as_row_values(name: str, value: Any, n: int) -> Array:
    """`value` as a real vector with one entry for each of n rows."""
    vector = as_array(name, value)
    if jnp.iscomplexobj(vector):
        raise TypeError(f"{name} must be real, got dtype {vector.dtype}.")
    if vector.shape != (n,):
        raise ValueError(f"{name} must have shape ({n},), one entry a row, got {vector.shape}.")
    return vector


def densify(
    name: str, operand: Operand, remedy: str = "Use a sketch with fewer rows than it has."
) -> Array:
    """The operand as an array, if that fits in memory. If not, the error ends in `remedy`."""
    if isinstance(operand, jax.Array):
        return operand
    _require_dense_room(name, operand, remedy)
    return operand.todense()


def _require_dense_room(name: str, value: Any, remedy: str) -> None:
    size = math.prod(value.shape) * value.dtype.itemsize
    require_memory(f"A dense copy of {name}, of shape {value.shape},", size, remedy)


def multiply(operand: Operand, x: Array) -> Array:
    """`operand @ x` in full precision."""
    return dot(operand, x) if isinstance(operand, jax.Array) else operand @ x


@overload
def scale_rows(operand: Array, scale: Array | None) -> Array: ...
@overload
def scale_rows(operand: BCOO, scale: Array | None) -> BCOO: ...
@overload
def scale_rows(operand: Operand, scale: Array | None) -> Operand: ...
def scale_rows(operand: Operand, scale: Array | None) -> Operand:
    """`diag(scale) @ operand`, for a two-dimensional operand."""
    if scale is None:
        return operand
    scale = scale.astype(operand.dtype)
    if isinstance(operand, BCOO):
        data = operand.data * scale.at[operand.indices[:, 0]].get(mode="fill", fill_value=0)
        return BCOO((data, operand.indices), shape=operand.shape)
    return densify("a weighted product", operand, "Leave out the weights.") * scale[:, None]


def absolute_row_sums(operand: Operand, weights: Array) -> Array:
    """`abs(operand) @ weights`, without a copy of a dense operand."""
    if isinstance(operand, Product):
        return jax.tree.map(jnp.abs, operand) @ weights
    if isinstance(operand, BCOO):
        return BCOO((jnp.abs(operand.data), operand.indices), shape=operand.shape) @ weights
    return jnp.sum(jnp.abs(operand) * weights[None, :], axis=1)
