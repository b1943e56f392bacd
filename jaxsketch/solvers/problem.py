"""A least-squares problem, checked and brought to one form."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core.arithmetic import rescale, safe_sqrt
from jaxsketch._core.checks import describe
from jaxsketch._core.dtypes import real_dtype, working_dtype
from jaxsketch._core.pytree import pytree
from jaxsketch._operands import (
    Operand,
    Product,
    as_array,
    as_nonempty_matrix,
    as_row_values,
    multiply,
)
from jaxsketch.kernels.long_sums import adjoint_product
from jaxsketch.sketches.base import Sketch, sketch_or_keep
from jaxsketch.solvers.compression import compress


@pytree
@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimise Σ weights[i] |A x - b|[i]² + ridge ‖x‖².

    Attributes:
        A: Shape (n, d), in the type it came in, so that it is not copied.
        b: Shape (n,) or (n, r), in the working type.
        weights: Shape (n,), or `None` for ones.
        ridge: A scalar, or `None` for zero.
    """

    A: Operand
    b: Array
    weights: Array | None
    ridge: Array | None

    @property
    def dtype(self) -> np.dtype:
        """The type to compute in, and that of the solution."""
        return self.b.dtype

    @property
    def vector(self) -> bool:
        """Whether there is one right-hand side, given as a vector."""
        return self.b.ndim == 1

    @property
    def B(self) -> Array:
        """The right-hand sides as a matrix."""
        return self.b[:, None] if self.b.ndim == 1 else self.b

    @property
    def matrix(self) -> Operand:
        """A in the working precision. A real A stays real."""
        is_complex = jnp.issubdtype(self.A.dtype, jnp.complexfloating)
        return self.A.astype(self.dtype if is_complex else real_dtype(self.dtype))

    @property
    def row_scale(self) -> Array | None:
        """The square roots of the weights."""
        return None if self.weights is None else safe_sqrt(self.weights)

    def has_negative_weight(self) -> Array:
        """Whether a weight or the ridge is negative."""
        values = [value for value in (self.weights, self.ridge) if value is not None]
        return jnp.any(jnp.array([jnp.any(value < 0) for value in values], bool))

    def sketched(self, S: Sketch | None) -> tuple[Array, Array]:
        """S A and S B with the weights folded in, in one dtype. `None` stands for the identity."""
        X, Y = (sketch_or_keep(S, operand, self.row_scale) for operand in (self.matrix, self.B))
        dtype = working_dtype(X.dtype, Y.dtype)
        return X.astype(dtype), Y.astype(dtype)

    def _weighted(self, rows: Array) -> Array:
        roots = self.row_scale
        return rows if roots is None else rescale(rows, roots[:, None])

    def formed(self) -> "Problem":
        """The same problem with b as an array."""
        return self

    def compressed(self) -> "Problem":
        """A problem with the same loss at every x, whose residuals fit in memory."""
        return self

    def residuals(self, x: Array) -> Array:
        """The weighted A x - B, for x of shape (d, r)."""
        image = multiply(self.A.astype(x.dtype), x)
        return self._weighted(image - self.B.astype(x.dtype))

    def correlations(self, residuals: Array) -> Array:
        """The adjoint of the weighted A, times a matrix of shape (n, r)."""
        return adjoint_product(self.A.astype(residuals.dtype), self._weighted(residuals))


@pytree
@dataclasses.dataclass(frozen=True)
class LazyProblem(Problem):
    """A and b are products with factors of the same heights, and there are no weights."""

    A: Product
    b: Product  # type: ignore[assignment]

    @property
    def B(self) -> Product:  # type: ignore[override]
        return self.b._as_matrix()

    def formed(self) -> Problem:
        return Problem(self.A, self.b.todense(), None, self.ridge)

    def compressed(self) -> Problem:
        A, B = compress(self.A._as_matrix().astype(self.dtype), self.B)
        return Problem(A, B, None, self.ridge)


def make_problem(
    A: Any, b: Any, weights: Any = None, ridge: Any = 0.0, *, products: bool = False
) -> Problem:
    """Checks and converts the arguments that all least-squares solvers share.

    With `products`, the result is a `LazyProblem` if A and b are products that allow it.
    """
    A = as_nonempty_matrix("A", A)
    alike = isinstance(A, Product) and isinstance(b, Product) and A._sizes == b._sizes
    lazy = products and alike and weights is None
    if not lazy:
        b = as_array("b", b)
    n = A.shape[0]
    if b.ndim not in (1, 2) or b.shape[0] != n:
        raise ValueError(
            f"b must have shape ({n},) or ({n}, r) to match A of shape {A.shape}, got {b.shape}."
        )
    dtype = working_dtype(A.dtype, b.dtype)
    if weights is not None:
        weights = as_row_values("weights", weights, n).astype(real_dtype(dtype))
    kind = LazyProblem if lazy else Problem
    return kind(A, b.astype(dtype), weights, as_ridge(ridge, real_dtype(dtype)))


def as_ridge(ridge: Any, dtype: np.dtype) -> Array | None:
    """`ridge` as a real scalar array, or `None` for a plain zero."""
    if isinstance(ridge, int | float) and ridge == 0:
        return None
    return as_real_scalar("ridge", ridge, dtype)


def as_real_scalar(name: str, value: Any, dtype: np.dtype) -> Array:
    """`value`, which may be traced, as a real scalar array."""
    if value is None or isinstance(value, str) or callable(value):
        raise TypeError(f"{name} must be a real scalar, got {describe(value)}.")
    scalar = as_array(name, value)
    if scalar.ndim != 0 or jnp.iscomplexobj(scalar):
        remedy = " Use jax.vmap for several values." if scalar.ndim else ""
        raise ValueError(f"{name} must be a real scalar, got {describe(value)}.{remedy}")
    return scalar.astype(dtype)
