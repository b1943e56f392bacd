"""The operator interface: what solvers may ask of a matrix, with defaults built from products."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import (
    abs2,
    adjoint,
    conj,
    dot,
    largest,
    norm,
    rescale,
    scale_rows,
    squared_norms,
    weigh_rows,
)
from jaxsketch._core.arrays import Array, namespace
from jaxsketch._core.checks import describe, require_memory
from jaxsketch._core.dtypes import is_complex, real_dtype, with_precision_of, working_dtype
from jaxsketch._core.inputs import as_array, require_dense_room
from jaxsketch._core.pytree import pytree, static
from jaxsketch.kernels import counter
from jaxsketch.kernels.control import map_blocks
from jaxsketch.kernels.long_sums import adjoint_product
from jaxsketch.kernels.sharding import vary_alike

# Columns are formed in tiles of about this many entries.
TILE_ENTRIES = 2**21


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Operator:
    """An n × d matrix that is known by its products. It is a pytree.

    `operator`, `jacobian_operator`, `hessian_operator` and `kernel_operator` make one, and
    `Kronecker` and `KhatriRao` are two more. Sketches and solvers take an operator wherever they
    take a matrix, and form only a few of its columns at a time. `A @ x`, `y @ A` and `A.T @ y` take
    vectors and matrices.

    A subclass is made a frozen dataclass and a pytree, with the static field `shape` first unless
    it defines that as a property. Declare its arrays as fields and write `matmat`. Mark other
    fields with `dataclasses.field(metadata={"static": True})`. Override `rmatmat`, `rows`,
    `columns` or `diagonal` where you know a cheaper way than products.

    Attributes:
        shape: `(n, d)`.

    Examples:
        >>> class Diagonal(js.Operator):
        ...     values: jax.Array
        ...
        ...     def matmat(self, x):
        ...         return self.values[:, None] * x
        >>> A = Diagonal((2, 2), jnp.array([2.0, 4.0]))
        >>> js.lstsq(jax.random.key(0), A, jnp.ones(2)).x.tolist()
        [0.5, 0.25]
    """

    shape: tuple[int, ...]

    # Makes NumPy leave `array @ operator` to __rmatmul__.
    __array_ufunc__: ClassVar[None] = None
    # Whether every entry is in memory, so that a dense copy or a Gram matrix is affordable.
    _is_dense: ClassVar[bool] = False
    # The row count of each factor, if it is a Kronecker or Khatri-Rao product.
    _sizes: ClassVar[tuple[int, ...]] = ()
    # A tile has at least this many columns, because some sketches are generated anew for each.
    _fewest_columns: ClassVar[int] = 1

    def __init_subclass__(cls) -> None:
        fields = inspect.get_annotations(cls)
        is_abstract = not fields and cls.matmat is Operator.matmat
        if is_abstract or hasattr(cls, "tree_flatten"):
            return
        if "__init__" in vars(cls):
            raise TypeError(
                f"{cls.__name__} must not define __init__, because an Operator is a dataclass. "
                "Declare its arrays as fields, and compute them in a function or a classmethod."
            )
        if not hasattr(cls, "shape"):
            fields = {"shape": "tuple[int, int]", **fields}
        for name in {"shape", "dtype"} & fields.keys() - vars(cls).keys():
            setattr(cls, name, static())
        cls.__annotations__ = fields
        pytree(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """The type of its entries: by default the widest among its floating arrays."""
        dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(self)]
        floating = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
        return working_dtype(*floating or [jnp.result_type(float)])

    @property
    def ndim(self) -> int:
        """The length of `shape`."""
        return len(self.shape)

    def matmat(self, x: Array) -> Array:
        """A x, for an array of shape (d, k) and the operator's dtype. Subclasses define it."""
        raise NotImplementedError(f"{type(self).__name__} must define matmat(self, x).")

    def rmatmat(self, y: Array) -> Array:
        """Aᵀ y without conjugation, for shape (n, k). By default JAX derives it from `matmat`."""
        zeros = vary_alike(jnp.zeros((self.shape[1], y.shape[1]), y.dtype), y)
        try:
            return jax.vjp(self._multiply, zeros)[1](y)[0]
        except (NotImplementedError, ValueError) as error:
            raise self._lacks_transpose() from error

    def columns(self, indices: Array) -> Array:
        """The columns at a vector of k indices, in shape (n, k)."""
        return self._multiply(self._unit_vectors(indices, self.shape[1]))

    def rows(self, indices: Array) -> Array:
        """The rows at a vector of k indices, in shape (k, d)."""
        return self._multiply_transposed(self._unit_vectors(indices, self.shape[0])).T

    def diagonal(self) -> Array:
        """The entries A[i, i]. By default each costs one product."""
        xp = self._xp

        def entries(indices: Array) -> Array:
            return self.columns(indices)[indices, xp.arange(len(indices))]

        return map_blocks(entries, min(self.shape), self._tile_width(), xp)

    @property
    def T(self) -> "Operator":
        """The transpose, without conjugation."""
        return Transposed(self, False)

    def todense(self) -> Array:
        """The matrix as an array, if that fits in memory."""
        return self._formed("the operator", "Apply it with @ instead.")

    def __matmul__(self, other: Any) -> Array:
        if getattr(other, "__array_ufunc__", True) is None and not hasattr(other, "dtype"):
            return NotImplemented  # A sketch, which has its own __rmatmul__.
        x = as_array("The operand", other)
        return self._apply(x, self.shape[1], transposed=False)

    def __rmatmul__(self, other: Any) -> Array:
        return self._apply(as_array("The operand", other).T, self.shape[0], transposed=True).T

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, dtype={self.dtype})"

    def _apply(self, x: Array, rows: int, *, transposed: bool) -> Array:
        if x.ndim not in (1, 2) or len(x) != rows:
            raise ValueError(
                f"An operator of shape {self.shape} needs a vector or matrix with {rows} entries "
                f"along the shared axis, got {x.shape[:1] or 'a scalar'} in {x.ndim} axes."
            )
        A = self._as_matrix()._in_precision(working_dtype(self.dtype, x.dtype))
        y = (A._multiply_transposed if transposed else A._multiply)(
            x if x.ndim == 2 else x[:, None]
        )
        return y if x.ndim == 2 else y[:, 0]

    # What follows is what solvers call, and the built-in kinds override. Operands are matrices
    # that may be complex where A is real, and `scale` and `weights` are real or None for ones.

    @property
    def _xp(self) -> Any:
        """The array library that it computes with."""
        return jnp

    def _as_matrix(self) -> "Operator":
        """The operator with two axes, if it stands for a vector."""
        return self

    def _as_given(self) -> Any:
        """The form in which a family of the user's expects this matrix."""
        return self

    def _outline(self) -> Any:
        """`_as_given` for a family that does not read it. Its arrays may be abstract."""
        return self._as_given()

    def _on_host(self) -> "Operator | None":
        """The same matrix with NumPy's products, or `None` if it has only JAX's."""
        return None

    def _on_device(self) -> "Operator":
        """The same matrix with JAX's products."""
        return self

    def _detached(self) -> "Operator":
        """The same matrix, which later changes to the user's arrays cannot reach."""
        return self

    def _working_dtype(self, dtype: DTypeLike) -> np.dtype:
        """`dtype`, with no more or fewer digits than its products can have."""
        return with_precision_of(dtype, self.dtype)

    def _in_precision(self, dtype: DTypeLike) -> "Operator":
        """The same matrix, computing with the digits of `dtype` if it can. Real stays real."""
        return self

    def _adjoint(self) -> "Operator":
        """The conjugate transpose."""
        return Transposed(self, True) if is_complex(self.dtype) else self.T

    def _scale_columns(self, scale: Array) -> "Operator":
        """A diag(scale)."""
        return ScaledColumns(self, scale)

    def _scale_rows(self, scale: Array) -> "Operator":
        """diag(scale) A."""
        return self.T._scale_columns(scale).T

    def _multiply(self, x: Array) -> Array:
        """A x."""
        return self._in_own_type(self.matmat, x, self.shape[0])

    def _multiply_vector(self, x: Array) -> Array:
        """A x for one vector, as a check needs it now and then."""
        return self._multiply(x[:, None])[:, 0]

    def _multiply_transposed(self, y: Array) -> Array:
        """Aᵀ y."""
        return self._in_own_type(self.rmatmat, y, self.shape[1])

    def _left_multiply(self, Y: Array) -> Array:
        """Y A, for many rows in Y: as fast as can be, with no care for long sums."""
        return self._multiply_transposed(Y.T).T

    def _multiply_adjoint(self, y: Array) -> Array:
        """Aᴴ y."""
        return conj(self._multiply_transposed(conj(y)))

    def _normal_residual(self, X: Array, B: Array | None, weights: Array | None) -> Array:
        """`_plain_normal_residual` in as few reads of A as can be, and without derivatives."""
        return self._plain_normal_residual(X, B, weights)

    def _plain_normal_residual(self, X: Array, B: Array | None, weights: Array | None) -> Array:
        """AᴴW(B - AX), and the weighted sum of squares of each column of B - AX.

        `None` stands for B = 0.
        """
        image = self._multiply(X)
        residuals = -image if B is None else B - image
        weigh = scale_rows if B is None else weigh_rows  # Without B, JAX must see a linear map.
        weighted, squares = weigh(residuals, weights), weigh(abs2(residuals), weights)
        ones = namespace(squares).ones((len(squares), 1), squares.dtype)
        return self._multiply_adjoint(weighted), adjoint_product(squares, ones)[:, 0]

    def _gram(self, scale: Array | None, *, every: int = 1, single: bool = False) -> Array:
        """The Gram matrix of diag(scale) A. The options allow what `kernels.normal.gram` does."""
        weights = None if scale is None else scale**2 / every
        return self._map_columns(lambda tile: self._multiply_adjoint(scale_rows(tile, weights)))

    def _gram_in_basis(self, W: Array) -> Array:
        """The Gram matrix of A W, with derivatives."""

        def block(indices: Array) -> Array:
            return self._multiply_adjoint(self._multiply(W[:, indices])).T

        return dot(adjoint(W), map_blocks(block, W.shape[1], self._tile_width(), self._xp).T)

    def _squared_row_norms(self, W: Array) -> Array:
        """Those of A W, which is formed a few columns at a time."""
        xp, width = self._xp, min(self._tile_width(), W.shape[1])
        W = xp.pad(W, ((0, 0), (0, -W.shape[1] % width)))
        blocks = W.reshape(len(W), -1, width).transpose(1, 0, 2)

        def add(total: Array, block: Array) -> Array:
            return total + squared_norms(self._multiply(block), 1)

        zeros = xp.zeros(self.shape[0], real_dtype(W.dtype))
        if xp is np:
            return functools.reduce(add, blocks, zeros)
        step = jax.checkpoint(lambda total, block: (add(total, block), None))
        return jax.lax.scan(step, vary_alike(zeros, self, W), blocks)[0]

    def _row_sizes(self, sizes: Array) -> Array:
        """|A| sizes for a positive vector, or an estimate."""
        return self._estimated_row_sizes(sizes)

    def _estimated_row_sizes(self, sizes: Array) -> Array:
        """The order of magnitude of `_row_sizes`, from two products."""
        probes = rescale(generic_vectors(len(sizes), 2, sizes.dtype, self._xp), sizes[:, None])
        return abs(self._multiply(probes)).sum(axis=1)

    def _is_null(self, x: Array, sizes: Array, tolerance: Array, weights: Array | None) -> Array:
        """Whether the vector A x is at most `tolerance` times what |A| sizes is."""
        roots = None if weights is None else self._xp.sqrt(weights)
        image = weigh_rows(self._multiply(x[:, None]), roots)
        bound = weigh_rows(self._row_sizes(sizes)[:, None], roots)
        return (norm(image, None) <= tolerance * norm(bound, None)) & (
            largest(image, None) < np.inf
        )

    def _precise_image(self, x: Array, sizes: Array) -> Array | None:
        """A x to well beyond float32's digits, if it can be had. `sizes` is |A| |x|."""
        return None

    def _sketched(self, S: Any, scale: Array | None = None, start: Array | None = None) -> Array:
        """S[:, start:start + n] diag(scale) A, by whichever of its sides takes fewer products."""
        m, d = S.shape[0], self.shape[1]
        if 2 * m > d or 0 in self.shape or start is not None or not self._has_transpose():
            return self._sketched_by_columns(S, scale, start)

        def rows(indices: Array) -> Array:
            picked = S._apply_transposed(self._unit_vectors(indices, m))
            return self._multiply_transposed(scale_rows(picked, scale)).T

        return map_blocks(rows, m, self._tile_width(), self._xp)

    def _sketched_by_columns(self, S: Any, scale: Array | None, start: Array | None) -> Array:
        n, d = self.shape
        if n == 0 or d == 0:
            return self._xp.zeros((S.shape[0], d), self.dtype)
        width = self._tile_width()
        remedy = "Use js.sparse_sign for a sparse matrix, and js.tensor_srht for a product."
        require_memory(
            f"Forming {width} columns of the operand", n * width * self.dtype.itemsize, remedy
        )
        return self._map_columns(lambda tile: S._apply_array(tile, scale, start))

    def _without_ignored_faults(self, weights: Array) -> "Operator":
        """A form whose products are finite if only rows of weight zero are not."""
        return self

    def _reduced(self, B: Array) -> "tuple[Operator, Array] | None":
        """A smaller matrix and right-hand sides with the same loss at every x, if there are any."""
        return None

    def _kronecker_factors(self) -> tuple[Array, ...]:
        """The matrices that it is the Kronecker product of, if it is known to be one."""
        return ()

    def _formed(self, name: str = "A", remedy: str = "Use a sketch with fewer rows.") -> Array:
        """The matrix as an array, if that fits in memory. If not, the error ends in `remedy`."""
        require_dense_room(name, self, remedy)
        n, d = self.shape
        if 2 * n < d and self._has_transpose():
            return map_blocks(self.rows, n, self._tile_width(), self._xp)
        return self._map_columns(lambda tile: tile)

    @property
    def _has_cheap_entries(self) -> bool:
        """Whether a small block costs only its own entries."""
        return self._is_dense

    def _submatrix(self, indices: Array) -> Array:
        """The entries in both these rows and these columns."""
        return self.rows(indices)[:, indices]

    def _tile(self, indices: Array) -> Array:
        """`columns` for consecutive indices, where those of a repeated last one do not matter."""
        return self.columns(indices)

    def _tile_width(self) -> int:
        return max(
            min(max(TILE_ENTRIES // max(*self.shape, 1), self._fewest_columns), self.shape[1]), 1
        )

    def _map_columns(self, function: Callable[[Array], Array]) -> Array:
        """`function(A)`, for a function that acts on each column alone."""

        def block(indices: Array) -> Array:
            return function(self._tile(indices)).T

        return map_blocks(block, self.shape[1], self._tile_width(), self._xp).T

    def _unit_vectors(self, indices: Array, length: int) -> Array:
        """The columns of the identity at some indices. Negative ones count from the end."""
        positions = self._xp.arange(length, dtype=np.int32)
        return (positions[:, None] == positions[self._xp.asarray(indices)][None]).astype(self.dtype)

    def _in_own_type(self, product: Callable[[Array], Array], x: Array, rows: int) -> Array:
        """`product(x)`, where that takes only the operator's dtype and should give `rows` rows."""
        xp, k = namespace(x), x.shape[1]
        if is_complex(x.dtype) and not is_complex(self.dtype):
            parts = self._in_own_type(product, xp.concatenate([x.real, x.imag], axis=1), rows)
            parts = parts.astype(working_dtype(parts.dtype, np.complex64))
            return parts[:, :k] + 1j * parts[:, k:]
        y = product(x if x.dtype == self.dtype else x.astype(self.dtype))
        if getattr(y, "shape", None) != (rows, k) or is_complex(y.dtype) != is_complex(self.dtype):
            raise ValueError(
                f"{self!r} must give a product of shape {(rows, k)} and its own dtype for {k} "
                f"columns, got {describe(y)}."
            )
        return y

    def _has_transpose(self) -> bool:
        try:
            y = jax.ShapeDtypeStruct((self.shape[0], 1), self.dtype)
            jax.eval_shape(self._multiply_transposed, y)
        except MissingTranspose:
            return False
        return True

    def _lacks_transpose(self) -> "MissingTranspose":
        return MissingTranspose(
            f"This needs the transpose of {self!r}, and JAX cannot derive it. Pass transpose= to "
            "js.operator, define rmatmat in a subclass, or give a SciPy operator its rmatvec."
        )


class MissingTranspose(TypeError):
    """An operator was asked for a product with a transpose that it does not have."""


def generic_vectors(length: int, count: int, dtype: DTypeLike, xp: Any) -> Array:
    """Fixed real columns with entries in [-1, 1], which follow no pattern that data would."""
    bits = counter.mix(xp.arange(length * count, dtype=np.uint32) + 1)
    return ((bits ^ bits >> 13).astype(dtype) * 2.0**-31 - 1).reshape(length, count)


class Wrapper(Operator):
    """An operator made from another, which computes where and as precisely as that one does."""

    inner: Operator

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.inner.shape

    @property
    def dtype(self) -> np.dtype:
        return self.inner.dtype

    @property
    def _xp(self) -> Any:
        return self.inner._xp

    def _around(self, inner: Operator | None) -> Any:
        return None if inner is None else dataclasses.replace(self, inner=inner)

    def _on_host(self) -> Operator | None:
        return self._around(self.inner._on_host())

    def _on_device(self) -> Operator:
        return self._around(self.inner._on_device())

    def _in_precision(self, dtype: DTypeLike) -> Operator:
        return self._around(self.inner._in_precision(dtype))

    def _working_dtype(self, dtype: DTypeLike) -> np.dtype:
        return self.inner._working_dtype(dtype)


class Transposed(Wrapper):
    """The transpose of an operator, or its conjugate transpose."""

    conjugate: bool = static()

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.inner.shape[::-1]

    @property
    def T(self) -> Operator:
        return super().T if self.conjugate else self.inner

    def _conj(self, x: Array) -> Array:
        return conj(x) if self.conjugate else x

    def matmat(self, x: Array) -> Array:
        return self._conj(self.inner._multiply_transposed(self._conj(x)))

    def rmatmat(self, y: Array) -> Array:
        return self._conj(self.inner._multiply(self._conj(y)))

    def columns(self, indices: Array) -> Array:
        return self._conj(self.inner.rows(indices)).T

    def rows(self, indices: Array) -> Array:
        return self._conj(self.inner.columns(indices)).T

    def diagonal(self) -> Array:
        return self._conj(self.inner.diagonal())

    def _adjoint(self) -> Operator:
        return self.inner if self.conjugate else super()._adjoint()

    def _has_transpose(self) -> bool:
        return True


class ScaledColumns(Wrapper):
    """An operator times a real diagonal matrix, which keeps the operator's own fast paths."""

    scale: Array

    @property
    def _is_dense(self) -> bool:  # type: ignore[override]
        return self.inner._is_dense

    def matmat(self, x: Array) -> Array:
        return self.inner._multiply(scale_rows(x, self.scale))

    def rmatmat(self, y: Array) -> Array:
        return scale_rows(self.inner._multiply_transposed(y), self.scale)

    def columns(self, indices: Array) -> Array:
        return rescale(self.inner.columns(indices), self.scale[self._xp.asarray(indices)])

    def rows(self, indices: Array) -> Array:
        return rescale(self.inner.rows(indices), self.scale)

    def diagonal(self) -> Array:
        return rescale(self.inner.diagonal(), self.scale[: min(self.shape)])

    def _normal_residual(self, X: Array, B: Array | None, weights: Array | None) -> Array:
        sums, squares = self.inner._normal_residual(scale_rows(X, self.scale), B, weights)
        return scale_rows(sums, self.scale), squares

    def _gram(self, scale: Array | None, **options: Any) -> Array:
        return scale_rows(rescale(self.inner._gram(scale, **options), self.scale), self.scale)

    def _has_transpose(self) -> bool:
        return self.inner._has_transpose()

    def _is_null(self, x: Array, sizes: Array, tolerance: Array, weights: Array | None) -> Array:
        return self.inner._is_null(rescale(x, self.scale), sizes * self.scale, tolerance, weights)

    def _sketched(self, S: Any, scale: Array | None = None, start: Array | None = None) -> Array:
        return rescale(self.inner._sketched(S, scale, start), self.scale)
