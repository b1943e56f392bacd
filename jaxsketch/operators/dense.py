"""A dense JAX array as an operator, with the fused kernels that read it once."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import (
    adjoint,
    binary_scale,
    conj,
    dot,
    rescale,
    squared_norms,
    weigh_rows,
)
from jaxsketch._core.arrays import Array, namespace
from jaxsketch._core.dtypes import with_precision_of
from jaxsketch.kernels import normal
from jaxsketch.kernels.control import map_blocks
from jaxsketch.kernels.long_sums import adjoint_product, gram_matrix
from jaxsketch.kernels.products import multiply, outruns_blas
from jaxsketch.kernels.sharding import mesh_of
from jaxsketch.operators.base import Operator

# XLA sums along rows of up to this many entries far faster if the sum is written out.
_NARROW_COLUMNS = 8
# Tuning only: the size of one block of a product whose row norms are wanted.
_BLOCK_ENTRIES = 2**18


class Stored(Operator):
    """A matrix whose entries are at hand, so that each row can be judged by its own size."""

    def _working_dtype(self, dtype: DTypeLike) -> np.dtype:
        return np.dtype(dtype)

    def _has_transpose(self) -> bool:
        return True

    def _is_null(self, x: Array, sizes: Array, tolerance: Array, weights: Array | None) -> Array:
        # This also notices small rows that vanished in the rounding errors of much larger ones.
        image = abs(self._multiply_vector(x))
        wrong = ~(image <= tolerance * self._row_sizes(sizes)) | (image == np.inf)
        return ~(wrong if weights is None else wrong & (weights > 0)).any()


def split_products(a: Array, x: Array, sizes: Array) -> tuple[Array, Array]:
    """The float32 products a x as coarse parts that add up to `sizes` without rounding, and rests.

    Halves of twelve bits multiply exactly, and the rests are 2¹¹ times smaller than the products.
    """
    xp = namespace(a, x)
    a_high, x_high = ((z.view(np.uint32) >> 12 << 12).view(np.float32) for z in (a, x))
    exact, unit = a_high * x_high, binary_scale(sizes * 2.0**-20)
    coarse = xp.round(exact / unit) * unit
    return coarse, (exact - coarse) + ((a - a_high) * x + a_high * (x - x_high))


class Dense(Stored):
    """An array. It may be a vector or a stack of matrices only on the way to a sketch."""

    array: Array

    _is_dense: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.array.shape

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def _xp(self) -> Any:
        return namespace(self.array)

    @property
    def T(self) -> Operator:
        return Dense(self.array.mT)

    def matmat(self, x: Array) -> Array:
        return multiply(self.array, x) if outruns_blas(x.T) else dot(self.array, x)

    def rmatmat(self, y: Array) -> Array:
        return conj(adjoint_product(self.array, conj(y)))

    def columns(self, indices: Array) -> Array:
        return self.array[:, indices]

    def rows(self, indices: Array) -> Array:
        return self.array[indices]

    def diagonal(self) -> Array:
        return self.array.diagonal()

    def _submatrix(self, indices: Array) -> Array:
        return self.array[indices[:, None], indices[None]]

    def _as_matrix(self) -> Operator:
        return Dense(self.array[:, None]) if self.ndim == 1 else self

    def _as_given(self) -> Array:
        return self.array

    def _in_precision(self, dtype: DTypeLike) -> Operator:
        dtype = with_precision_of(self.dtype, dtype)
        return self if dtype == self.dtype else Dense(self.array.astype(dtype))

    def _adjoint(self) -> Operator:
        return Dense(adjoint(self.array))

    def _scale_columns(self, scale: Array) -> Operator:
        return Dense(rescale(self.array, scale))

    def _scale_rows(self, scale: Array) -> Operator:
        return Dense(weigh_rows(self.array, scale))

    def _left_multiply(self, Y: Array) -> Array:
        return dot(Y, self.array)

    def _normal_residual(self, X: Array, B: Array | None, weights: Array | None) -> Array:
        return normal.dense_residual(self.array, X, B, weights)

    def _gram(self, scale: Array | None, **options: Any) -> Array:
        return normal.gram(self.array, scale, **options)

    def _gram_in_basis(self, W: Array) -> Array:
        return gram_matrix(multiply(self.array, W))

    def _squared_row_norms(self, W: Array) -> Array:
        A, (n, d) = self.array, self.shape
        # Slicing blocks of rows would gather a sharded A.
        if self._xp is np or mesh_of([jax.typeof(A)]).size > 1:
            return squared_norms(multiply(A, W), 1)
        size = max(_BLOCK_ENTRIES // d, 256)
        return map_blocks(lambda rows: squared_norms(dot(A[rows], W), 1), n, size, jnp)

    def _multiply_vector(self, x: Array) -> Array:
        if self._xp is np:
            return self.matmat(x[:, None])[:, 0]
        if len(x) > _NARROW_COLUMNS:
            return dot(self.array, x)
        return sum(self.array[:, j] * x[j] for j in range(len(x)))

    def _row_sizes(self, sizes: Array) -> Array:
        if self._xp is np or len(sizes) <= _NARROW_COLUMNS:
            return Dense(abs(self.array))._multiply_vector(sizes)
        return (abs(self.array) * sizes[None, :]).sum(axis=1)  # Fused, so A is not copied.

    def _precise_image(self, x: Array, sizes: Array) -> Array:
        coarse, fine = split_products(self.array, x[None, :], sizes[:, None])
        return coarse.sum(axis=1) + fine.sum(axis=1)

    def _sketched(self, S: Any, scale: Array | None = None, start: Array | None = None) -> Array:
        return S._apply_array(self.array, scale, start)

    def _formed(self, name: str = "A", remedy: str = "") -> Array:
        return self.array
