"""What Kronecker and Khatri-Rao products share: they are kept as their factors."""

import abc
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import adjoint, dot, norm
from jaxsketch._core.checks import MAX_ROWS, describe, require_memory
from jaxsketch._core.dtypes import is_complex, with_precision_of
from jaxsketch._core.inputs import as_array, is_sparse, require_dense_room
from jaxsketch.kernels import lapack
from jaxsketch.operators.base import Operator
from jaxsketch.operators.dense import Dense, Stored
from jaxsketch.operators.sparse import Sparse, as_sparse


def factor_operator(factor: Any) -> Operator:
    """A factor that is a matrix, as an operator."""
    if isinstance(factor, BCOO):
        return Sparse(factor.shape, factor.data, factor.indices)
    return Dense(factor)


def _as_factor(name: str, value: Any) -> Any:
    if is_sparse(value) and value.ndim == 2:
        return as_sparse(name, value)._as_given()
    return as_array(name, value)


def _map_values(function: Callable[[Array], Array], factor: Any) -> Any:
    """A factor with an entrywise function, which keeps zero, applied to it."""
    if isinstance(factor, BCOO):
        return BCOO((function(factor.data), factor.indices), shape=factor.shape)
    return function(factor)


class Product(Stored, abc.ABC):
    """A matrix or vector whose columns are Kronecker products of the columns of its factors."""

    factors: tuple[Any, ...]

    _fewest_columns: ClassVar[int] = 8

    def __init__(self, *factors: Any) -> None:
        kind = type(self).__name__
        if len(factors) < 2:
            raise ValueError(f"{kind} needs two or more factors, as in js.{kind}(A1, A2).")
        arrays: list[Any] = []
        for index, factor in enumerate(factors):
            name = f"Factor {index} of a {kind}"
            arrays += factor.factors if type(factor) is type(self) else [_as_factor(name, factor)]
            if arrays[-1].ndim not in (1, 2):
                raise ValueError(
                    f"{name} must be a matrix or a vector, got {describe(arrays[-1])}."
                )
        with jax.numpy_dtype_promotion("standard"):
            dtype = jnp.result_type(*(array.dtype for array in arrays))
        vars(self)["factors"] = tuple(_map_values(lambda x: x.astype(dtype), a) for a in arrays)
        self._width()

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        return self.factors, None

    @classmethod
    def tree_unflatten(cls, _: None, factors: Sequence[Any]) -> Self:
        product = object.__new__(cls)
        vars(product)["factors"] = tuple(factors)
        return product

    @property
    def _sizes(self) -> tuple[int, ...]:  # type: ignore[override]
        """The row count of each factor."""
        return tuple(factor.shape[0] for factor in self.factors)

    @property
    def ndim(self) -> int:
        """1 if all factors are vectors, else 2."""
        return max(factor.ndim for factor in self.factors)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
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
        kind = jnp.complexfloating if is_complex(self.dtype) else jnp.inexact
        if not jnp.issubdtype(dtype, kind):
            raise TypeError(
                f"A lazy {self.dtype} product cannot become {jnp.dtype(dtype)}, because casting "
                "its factors would give other entries. Call todense() first."
            )
        return self._map(functools.partial(_map_values, lambda x: x.astype(dtype)))

    def todense(self) -> Array:
        """The product as an array, if that fits in memory."""
        self._require_room(self._width())
        indices = jnp.arange(self._width(), dtype=jnp.int32)
        return self._densified().columns(indices).reshape(self.shape)

    def columns(self, indices: Array) -> Array:
        """Some columns as an array of shape (n, len(indices)), if that fits in memory."""
        self._require_room(len(indices))
        return self._expand(self._as_matrix()._factor_columns(jnp.asarray(indices)))

    def __matmul__(self, other: Any) -> Array:
        if self.ndim == 1 and not hasattr(other, "_apply_dense"):
            return self.__rmatmul__(as_array("The operand", other).T)
        return super().__matmul__(other)

    def __rmatmul__(self, other: Any) -> Array:
        product = super().__rmatmul__(other)
        return product if self.ndim == 2 else product[..., 0]

    def __repr__(self) -> str:
        shapes = (str(getattr(factor, "shape", factor)) for factor in self.factors)
        return f"{type(self).__name__}({', '.join(shapes)})"

    def _map(self, function: Callable[[Any], Any]) -> Self:
        return self.tree_unflatten(None, [function(factor) for factor in self.factors])

    def _densified(self) -> Self:
        """The same product with dense factors, for a method that factorises them."""
        remedy = "js.sketched_lstsq and sketches keep it sparse."
        return self._map(lambda factor: factor_operator(factor)._formed("a factor", remedy))

    def _sketched_factors(self, sketches: Sequence[Any]) -> list[Array]:
        """Each factor times its own sketch."""
        return [
            factor_operator(factor)._sketched(S) if isinstance(factor, BCOO) else S.matmat(factor)
            for S, factor in zip(sketches, self.factors, strict=True)
        ]

    def _as_matrix(self) -> Self:
        """The product with each vector among its factors as a matrix of one column."""
        return self._map(lambda factor: factor[:, None] if factor.ndim == 1 else factor)

    def _in_precision(self, dtype: DTypeLike) -> Self:
        return self.astype(with_precision_of(self.dtype, dtype))

    def _scale_rows(self, scale: Array) -> Operator:
        return Dense(self._formed("a weighted product", "Leave out the weights."))._scale_rows(
            scale
        )

    def _multiply(self, x: Array) -> Array:
        self._require_room(x.shape[1])
        return super()._multiply(x)

    def _row_sizes(self, sizes: Array) -> Array:
        return self._map(functools.partial(_map_values, jnp.abs))._multiply_vector(sizes)

    def _is_null(self, x: Array, sizes: Array, tolerance: Array, weights: Array | None) -> Array:
        if weights is not None:
            return super()._is_null(x, sizes, tolerance, weights)
        (small,) = compress(self)  # Nothing then has n rows.
        image = norm(dot(small, x))
        return (image <= tolerance * norm(norm(small) * sizes)) & (image < np.inf)

    def _sketched(self, S: Any, scale: Array | None = None, start: Array | None = None) -> Array:
        return S._apply_product(self, scale, start)

    def _formed(self, name: str = "A", remedy: str = "Use a sketch with fewer rows.") -> Array:
        require_dense_room(name, self, remedy)
        return self.todense()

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

    # The rest, and the products, are called only when all factors are matrices.

    @abc.abstractmethod
    def _factor_columns(self, columns: Array) -> list[Array]:
        """The columns of each factor that make some columns of the product."""

    @staticmethod
    @abc.abstractmethod
    def _join_rows(left: Array, right: Array) -> Array:
        """Rows of the product of two factors, from corresponding rows of each."""


def compress(*products: Product) -> list[Array]:
    """Qᴴ times each product, where the orthonormal columns of Q span them all.

    The products are matrices of one dtype, with factors of the same heights. Q is held fixed, which
    leaves the first derivatives of any inner product exact, also where the columns are dependent.
    """
    modes = zip(*(product._densified().factors for product in products), strict=True)
    joined, *others = map(_rotate, modes)
    for index, factors in enumerate(others):
        pairs = zip(products, _rotate(joined) if index else joined, factors, strict=True)
        joined = [type(product)(left, right).todense() for product, left, right in pairs]
    return joined


def _rotate(blocks: Sequence[Array]) -> list[Array]:
    whole = jnp.concatenate(blocks, axis=1)
    Q = lapack.qr(jax.lax.stop_gradient(whole))[0]
    ends = list(itertools.accumulate(block.shape[1] for block in blocks))
    return jnp.split(dot(adjoint(Q), whole), ends[:-1], axis=1)
