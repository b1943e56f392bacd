"""The sketch operator, and the operators made from it: transposes, products and plain matrices."""

import dataclasses
import inspect
from typing import Any, ClassVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import dot, nan_unless, weigh_rows
from jaxsketch._core.arrays import Array, namespace
from jaxsketch._core.checks import MAX_ROWS, require_memory, static_int
from jaxsketch._core.dtypes import is_complex, mode_that_keeps, real_dtype, working_dtype
from jaxsketch._core.frames import warn_if_misaligned
from jaxsketch._core.inputs import as_array, as_row_values
from jaxsketch._core.pytree import pytree, static
from jaxsketch.kernels import counter
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_operand
from jaxsketch.operators.placement import program
from jaxsketch.operators.product_base import Product
from jaxsketch.operators.sparse import Sparse
from jaxsketch.sketches.chain import ChainRules
from jaxsketch.sketches.rules import RowRules


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class _Record:
    """Tells type checkers that `Sketch` and its subclasses are dataclasses."""


class Sketch(_Record):
    """A random m × n matrix that is applied without being formed.

    `S @ A`, `S.T @ Y`, `X @ S.T` and `Y @ S` take vectors, matrices, stacks of matrices, sparse
    matrices and operators, and return the operand's floating type. `S2 @ S1` is again a sketch.
    Every family is scaled so that E[SᵀS] = I. On the left of `@`, pandas objects and JAX's sparse
    matrices do not yield to a sketch: for those, write `X @ S.T` as `(S @ X.T).T`.

    A subclass is made a frozen dataclass and a pytree, with the static field `shape` first. To
    define a sketch of your own, declare its arrays as fields and write `matmat`. Mark other fields
    with `dataclasses.field(metadata={"static": True})`. The classes and fields of the built-in
    sketches are internal.

    Attributes:
        shape: `(m, n)`.

    Examples:
        >>> S = js.srht(jax.random.key(0), 32, 1000)
        >>> (S @ jnp.ones((1000, 3))).shape, (S.T @ jnp.ones(32)).shape
        ((32, 3), (1000,))
    """

    shape: tuple[int, int]

    # Makes NumPy leave `array @ sketch` to __rmatmul__.
    __array_ufunc__: ClassVar[None] = None
    # Whether a block of rows costs only its share, also with NumPy arrays for operand and leaves.
    _takes_row_blocks: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        cls.__annotations__ = {
            "shape": "tuple[int, int]",
            **inspect.get_annotations(cls),
        }
        cls.shape = static()
        pytree(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))

    def matmat(self, x: Array) -> Array:
        """S x for an array of shape (n, k) in float32 or wider. Subclasses define it."""
        raise NotImplementedError(f"{type(self).__name__} must define matmat(self, x).")

    def rmatmat(self, y: Array) -> Array:
        """Sᵀ y for an array of shape (m, k). By default JAX derives it from `matmat`."""
        x = jax.ShapeDtypeStruct((self.shape[1], y.shape[1]), y.dtype)
        return jax.vjp(self.matmat, jnp.zeros(x.shape, x.dtype))[1](y)[0]

    def apply(self, A: Any, *, scale: Any = None, start: Any = None) -> Array:
        """`S[:, start:start + len(A)] @ diag(scale) @ A`.

        Built-in families fold `scale` into the product, so that A is not copied. The results for
        the blocks of rows of a matrix add up to the sketch of the whole.

        Args:
            A: A vector, a matrix, a stack of matrices, a sparse matrix or an operator.
            scale: A real factor for each row of A.
            start: The number of A's first row among all n. It may be traced, in which case a block
                that leaves the range gives NaN. Without it A must have all n rows.

        Examples:
            >>> S, A = js.srht(jax.random.key(0), 8, 100), jnp.ones((100, 2))
            >>> parts = S.apply(A[:30], start=0) + S.apply(A[30:], start=30)
            >>> bool(jnp.allclose(parts, S @ A, atol=1e-5))
            True
        """
        self._check_single()
        warn_if_misaligned(A=A, scale=scale)
        A = self._as_operand(A, scale)
        if A.ndim == 0:
            raise ValueError("A sketch applies to a vector or a matrix, got a scalar.")
        n, rows = self.shape[1], A.shape[0 if A.ndim == 1 else -2]
        if rows > n or (start is None and rows != n):
            raise ValueError(
                f"A sketch of shape {self.shape} needs an operand with {n} rows, "
                f"got shape {A.shape}."
            )
        if not A._sizes:
            static_int("The number of rows in one operand", rows, minimum=0, maximum=MAX_ROWS)
        static_int("The number of rows in the result", self.shape[0], minimum=0, maximum=MAX_ROWS)
        if scale is not None:
            scale = as_row_values("scale", scale, rows, in_place=True)
        # Where no kernel reads it in place, an array on the device is best left there.
        apply = _apply if A.ndim <= 2 and (A._xp is np or self._reads_in_place()) else _apply_in_jax
        if start is None:
            return apply(self, A, scale, None)
        if not isinstance(start, jax.core.Tracer):
            start = static_int("start", start, minimum=0, maximum=n - rows)
            return apply(self, A, scale, counter.words(start))
        if start.ndim != 0 or not jnp.issubdtype(start.dtype, jnp.integer):
            raise TypeError(f"start must be an integer, got {start.dtype} of shape {start.shape}.")
        inside = (start >= 0) & (start <= min(n - rows, jnp.iinfo(start.dtype).max))
        return nan_unless(inside, apply(self, A, scale, counter.from_integer(start)))

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, Sketch):
            return self.apply(other)
        if self.shape[1] != other.shape[0]:
            raise ValueError(f"Sketches of shapes {self.shape} and {other.shape} do not compose.")
        return Composed((self.shape[0], other.shape[1]), self, other)

    def __rmatmul__(self, other: Any) -> Array:
        X = as_operand("The operand", other, in_place=True)
        if X.ndim == 0 or X.shape[-1] != self.shape[0]:
            raise ValueError(
                f"On the left of a sketch of shape {self.shape} the operand needs "
                f"{self.shape[0]} columns, got shape {X.shape}."
            )
        if X.ndim == 1:
            return self.T.apply(X)
        return self.T.apply((X if X.ndim == 2 else X._on_device()).T).mT

    @property
    def T(self) -> "Sketch":
        """The transpose, which costs as much to apply as the sketch."""
        return Transposed(self.shape[::-1], self)

    def todense(self, dtype: DTypeLike = float) -> Array:
        """The m × n matrix, for tests and small cases."""
        m, n = self.shape
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        size = m * n * working_dtype(dtype).itemsize
        require_memory(f"A dense {m:,} × {n:,} sketch", size, "Apply it with @ instead.")
        return self @ jnp.eye(n, dtype=dtype) if n <= m else jnp.eye(m, dtype=dtype) @ self

    def __repr__(self) -> str:
        fields = [f for f in dataclasses.fields(self) if f.metadata.get("static")]
        options = ", ".join(f"{field.name}={getattr(self, field.name)!r}" for field in fields)
        return f"{type(self).__name__}({options})"

    # What follows is for the built-in families to override. Operands are two-dimensional and in
    # float32 or wider, `scale` is real or None, and `start` is a counter or None for all n rows.

    def _rules(self) -> RowRules:
        """What is known about the rows that this kind of sketch needs."""
        return RowRules(type(self).__name__)

    def _check_single(self) -> None:
        """Raises if this is a batch of sketches, as `jax.vmap` returns it."""

    def _as_operand(self, value: Any, scale: Any) -> Operator:
        """The first argument of `apply` as an operator."""
        return as_operand("The operand", value, in_place=True)

    def _reads_in_place(self) -> bool:
        """Whether a native kernel applies it to a whole NumPy array without a copy."""
        return False

    def _apply_dense(self, x: Array, scale: Array | None, start: Array | None) -> Array:
        x = weigh_rows(x, scale)
        if start is not None:
            whole = jnp.zeros((self.shape[1], x.shape[1]), x.dtype)
            x = jax.lax.dynamic_update_slice_in_dim(whole, x, start[0].astype(jnp.int32), 0)
        return self.matmat(x)

    def _apply_sparse(self, x: Sparse, scale: Array | None, start: Array | None) -> Array:
        return Operator._sketched(x._scale_rows(scale), self, None, start)

    def _apply_product(self, x: Product, scale: Array | None, start: Array | None) -> Array:
        return x._sketched_by_columns(self, scale, start)

    def _apply_array(self, x: Array, scale: Array | None, start: Array | None) -> Array:
        """`_apply_dense`, which answers a NumPy array in kind."""
        if namespace(x) is jnp or self._takes_row_blocks:
            return self._apply_dense(x, scale, start)
        with mode_that_keeps(x.dtype):
            return np.asarray(_apply_dense_compiled(self, x, scale, start))

    def _apply_transposed(self, y: Array) -> Array:
        """`rmatmat`, which answers a NumPy array in kind."""
        if namespace(y) is jnp or self._takes_row_blocks:
            return self.rmatmat(y)
        return self.T._apply_array(y, None, None)


@jax.jit
def _apply_dense_compiled(S: Sketch, x: Array, scale: Array | None, start: Array | None) -> Array:
    return S._apply_dense(x, scale, start)


def sketch_or_keep(S: Sketch | None, A: Operator, scale: Array | None = None) -> Array:
    """S diag(scale) A, where `None` stands for the identity."""
    return weigh_rows(A._formed(), scale) if S is None else A._sketched(S, scale)


def _product(S: Sketch, A: Operator, scale: Array | None, start: Array | None) -> Array:
    if A.ndim > 2:
        return jax.vmap(lambda member: _product(S, member, scale, start))(A)
    x = A._as_matrix()._in_precision(working_dtype(A.dtype))
    y = x._sketched(S, None if scale is None else scale.astype(real_dtype(x.dtype)), start)
    y = y[:, 0] if A.ndim == 1 else y
    return y if is_complex(y.dtype) else y.astype(A.dtype, copy=False)


_apply, _apply_in_jax = program()(_product), program(on_host=False)(_product)


class Transposed(Sketch):
    """The transpose of a sketch."""

    sketch: Sketch

    def matmat(self, x: Array) -> Array:
        return self.sketch.rmatmat(x)

    def rmatmat(self, y: Array) -> Array:
        return self.sketch.matmat(y)

    @property
    def T(self) -> Sketch:
        return self.sketch

    def __repr__(self) -> str:
        return f"{self.sketch!r}.T"

    def _check_single(self) -> None:
        self.sketch._check_single()


class Composed(Sketch):
    """The product `outer @ inner`."""

    outer: Sketch
    inner: Sketch

    def matmat(self, x: Array) -> Array:
        return self.outer.matmat(self.inner.matmat(x))

    def rmatmat(self, y: Array) -> Array:
        return self.inner.rmatmat(self.outer.rmatmat(y))

    def __repr__(self) -> str:
        return f"({self.outer!r} @ {self.inner!r})"

    def _check_single(self) -> None:
        self.outer._check_single()
        self.inner._check_single()

    def _rules(self) -> RowRules:
        return ChainRules.of(self.outer._rules(), self.inner._rules(), self.inner.shape[0])

    def _apply_dense(self, x: Array, scale: Array | None, start: Array | None) -> Array:
        return self.outer.matmat(self.inner._apply_dense(x, scale, start))

    def _apply_sparse(self, x: Sparse, scale: Array | None, start: Array | None) -> Array:
        return self.outer.matmat(self.inner._apply_sparse(x, scale, start))

    def _apply_product(self, x: Product, scale: Array | None, start: Array | None) -> Array:
        return self.outer.matmat(self.inner._apply_product(x, scale, start))


class Explicit(Sketch):
    """A plain matrix that a user's family returned."""

    matrix: Array

    def matmat(self, x: Array) -> Array:
        dtype = working_dtype(x.dtype, jnp.complex64 if jnp.iscomplexobj(self.matrix) else x.dtype)
        return dot(self.matrix.astype(dtype), x.astype(dtype))

    def rmatmat(self, y: Array) -> Array:
        return Explicit(self.shape[::-1], self.matrix.T).matmat(y)


def as_sketch(name: str, value: Any) -> Sketch:
    """`value` as a sketch: itself, or a wrapper around a plain matrix."""
    if isinstance(value, Sketch):
        value._check_single()
        return value
    if callable(value):
        raise TypeError(f"{name} must be a drawn sketch, got a function. Call it: f(key, m, n).")
    if getattr(value, "ndim", 2) != 2 or (matrix := as_array(name, value)).ndim != 2:
        raise TypeError(f"{name} must be a sketch or a matrix, got shape {jnp.shape(value)}.")
    return Explicit((matrix.shape[0], matrix.shape[1]), matrix)
