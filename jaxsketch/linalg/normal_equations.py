"""The normal equations of a tall matrix with their preconditioner, and a point's place in them."""

import dataclasses
from typing import Any, NamedTuple

from jaxsketch._core.arithmetic import adjoint, scale_rows, squared_norms
from jaxsketch._core.arrays import Array, namespace
from jaxsketch._core.pytree import pytree
from jaxsketch.kernels.products import multiply
from jaxsketch.linalg.factorization import Factorization
from jaxsketch.linalg.rounding import rounding_error


class Iterate(NamedTuple):
    """An approximate solution in scaled coordinates, with what one read of A says about it.

    Attributes:
        x: Shape (d, r).
        whitened: The descent direction at x, whitened.
        misfit: The weighted ‖Ax - b‖ of each column.
        residual: The same with the ridge's share.
        target: The weighted ‖b‖.
    """

    x: Array
    whitened: Array
    misfit: Array
    residual: Array
    target: Array


@pytree
@dataclasses.dataclass(frozen=True)
class NormalEquations:
    """H = AᴴWA + ridge I for an operator A, with a factorisation of a matrix close to it.

    The methods work in scaled coordinates, x times `factor.scale`, in which the columns of A are
    of moderate size. Vectors are columns of a matrix, and may be complex when A is real.
    """

    A: Any
    weights: Array | None
    ridge: Array | None
    factor: Factorization

    def descent(self, x: Array, B: Array | None) -> tuple[Array, Array]:
        """AᴴW(B - Ax) - ridge x, and the squared weighted residual norms. It reads A once."""
        inverse = 1 / self.factor.scale
        sums, squares = self.A._normal_residual(scale_rows(x, inverse), B, self.weights)
        if self.ridge is None:
            return scale_rows(sums, inverse), squares
        return scale_rows(sums, inverse) - scale_rows(x, self._damping() ** 2), squares

    def penalty(self, x: Array) -> Array | float:
        """The ridge's share of the objective."""
        return 0.0 if self.ridge is None else squared_norms(scale_rows(x, self._damping()))

    def _damping(self) -> Array:
        return namespace(self.ridge).sqrt(self.ridge) / self.factor.scale

    def whiten(self, descent: Array) -> Array:
        """Pᴴ `descent`, for the whitener P. Its norm is about ‖A(x - x*)‖."""
        return adjoint(multiply(adjoint(descent), self._whitener_for(descent)))

    def step_for(self, whitened: Array) -> Array:
        """P `whitened`: the change in x that a whitened descent asks for."""
        return multiply(self._whitener_for(whitened), whitened)

    def _whitener_for(self, x: Array) -> Array:
        P = self.factor.whitener
        return P if P.dtype == x.dtype else P.astype(x.dtype)

    def size(self, x: Array) -> Array:
        """‖x‖ in the coordinates where the columns of A have unit norm."""
        return squared_norms(scale_rows(x, self.factor.norms)) ** 0.5

    def evaluate(self, x: Array, B: Array, target: Array) -> Iterate:
        """Reads A once. `B` is of moderate size, and `target` holds its weighted norms."""
        descent, squares = self.descent(x, B)
        residual = (squares + self.penalty(x)) ** 0.5
        return Iterate(x, self.whiten(descent), squares**0.5, residual, target)

    def rounding_slack(self, point: Iterate) -> Array:
        """How much of ‖A(x - x*)‖ rounding can hide, by first-order perturbation theory."""
        sensitivity = squared_norms(self.factor.unit_whitener, None) ** 0.5 * point.residual
        return rounding_error(point.x.dtype) * (point.target + self.size(point.x) + sensitivity)
