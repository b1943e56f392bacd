"""A + shift I with its preconditioner: solves with it, judges the result and differentiates it."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxsketch._core.arithmetic import binary_scale, largest, nan_unless, norm, rescale
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch._core.pytree import pytree, static
from jaxsketch._core.status import Faults, Status
from jaxsketch.kernels.control import alike, cond
from jaxsketch.linalg import definite_systems
from jaxsketch.linalg.definite_systems import DefiniteSystem, Progress
from jaxsketch.linalg.derivatives import Perturbation, with_tangent
from jaxsketch.linalg.rounding import epsilon, rank_cutoff, rounding_error
from jaxsketch.operators.base import Operator
from jaxsketch.solvers.psd.approximation import Deflation

# A residual that rounding explains is still no answer if it is more than this share of b.
_LARGEST_RESIDUAL = 1e-2


def shifted_product(A: Operator, shift: Array, X: Array) -> Array:
    """(A + shift I) X."""
    return A._multiply(X) + rescale(X, shift)


@pytree
@dataclasses.dataclass(frozen=True)
class ShiftedSystem:
    """It has no derivatives.

    Attributes:
        A: The operator.
        shift: A real scalar.
        vectors: Those of the preconditioner.
        shrinkage: Its values.
        size: An estimate of the norm of A + shift I.
        limit: The most iterations of one solve.
        rtol: The relative residual to reach.
    """

    A: Operator
    shift: Array
    vectors: Array
    shrinkage: Array
    size: Array
    limit: Array
    rtol: float = static()

    def solve(self, B: Array) -> Progress:
        """Conjugate gradients for right-hand sides of any size."""
        scale, unit = binary_scale(self.size), binary_scale(largest(B))

        def multiply(X: Array) -> Array:
            return rescale(shifted_product(self.A, self.shift, X), 1 / scale)

        system = DefiniteSystem(multiply, self._precondition, self._flat() / scale, self)
        B = rescale(B, 1 / unit)
        end = definite_systems.solve(system, B, self.rtol * norm(B), self.limit)
        x, residual = rescale(end.x, unit / scale), rescale(end.residual, unit)
        return end._replace(x=x, residual=residual, flattest=end.flattest * scale)

    def _precondition(self, R: Array) -> Array:
        M, R = Deflation(self.vectors, self.shrinkage), alike(R, self)
        return cond((self.shrinkage != 0).any(), lambda: M._multiply(R), lambda: R)

    def _flat(self) -> Array:
        """The Rayleigh quotient at which a direction cannot be told from a null vector."""
        xp, noise = namespace(self.size), rounding_error(self.size.dtype) * self.size
        return xp.where(self.shift > 0, xp.minimum(noise, self.shift / 2), noise)

    def faults(self, B: Array, end: Progress, *, lenient: bool, precision: Any) -> Faults:
        """Why each column has failed, if it has. `lenient` accepts what rounding explains."""
        residual, target, solution = norm(end.residual), norm(B), norm(end.x)
        failed, flat = ~(residual <= self.rtol * target), end.flattest <= self._flat()
        explained = lenient & ~flat & (residual <= rank_cutoff(precision) * self.size * solution)
        failed = failed & ~(explained & (residual <= _LARGEST_RESIDUAL * target))
        negative = end.flattest < -rank_cutoff(self.size.dtype) * self.size
        info = np.finfo(precision)
        return {
            Status.NON_FINITE: ~((largest(end.x) <= float(info.max)) & (residual < np.inf)),
            Status.INDEFINITE: failed & negative,
            Status.SINGULAR: failed & flat & (self.shift == 0),
            Status.ILL_CONDITIONED: failed & (flat | explained),
            Status.NOT_CONVERGED: failed,
        }

    def inverse(self, B: Array) -> Array:
        """The solution, with NaN in each column for which there is none."""
        end = self.solve(B)
        faults = self.faults(B, end, lenient=True, precision=B.dtype)
        return nan_unless(~(faults[Status.NOT_CONVERGED] | faults[Status.NON_FINITE])[None], end.x)

    def differentiable(self, X: Array, A: Operator, shift: Array, B: Array) -> Array:
        """The solution X, with its implicit derivatives in the three other arguments."""
        return with_tangent(_implicit_rule, X, self, (A, shift, B))


def default_rtol(dtype: np.dtype) -> float:
    """Two thirds of the digits: 4e-11 in float64, and 2e-5 in float32."""
    return epsilon(dtype) ** (2 / 3)


def _implicit_rule(X: Array, system: ShiftedSystem, change: Perturbation) -> Array:
    residual = change.of(lambda inputs: inputs[2] - shifted_product(inputs[0], inputs[1], X))
    multiply = functools.partial(shifted_product, *change.inputs[:2])
    return definite_systems.linear_solve(multiply, residual, stop_gradient(system).inverse)
