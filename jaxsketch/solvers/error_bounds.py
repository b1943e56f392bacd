"""Bounds on the error of a solution along any direction, from the small problem alone."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import abs2, adjoint, binary_scale, dot, largest, rescale, safe_sqrt
from jaxsketch._core.dtypes import working_dtype
from jaxsketch._core.pytree import pytree, static
from jaxsketch.linalg.factorization import Factorization
from jaxsketch.sketches.rules import t_quantile

# With orthogonal columns the union bound is tight, so without a margin the rate of misses sits at
# delta itself, and the slightly heavier tails of a structured sketch could take it over.
_MARGIN = 1.02
# Many directions are taken in batches with this many entries of influence.
_MAX_INFLUENCES = 2**22
# With unit columns, null vectors err by this many epsilons times the condition number. Calibrated.
_NULL_ERROR = 32


@pytree
@dataclasses.dataclass(frozen=True)
class SketchNoise:
    """What a sketched problem X x ≈ Y says about its own distance from the full one.

    Attributes:
        X: The sketch with scaled columns, of shape (m, d).
        leverages: The leverage of each of its rows.
        residuals: Y - X x, of shape (m, r), in units of `unit`.
        unit: A power of two for each right-hand side, so that the residuals can be squared.
        delta: The probability with which the bounds may miss.
    """

    X: Array
    leverages: Array
    residuals: Array
    unit: Array
    delta: float = static()

    def bound(self, solved: Array) -> Array:
        """Simultaneous bounds, of shape (k, r), given (XᴴX + ridge I)⁺ times k directions."""
        (m, d), k, r = self.X.shape, solved.shape[1], self.residuals.shape[1]
        if m <= d:
            return jnp.full((k, r), jnp.inf, self.unit.dtype)
        squares = abs2(self.residuals)
        # A row of leverage one has no residual; the floor keeps its rounding from blowing up.
        spare = jnp.maximum(1 - self.leverages, jnp.finfo(squares.dtype).eps ** 0.5)
        pooled, own = jnp.sum(squares, axis=0) / (m - d), squares / spare[:, None] ** 2

        def variances(solved: Array) -> Array:
            # The t form pools the residuals, and is exact for a Gaussian sketch. The sandwich form
            # weighs each by its own row's influence, which catches dependence between the two.
            moves = dot(self.X.astype(solved.dtype), solved)
            influence = abs2(moves)
            if r == 1:  # As a sum of its own, the common case needs no temporary for the squares.
                sandwich = jnp.sum((rescale(moves, own) * moves.conj()).real, axis=0)[:, None]
            else:
                sandwich = dot(influence.T, own)
            return jnp.maximum(jnp.outer(jnp.sum(influence, axis=0), pooled), sandwich)

        batch = max(_MAX_INFLUENCES // m, d)
        if k <= batch:
            variance = variances(solved)
        else:
            batches = jnp.pad(solved, ((0, 0), (0, -k % batch))).reshape(d, -1, batch)
            variance = jax.lax.map(variances, batches.swapaxes(0, 1)).reshape(-1, r)[:k]
        quantile = _MARGIN * t_quantile(self.delta / max(k * r, 1), m - d)
        return quantile * safe_sqrt(variance) * self.unit[None, :]


class NullDrift(NamedTuple):
    """How far rounding may have moved a minimum-norm solution along the null space.

    No residual shows that error, and it grows with the ratio of the dependent columns' sizes.

    Attributes:
        basis: `Factorization.null`.
        distance: For each right-hand side, the movement along any one vector of the basis.
        total: Whether the basis itself may have no correct digit, so that no bound holds.
    """

    basis: Array
    distance: Array
    total: Array

    def bound(self, directions: Array | None) -> Array:
        """Its share of `ErrorModel.bound`."""
        along = self.basis
        if directions is not None:
            along = dot(directions, along.astype(directions.dtype))
        return jnp.outer(jnp.sum(jnp.abs(along), axis=1), self.distance)


def null_drift(factor: Factorization, x: Array) -> NullDrift:
    """The drift of a solution of shape (d, r). It is zero at full rank."""
    sizes, shares = (factor.scale * factor.norms)[:, None], largest(factor.null, axis=1)[:, None]
    dependent = (shares > 0) & (sizes > 0)
    tilt = factor.condition * largest(shares * sizes, None) / jnp.where(dependent, sizes, 1)
    error = jnp.where(dependent, _NULL_ERROR * jnp.finfo(sizes.dtype).eps * (1 + tilt), 0)
    distance = largest(rescale(jax.lax.stop_gradient(x), jnp.minimum(error, 1)))
    return NullDrift(factor.null, distance, jnp.any(error > 1))


@pytree
@dataclasses.dataclass(frozen=True)
class ErrorModel:
    """Everything needed to bound aᵀ(x - x*) for a direction a.

    Attributes:
        whitener: P of shape (d, d), where P / scale[:, None] whitens the columns of the problem.
        scale: The powers of two by which those columns were divided.
        slack: For each right-hand side, a bound on the deterministic part of the error (rounding,
            an iteration stopped early), measured as ‖A(x - x*)‖.
        noise: The random part of the error, or `None` if the full problem was solved.
        drift: The part along the null space, or `None` if `slack` covers everything.
    """

    whitener: Array
    scale: Array
    slack: Array
    noise: SketchNoise | None
    drift: NullDrift | None = None

    def bound(self, directions: Array | None = None) -> Array:
        """Bounds of shape (k, r) for the rows of `directions`; by default for each coefficient."""
        if directions is None:
            whitened, size = self.whitener, 1 / self.scale
        else:
            is_complex = jnp.iscomplexobj(directions)
            dtype = working_dtype(self.whitener.dtype, jnp.complex64 if is_complex else jnp.float32)
            directions = directions.astype(dtype)
            scaled = rescale(directions, 1 / self.scale)
            size = binary_scale(largest(scaled, axis=1))
            whitened = dot(rescale(scaled, 1 / size[:, None]), self.whitener.astype(dtype))
        bound = safe_sqrt(jnp.sum(abs2(whitened), axis=1))[:, None] * self.slack[None, :]
        if self.noise is not None:
            bound += self.noise.bound(dot(self.whitener.astype(whitened.dtype), adjoint(whitened)))
        bound *= size[:, None]
        return bound if self.drift is None else bound + self.drift.bound(directions)
