"""The matrix of a kernel's values on two sets of points, made a block at a time."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._core.arithmetic import dot
from jaxsketch._core.arrays import Array
from jaxsketch._core.checks import describe, require_function
from jaxsketch._core.dtypes import working_dtype
from jaxsketch._core.inputs import as_argument, require_dense_room
from jaxsketch.kernels.control import map_blocks
from jaxsketch.operators.base import TILE_ENTRIES, Operator
from jaxsketch.operators.closure import Closure
from jaxsketch.operators.compiled import Compiled
from jaxsketch.operators.short_sums import MOST_TERMS, with_sums_written_out


class KernelMatrix(Operator):
    """What `kernel_operator` returns."""

    kernel: Closure
    X: Array
    Y: Array

    _fewest_columns: ClassVar[int] = 8
    _has_cheap_entries: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return len(self.X), len(self.Y)

    @property
    def dtype(self) -> np.dtype:
        return self.kernel.result.dtype

    def _against(self, points: Array, *, transposed: bool = False) -> Callable[[Array], Array]:
        """The function from a few points to their rows of K, or of Kᵀ, at many other `points`."""
        kernel = (lambda y, x: self.kernel(x, y)) if transposed else self.kernel
        # With one coordinate of all the points side by side, the loop over them vectorises.
        across = jnp.moveaxis(points, 0, -1)
        return jax.vmap(lambda point: jax.vmap(kernel, (None, -1))(point, across))

    def _block_size(self, length: int) -> int:
        """How many rows or columns of this length to make at once."""
        # XLA fuses the terms of a short sum away, and needs large blocks to use all its threads.
        footprint = 4 if self.kernel.footprint <= MOST_TERMS else self.kernel.footprint
        return max(TILE_ENTRIES // max(length * footprint, 1), 1)

    def rows(self, indices: Array) -> Array:
        return self._against(self.Y)(self.X[jnp.asarray(indices)])

    def columns(self, indices: Array) -> Array:
        return self._against(self.X, transposed=True)(self.Y[jnp.asarray(indices)]).T

    def diagonal(self) -> Array:
        count = min(self.shape)
        return jax.vmap(self.kernel)(self.X[:count], self.Y[:count])

    def _submatrix(self, indices: Array) -> Array:
        return self._against(self.Y[indices])(self.X[indices])

    def matmat(self, x: Array) -> Array:
        return self._product(self._against(self.Y), self.X, x)

    def rmatmat(self, y: Array) -> Array:
        return self._product(self._against(self.X, transposed=True), self.Y, y)

    def _product(self, rows_at: Callable[[Array], Array], points: Array, x: Array) -> Array:
        size = self._block_size(len(x))
        return map_blocks(lambda i: dot(rows_at(points[i]), x), len(points), size, jnp)

    def _on_host(self) -> Operator:
        return Compiled(self)

    def _has_transpose(self) -> bool:
        return True

    def _sketched(self, S: Any, scale: Array | None = None, start: Array | None = None) -> Array:
        # Each product evaluates every entry, but all the columns together do so only once.
        return self._sketched_by_columns(S, scale, start)

    def _formed(self, name: str = "A", remedy: str = "Use a sketch with fewer rows.") -> Array:
        require_dense_room(name, self, remedy)
        return map_blocks(self.rows, self.shape[0], self._block_size(self.shape[1]), jnp)


def kernel_operator(kernel: Callable[[Array, Array], Array], X: Any, Y: Any = None) -> Operator:
    """The matrix K[i, j] = kernel(X[i], Y[j]), which is never formed.

    A product evaluates all the entries, a block at a time, and a row, a column or the diagonal
    only its own. All have derivatives in the points and in whatever `kernel` closes over.

    Args:
        kernel: Maps two points to one number.
        X: n points along the first axis.
        Y: d points along the first axis. By default X.

    Examples:
        >>> K = js.kernel_operator(lambda x, y: 2 ** -jnp.abs(x - y), jnp.arange(3.0))
        >>> (K @ jnp.ones(3)).tolist()
        [1.75, 2.0, 1.75]
    """
    require_function("kernel", kernel, "Pass a function of two points.")
    X = _as_points("X", X)
    Y = X if Y is None else _as_points("Y", Y)

    def entry(x: Array, y: Array) -> Array:
        value = jnp.asarray(kernel(x, y))
        if value.size != 1:
            raise ValueError(
                f"kernel must return one number for two points of shapes {x.shape} and {y.shape}, "
                f"got {describe(value)}. Sum over the coordinates."
            )
        floating = jnp.issubdtype(value.dtype, jnp.inexact)
        return value.reshape(()).astype(working_dtype(value.dtype) if floating else float)

    points = (jax.ShapeDtypeStruct(Z.shape[1:], Z.dtype) for Z in (X, Y))
    return KernelMatrix(Closure.of(with_sums_written_out(entry), *points), X, Y)


def _as_points(name: str, value: Any) -> Array:
    points = as_argument(name, value)
    if points.ndim == 0:
        raise ValueError(f"{name} must hold points along its first axis, got a scalar.")
    return points
