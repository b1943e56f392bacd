"""A least-squares problem, checked and brought to one form."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxsketch._core.arithmetic import rescale, squared_norms, weigh_rows, weight_roots
from jaxsketch._core.arrays import Array, namespace
from jaxsketch._core.dtypes import is_rounded, real_dtype, working_dtype
from jaxsketch._core.frames import Names, column_names, warn_if_misaligned
from jaxsketch._core.inputs import (
    as_real_scalar,
    as_row_values,
    as_values,
    fits_float32,
    is_flushed,
    to_device,
    vanishes_in_float32,
)
from jaxsketch._core.pytree import pytree, static
from jaxsketch._core.status import Faults, Status
from jaxsketch.linalg.factorization import column_scale
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_nonempty_matrix, as_operand
from jaxsketch.operators.dense import Dense
from jaxsketch.operators.placement import cast, is_at_hand
from jaxsketch.operators.product_base import Product, compress
from jaxsketch.sketches.base import Sketch, sketch_or_keep
from jaxsketch.solvers.solution import Fit, Solution, to_solution


@pytree
@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimise Σ weights[i] |A x - b|[i]² + ridge ‖x‖².

    Attributes:
        A: Shape (n, d), in the type it came in, so that it is not copied.
        b: Shape (n,) or (n, r), in the working type.
        weights: Shape (n,), or `None` for ones.
        ridge: A scalar, or `None` for zero.
        rounded: Whether the working type is wider than the one that the user gets back.
        flushed: Whether float64 data had to be rounded to float32, and is too small for it.
            It is `None` if none was rounded.
        columns: The names of A's columns, if the solution may be used to classify.
    """

    A: Operator
    b: Array
    weights: Array | None
    ridge: Array | None
    rounded: bool = static(default=False)
    flushed: Array | None = None
    columns: Names | None = static(default=None)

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
    def matrix(self) -> Operator:
        """A in the working precision. A real A stays real."""
        return self.A._in_precision(self.dtype)

    @property
    def row_scale(self) -> Array | None:
        """The square roots of the weights, and zero for a negative one."""
        return weight_roots(self.weights)

    def faults(self) -> Faults:
        """Whether a weight or the ridge is negative, and whether rounding lost the data."""
        negative = [(value < 0).any() for value in (self.weights, self.ridge) if value is not None]
        return {
            Status.NEGATIVE_WEIGHT: functools.reduce(lambda a, b: a | b, negative, False),
            Status.ILL_CONDITIONED: False if self.flushed is None else self.flushed,
        }

    def solution(
        self, fit: Fit, *faults: Faults, guaranteed: bool = True, exact: bool = True, **options: Any
    ) -> Solution:
        """`to_solution` for a fit of this problem."""
        own = {"vector": self.vector, "rounded": self.rounded}
        solution = to_solution(
            fit, self.faults(), *faults, guaranteed=guaranteed, exact=exact, **own, **options
        )
        return dataclasses.replace(solution, _columns=self.columns) if self.columns else solution

    def narrowed(self) -> "Problem":
        """The problem in JAX arrays, and so in the types that the current mode allows."""
        data = jax.tree.leaves((self.A, self.b, self.weights)) if is_rounded(np.float64) else ()
        flushed = np.True_ if any(is_flushed(x).any() for x in data) else None
        values = {name: getattr(self, name) for name in ("b", "weights", "ridge")}
        values = {name: x if x is None else to_device(x, name) for name, x in values.items()}
        A = self.A._on_device()
        return _in_one_precision(dataclasses.replace(self, A=A, flushed=flushed, **values))

    def normalized(self) -> tuple["Problem", Array]:
        """The problem with each weighted b divided by a power of two near its size; and those."""
        unit = column_scale(weigh_rows(self.B, self.row_scale))
        return dataclasses.replace(self, b=rescale(self.B, 1 / unit).reshape(self.b.shape)), unit

    def target_norms(self) -> Array:
        """The weighted norms of the right-hand sides of a `normalized` problem."""
        return squared_norms(weigh_rows(self.B, self.row_scale)) ** 0.5

    def sketched(self, S: Sketch | None) -> tuple[Array, Array]:
        """S A and S B with the weights folded in, in one dtype. `None` stands for the identity."""
        X, Y = (sketch_or_keep(S, x, self.row_scale) for x in (self.matrix, self._targets()))
        dtype = working_dtype(X.dtype, Y.dtype)
        return X.astype(dtype, copy=False), Y.astype(dtype, copy=False)

    def _targets(self) -> Operator:
        return Dense(self.B)

    def formed(self) -> "Problem":
        """The same problem with b as an array."""
        return self

    def compressed(self) -> "Problem":
        """A problem with the same loss at every x, whose residuals fit in memory."""
        return self

    def residuals(self, x: Array) -> Array:
        """The weighted A x - B, for x of shape (d, r)."""
        return weigh_rows(self.matrix._multiply(x) - self.B.astype(x.dtype), self.row_scale)

    def correlations(self, residuals: Array) -> Array:
        """The adjoint of the weighted A, times a matrix of shape (n, r)."""
        return self.matrix._multiply_adjoint(weigh_rows(residuals, self.row_scale))


@pytree
@dataclasses.dataclass(frozen=True)
class LazyProblem(Problem):
    """A and b are products with factors of the same heights, and there are no weights."""

    A: Product
    b: Product

    @property
    def B(self) -> Product:
        return self.b._as_matrix()

    def _targets(self) -> Operator:
        return self.B

    def formed(self) -> Problem:
        return Problem(self.A, self.b.todense(), None, self.ridge)

    def compressed(self) -> Problem:
        A, B = compress(self.A.astype(self.dtype), self.B)
        return Problem(Dense(A), B.reshape(len(B), *self.b.shape[1:]), None, self.ridge)


def make_problem(
    A: Any, b: Any, weights: Any = None, ridge: Any = 0.0, *, in_place: bool = False
) -> Problem:
    """Checks and converts the arguments that all least-squares solvers share.

    With `in_place`, host data is neither copied nor rounded if it can be read now. The problem is
    then only for a `program`.
    """
    warn_if_misaligned(A=A, b=b, weights=weights)
    names, A = column_names(A), as_nonempty_matrix("A", A, in_place=True)
    lazy = A._sizes and A._sizes == getattr(b, "_sizes", None) and weights is None
    b = as_operand("b", b) if lazy else as_values("b", b)
    require_rows(A, b)
    if weights is not None:
        weights = as_row_values("weights", weights, A.shape[0], in_place=True)
        A = A._without_ignored_faults(weights)
    ridge = as_ridge(ridge)
    if lazy:
        dtype = working_dtype(A.dtype, b.dtype)
        ridge = None if ridge is None else to_device(ridge).astype(real_dtype(dtype))
        return LazyProblem(A, b.astype(dtype), None, ridge)
    # Names are part of a solution's structure as a pytree, so only one that can use them has them.
    given = Problem(A, b, weights, ridge, columns=names if b.ndim == 2 and b.shape[1] > 1 else None)
    return _in_one_precision(given) if in_place and is_at_hand(given) else given.narrowed()


def _in_one_precision(given: Problem) -> Problem:
    dtype = _working_dtype(given.A, given.b, given.weights, given.ridge)
    weights, ridge = (
        None if x is None else cast(x, real_dtype(dtype)) for x in (given.weights, given.ridge)
    )
    values = {"b": cast(given.b, dtype), "weights": weights, "ridge": ridge}
    flushed = given.flushed
    for x in (given.b, given.weights) if dtype.char in "fF" else ():
        # Beside a matrix that stays in float32. Host data that fits adds no leaf to the pytree.
        if (
            x is not None
            and x.dtype.char in "dD"
            and (namespace(x) is not np or is_flushed(x).any())
        ):
            lost = vanishes_in_float32(x).any()
            flushed = lost if flushed is None else flushed | lost
    return dataclasses.replace(given, **values, rounded=is_rounded(dtype), flushed=flushed)


def require_rows(A: Operator, b: Array) -> None:
    """Raises unless b is a vector or a matrix with a row for each of A's."""
    n = A.shape[0]
    if b.ndim not in (1, 2) or b.shape[0] != n:
        raise ValueError(
            f"b must have shape ({n},) or ({n}, r) to match A of shape {A.shape}, got {b.shape}."
        )


def _working_dtype(A: Operator, b: Array, *others: Array | None) -> np.dtype:
    """The widest type of A and b, but in 32-bit mode that of A if the others fit its range."""
    dtype = working_dtype(A.dtype, b.dtype)
    if is_rounded(np.float64) and not is_rounded(A.dtype):
        fits = all(x is None or fits_float32(x) for x in (b, *others))
        dtype = jax.dtypes.canonicalize_dtype(dtype) if fits else working_dtype(dtype, np.float64)
    return A._working_dtype(dtype)


def as_ridge(ridge: Any) -> Array | None:
    """`ridge` as a real scalar array, or `None` for a plain zero."""
    if isinstance(ridge, int | float) and ridge == 0:
        return None
    return as_real_scalar("ridge", ridge)
