"""A sparse matrix, from JAX or SciPy in any format, as an operator."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import conj, weigh_rows
from jaxsketch._core.arrays import Array
from jaxsketch._core.dtypes import with_precision_of, working_dtype
from jaxsketch._core.inputs import (
    as_values,
    is_traced,
    require_dense_room,
    require_indexable,
    to_device,
)
from jaxsketch._core.pytree import static
from jaxsketch.operators.base import Operator
from jaxsketch.operators.compiled import Compiled
from jaxsketch.operators.dense import Stored, split_products

# The terms of a column are summed in separate bins of about this many.
_BIN_TERMS = 128


class Sparse(Stored):
    """Values with their rows and columns, as in BCOO. Repeats add up, and those out of range pad.

    On the way to a `program`, the arrays may still be NumPy's.
    """

    shape: tuple[int, ...] = static()
    values: Array
    indices: Array

    _fewest_columns: ClassVar[int] = 8

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def T(self) -> "Sparse":
        return type(self)(self.shape[::-1], self.values, self.indices[:, ::-1])

    def matmat(self, x: Array) -> Array:
        rows, columns = self.indices.T
        terms = self.values[:, None] * _take(x, columns)
        return jnp.zeros((self.shape[0], x.shape[1]), x.dtype).at[rows].add(terms, mode="drop")

    def rmatmat(self, y: Array) -> Array:
        (n, d), (rows, columns) = self.shape, self.indices.astype(jnp.int32).T
        if 0 in (n, d):
            return jnp.zeros((d, y.shape[1]), y.dtype)
        # A scatter adds its terms one by one, which stalls in float32 on a long column.
        bins = max(min(n // _BIN_TERMS, len(self.values) // d), 1)
        terms = self.values[:, None] * _take(y, rows)
        sums = jnp.zeros((bins, d, y.shape[1]), y.dtype)
        return jnp.sum(sums.at[rows // -(-n // bins), columns].add(terms, mode="drop"), axis=0)

    def _with_values(self, values: Array) -> "Sparse":
        return type(self)(self.shape, values, self.indices)

    def _as_given(self) -> BCOO:
        A = self._on_device()
        return BCOO((A.values, A.indices), shape=self.shape)

    def _on_host(self) -> Operator:
        values, indices = np.asarray(self.values), np.asarray(self.indices)
        if any(indices[:, axis].max(initial=0) >= size for axis, size in enumerate(self.shape)):
            inside = (indices < self.shape).all(axis=1)
            values, indices = values[inside], indices[inside]
        return HostSparse(self.shape, values, indices)

    def _on_device(self) -> "Sparse":
        return Sparse(self.shape, to_device(self.values), to_device(self.indices))

    def _detached(self) -> Operator:
        return self._with_values(self.values.copy())

    def _in_precision(self, dtype: DTypeLike) -> Operator:
        dtype = with_precision_of(self.dtype, dtype)
        return self if dtype == self.dtype else self._with_values(self.values.astype(dtype))

    def _adjoint(self) -> Operator:
        return self._with_values(conj(self.values)).T

    def _scale_columns(self, scale: Array) -> Operator:
        return self.T._scale_rows(scale).T

    def _scale_rows(self, scale: Array | None) -> "Sparse":
        if scale is None:
            return self
        A = self._on_device()
        return A._with_values(weigh_rows(A.values[:, None], _take(scale, A.indices[:, 0]))[:, 0])

    def _without_ignored_faults(self, weights: Array) -> "Sparse":
        """With zeros for what is not finite in rows of weight zero, so that no product sees it."""
        # Concrete weights are read on the host, where float64 values keep their digits.
        on_host = isinstance(self.values, np.ndarray) and not is_traced((weights, self.indices))
        xp, A = (np, self) if on_host else (jnp, self._on_device())
        ignored = xp.asarray(weights == 0).take(xp.asarray(A.indices)[:, 0], mode="clip")
        return A._with_values(xp.where(ignored & ~xp.isfinite(A.values), 0, A.values))

    def _row_sizes(self, sizes: Array) -> Array:
        return self._with_values(abs(self.values))._multiply_vector(sizes)

    def _precise_image(self, x: Array, sizes: Array) -> Array:
        rows, columns = self.indices.T
        parts = split_products(self.values, _take(x, columns), _take(sizes, rows))
        coarse, fine = (jnp.zeros_like(sizes).at[rows].add(part, mode="drop") for part in parts)
        return coarse + fine

    def _sketched(self, S: Any, scale: Array | None = None, start: Array | None = None) -> Array:
        return S._apply_sparse(self, scale, start)

    def _formed(self, name: str = "A", remedy: str = "Use a sketch with fewer rows.") -> Array:
        require_dense_room(name, self, remedy)
        return self._as_given().todense()

    def _tile(self, indices: Array) -> Array:
        (rows, columns), width = self.indices.astype(jnp.int32).T, len(indices)
        inside = jnp.where(columns >= indices[0], columns - indices[0], width)
        zeros = jnp.zeros((self.shape[0], width), self.dtype)
        return zeros.at[rows, inside].add(self.values, mode="drop")


class HostSparse(Sparse):
    """A sparse matrix without padding, whose products are SciPy's, summed in float64."""

    @property
    def _xp(self) -> Any:
        return np

    def _on_host(self) -> Operator:
        return self

    @functools.cached_property
    def _entries(self) -> scipy.sparse.coo_array:
        values = self.values.astype(working_dtype(self.dtype, np.float64), copy=False)
        return scipy.sparse.coo_array((values, tuple(self.indices.T.copy())), self.shape)

    @functools.cached_property
    def _binned_transpose(self) -> tuple[scipy.sparse.coo_array, np.ndarray]:
        """Aᵀ with each long row dealt into several, and the first of those for each."""
        (n, d), entries = self.shape, self._entries
        bins = np.bincount(entries.col, minlength=d) // _BIN_TERMS + 1
        firsts = np.cumsum(bins) - bins
        places = firsts[entries.col] + (entries.row * (bins / max(n, 1))[entries.col]).astype(int)
        binned = entries.data, (places.astype(np.int32), entries.row)
        return scipy.sparse.coo_array(binned, (bins.sum(), n)), firsts

    def matmat(self, x: Array) -> Array:
        return (self._entries @ x).reshape(self.shape[0], x.shape[1]).astype(x.dtype, copy=False)

    def rmatmat(self, y: Array) -> Array:
        binned, firsts = self._binned_transpose
        sums = (binned @ y).reshape(binned.shape[0], y.shape[1])
        return np.add.reduceat(sums, firsts).astype(y.dtype, copy=False)

    def _scale_rows(self, scale: Array | None) -> Sparse:
        if scale is None:
            return self
        return self._with_values(weigh_rows(self.values[:, None], scale[self.indices[:, 0]])[:, 0])

    def _precise_image(self, x: Array, sizes: Array) -> Array:
        return self._multiply_vector(x)

    def _sketched(self, S: Any, scale: Array | None = None, start: Array | None = None) -> Array:
        if S._takes_row_blocks:
            return super()._sketched(S, scale, start)
        return Compiled(Sparse(self.shape, self.values, self.indices))._sketched(S, scale, start)

    def _formed(self, name: str = "A", remedy: str = "Use a sketch with fewer rows.") -> Array:
        require_dense_room(name, self, remedy)
        return self._entries.astype(self.dtype, copy=False).toarray()

    @functools.cached_property
    def _by_columns(self) -> scipy.sparse.csc_array:
        return self._entries.tocsc().astype(self.dtype, copy=False)

    def _tile(self, indices: Array) -> Array:
        return self._by_columns[:, indices].toarray()


class UncheckedSparse(Sparse):
    """A BCOO matrix's own arrays, whose indices may be negative and whose padding is arbitrary.

    It spares a copy of them all, but only a kernel that follows BCOO's rules may read it.
    """

    def _on_host(self) -> None:  # type: ignore[override]
        return None


def as_unchecked_sparse(value: Any) -> UncheckedSparse | None:
    """`value` without a copy, if it is a BCOO matrix with the usual layout and types."""
    if not (isinstance(value, BCOO) and value.ndim == value.n_sparse == 2):
        return None
    if value.indices.dtype != np.int32 or np.dtype(value.dtype).char not in "fdFD":
        return None
    require_indexable("The operand", value)
    return UncheckedSparse(value.shape, value.data, value.indices)


def _take(x: Array, indices: Array) -> Array:
    return x.at[indices].get(mode="fill", fill_value=0)


def as_sparse(name: str, value: Any) -> Sparse:
    """A two-dimensional JAX or SciPy sparse matrix, with the entries of its own dense form."""
    require_indexable(name, value)
    if scipy.sparse.issparse(value):
        entries = value.tocoo(copy=_has_own_sums(value.dtype))
        if _has_own_sums(value.dtype) and not getattr(value, "has_canonical_format", False):
            entries.sum_duplicates()
        indices = np.stack([entries.row, entries.col], axis=1).astype(np.int32, copy=False)
        return Sparse(value.shape, as_values(name, entries.data), indices)
    if isinstance(value, BCSR):
        value = value.to_bcoo()
    if value.n_batch or value.n_dense:
        value = value.update_layout(n_batch=0, n_dense=0)
    values, indices = _plain_entries(value.data, value.indices, value.shape)
    return Sparse(value.shape, as_values(name, values), indices)


def _has_own_sums(dtype: np.dtype) -> bool:
    """Whether repeats add up otherwise than floats would: by "or", or by wrapping around."""
    return dtype.kind in "biu" and dtype.itemsize < 8


@functools.partial(jax.jit, static_argnums=2)
def _plain_entries(values: Array, indices: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """BCOO's entries with no negative index. Padding is zero, and just past the end."""
    sizes = np.array([shape], np.int32)
    if indices.dtype.itemsize >= 4:  # Narrowing must not wrap an index into range.
        indices = indices.clip(-(2**31) if indices.dtype.kind == "i" else 0, 2**31 - 1)
    indices = indices.astype(np.int32)
    indices = jnp.where(indices < 0, indices + sizes, indices)
    inside = ((indices >= 0) & (indices < sizes)).all(axis=1)
    values = jnp.where(inside, values, jnp.zeros_like(values))
    indices = jnp.where(inside[:, None], indices, sizes)
    if not (_has_own_sums(values.dtype) and len(values)):
        return values, indices
    sums = BCOO((values.astype(np.int32), indices), shape=shape).sum_duplicates(nse=len(values))
    return sums.data.astype(values.dtype), sums.indices
