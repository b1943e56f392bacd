"""A matrix in host memory, which is read where it lies and compiles nothing."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import conj, weigh_rows
from jaxsketch._core.arrays import Array
from jaxsketch._core.dtypes import floating_dtype, is_complex, with_precision_of, working_dtype
from jaxsketch._core.inputs import to_device
from jaxsketch._core.pytree import static
from jaxsketch.operators.base import Operator, ScaledColumns, Transposed
from jaxsketch.operators.dense import Dense, Stored

# A block that is converted, or that NumPy makes temporaries of, has about this many entries.
_BLOCK_ENTRIES = 2**19
# With more vectors than this, BLAS is faster than the kernel whose sums are compensated.
_FEW_VECTORS = 4


class Host(Stored):
    """A NumPy array of any layout and numeric type, seen as a matrix of type `dtype`.

    The kernels read an array of that type in place. Any other is converted a block of rows at a
    time. `source` may also be anything else that has a shape and gives such blocks when sliced.
    """

    source: Any
    dtype: np.dtype = static()

    _is_dense: ClassVar[bool] = True
    _fewest_columns: ClassVar[int] = 8

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.source.shape

    @property
    def _xp(self) -> Any:
        return np

    @property
    def T(self) -> Operator:
        if isinstance(self.source, np.ndarray):
            return Host(self.source.T, self.dtype)
        return Transposed(self, False)

    def _blocks(self, *, whole: bool = False, rows: int = 1) -> Iterator[tuple[slice, Dense]]:
        """Ranges of at least `rows` rows; with `whole`, only one if nothing needs converting."""
        n, d = self.shape
        in_place = whole and isinstance(self.source, np.ndarray) and self.source.dtype == self.dtype
        size = max(n if in_place else _BLOCK_ENTRIES // max(d, 1), rows)
        for first in range(0, max(n, 1), size):
            part = slice(first, first + size)
            yield part, Dense(np.asarray(self.source[part], self.dtype))

    def _join(self, function: Callable[[Dense], Array], **options: Any) -> Array:
        parts = [function(block) for _, block in self._blocks(**options)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _sum(self, term: Callable[..., Any], *others: Array | None, **options: Any) -> Any:
        """The sum of `term(first, block, *others)` over the blocks, with `others` cut alike."""
        terms = (
            term(part.start, block, *(None if x is None else x[part] for x in others))
            for part, block in self._blocks(**options)
        )
        first = total = next(terms)
        for more in terms:
            total = jax.tree.map(_add_in_float64, total, more)
        return (
            first if total is first else jax.tree.map(lambda x, y: x.astype(y.dtype), total, first)
        )

    def _is_wide(self) -> bool:
        """Whether it is better read in blocks of columns, as the rows of its transpose."""
        return self.shape[0] < self.shape[1] and isinstance(self.source, np.ndarray)

    def matmat(self, x: Array) -> Array:
        if self._is_wide():
            return self.T._multiply_transposed(x)
        return self._join(lambda block: block.matmat(x), whole=self._suits_blas())

    def rmatmat(self, y: Array) -> Array:
        if y.shape[1] > _FEW_VECTORS or self._is_wide():
            return self._left_multiply(y.T).T
        return self._sum(lambda _, block, y: block.rmatmat(y), y, whole=True)

    def _left_multiply(self, Y: Array) -> Array:
        if self._is_wide():
            return self.T._multiply(Y.T).T
        # In float32 the blocks also keep BLAS from summing over too many rows.
        whole = self._suits_blas() and np.finfo(self.dtype).bits == 64
        return self._sum(lambda _, block, y: y.T @ block.array, Y.T, whole=whole)

    def _suits_blas(self) -> bool:
        return isinstance(self.source, np.ndarray) and self.source.flags.forc

    def columns(self, indices: Array) -> Array:
        return self._join(lambda block: block.columns(indices), whole=True)

    def _as_matrix(self) -> Operator:
        return Host(self.source[:, None], self.dtype) if self.ndim == 1 else self

    def _as_given(self) -> Array:
        if isinstance(self.source, jax.Array):  # A result that holds it went through `jit`.
            return self.source
        return to_device(self._formed())

    def _outline(self) -> Any:
        return jax.ShapeDtypeStruct(self.shape, jax.dtypes.canonicalize_dtype(self.dtype))

    def _on_host(self) -> Operator:
        return as_host(np.asarray(self.source)) if isinstance(self.source, jax.Array) else self

    def _on_device(self) -> Operator:
        return Dense(self._as_given())

    def _detached(self) -> Operator:
        return Host(np.array(self._formed()), self.dtype)

    def _in_precision(self, dtype: DTypeLike) -> Operator:
        dtype = with_precision_of(self.dtype, dtype)
        return self if dtype == self.dtype else Host(self.source, dtype)

    def _adjoint(self) -> Operator:
        return _Conjugated(self.source.T, self.dtype) if is_complex(self.dtype) else self.T

    def _scale_columns(self, scale: Array) -> Operator:
        return ScaledColumns(self, scale)

    def _scale_rows(self, scale: Array) -> Operator:
        return Host(weigh_rows(self._formed(), np.asarray(scale)), self.dtype)

    def _normal_residual(self, X: Array, B: Array | None, weights: Array | None) -> Array:
        return self._sum(lambda _, A, *rest: A._normal_residual(X, *rest), B, weights, whole=True)

    def _gram(self, scale: Array | None, **options: Any) -> Array:
        rows = 8 * self.shape[1]  # So that a block outweighs its own Gram matrix.
        return self._sum(
            lambda _, A, scale: A._gram(scale, **options), scale, whole=True, rows=rows
        )

    def _gram_in_basis(self, W: Array) -> Array:
        return self._sum(lambda _, block: block._gram_in_basis(W))

    def _squared_row_norms(self, W: Array) -> Array:
        return self._join(lambda block: block._squared_row_norms(W))

    def _row_sizes(self, sizes: Array) -> Array:
        return self._join(lambda block: block._row_sizes(sizes))

    def _precise_image(self, x: Array, sizes: Array) -> Array:
        return self._join(lambda block: block.array.astype(np.float64) @ x).astype(self.dtype)

    def _sketched(self, S: Any, scale: Array | None = None, start: Array | None = None) -> Array:
        if not S._takes_row_blocks or 0 in self.shape:
            return self._sketched_by_columns(S, scale, start)
        origin = 0 if start is None else int(start.view("<u8")[0])

        def term(first: int, block: Dense, scale: Array | None) -> Array:
            return S._apply_array(block.array, scale, np.array([origin + first], "<u8").view("<u4"))

        rows = 1 << (2 * S.shape[0]).bit_length()  # Each block also costs a pass over the result.
        return self._sum(term, scale, whole=S._reads_in_place(), rows=max(rows, 1024))

    def _formed(self, name: str = "A", remedy: str = "") -> Array:
        return np.asarray(self.source[...], self.dtype)


class _Conjugated(Host):
    """The complex conjugate of a host matrix."""

    def _blocks(self, *, whole: bool = False, rows: int = 1) -> Iterator[tuple[slice, Dense]]:
        return ((part, Dense(conj(block.array))) for part, block in super()._blocks(rows=rows))

    def _in_precision(self, dtype: DTypeLike) -> Operator:
        return _Conjugated(self.source, with_precision_of(self.dtype, dtype))

    def _formed(self, name: str = "A", remedy: str = "") -> Array:
        return conj(super()._formed())

    @property
    def T(self) -> Operator:
        return _Conjugated(self.source.T, self.dtype)

    def _adjoint(self) -> Operator:
        return Host(self.source.T, self.dtype)


def _add_in_float64(total: Array, term: Array) -> Array:
    return np.add(total, term, dtype=working_dtype(term.dtype, np.float64))


def as_host(array: np.ndarray) -> Host:
    """A numeric array as an operator. Integers are read as float64."""
    return Host(array, floating_dtype(array.dtype))
