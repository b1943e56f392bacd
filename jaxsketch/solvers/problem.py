"""A least-squares problem, checked and brought to one form."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._linalg import safe_sqrt
from jaxsketch._operands import (
    Operand,
    as_array,
    as_matrix,
    as_row_values,
    real_dtype,
    working_dtype,
)


@jax.tree_util.register_dataclass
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


def make_problem(A: Any, b: Any, weights: Any = None, ridge: Any = 0.0) -> Problem:
    """Checks and converts the arguments that all least-squares solvers share."""
    A, b = as_matrix("A", A), as_array("b", b)
    n, d = A.shape
    if n == 0 or d == 0:
        raise ValueError(f"A must have at least one row and one column, got shape {A.shape}.")
    if b.ndim not in (1, 2) or b.shape[0] != n:
        raise ValueError(
            f"b must have shape ({n},) or ({n}, r) to match A of shape {A.shape}, got {b.shape}."
        )
    dtype = working_dtype(A.dtype, b.dtype)
    if weights is not None:
        weights = as_row_values("weights", weights, n).astype(real_dtype(dtype))
    return Problem(A, b.astype(dtype), weights, as_ridge(ridge, real_dtype(dtype)))


def as_ridge(ridge: Any, dtype: np.dtype) -> Array | None:
    """`ridge` as a real scalar array, or `None` for a plain zero."""
    if isinstance(ridge, int | float) and ridge == 0:
        return None
    value = as_array("ridge", ridge)
    if value.ndim != 0 or jnp.iscomplexobj(value):
        raise ValueError(
            f"ridge must be a real scalar, got {value.dtype} of shape {value.shape}. "
            "Use jax.vmap for several values."
        )
    return value.astype(dtype)
