"""Bounds on the error of a solution along any direction, from the small problem alone."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsketch._core.arithmetic import (
    abs2,
    adjoint,
    binary_scale,
    conj,
    dot,
    largest,
    norm,
    rescale,
    safe_sqrt,
    scale_rows,
    squared_norms,
)
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch._core.dtypes import with_precision_of, working_dtype
from jaxsketch._core.pytree import pytree, static
from jaxsketch.kernels.control import map_blocks, map_rows
from jaxsketch.kernels.products import multiply
from jaxsketch.linalg.factorization import Factorization
from jaxsketch.linalg.rounding import epsilon, rank_cutoff
from jaxsketch.sketches.rules import RowRules

# Many directions are taken in batches with this many entries of influence.
_MAX_INFLUENCES = 2**22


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
        rules: Those of the sketch's family, which say how heavy the tails of its errors are.
    """

    X: Array
    leverages: Array
    residuals: Array
    unit: Array
    delta: float = static()
    rules: RowRules = static(default=RowRules(""))

    def bound(self, solved: Array) -> Array:
        """Simultaneous bounds, of shape (k, r), given (XᴴX + ridge I)⁺ times k directions."""
        xp, (m, d), k, r = namespace(self.X, solved), self.X.shape, solved.shape[1], len(self.unit)
        if m <= d:
            return xp.full((k, r), np.inf, self.unit.dtype)
        squares = abs2(self.residuals)
        # A row of leverage one has no residual; the floor keeps its rounding from blowing up.
        spare = xp.maximum(1 - self.leverages, epsilon(squares.dtype) ** 0.5)
        pooled, own = squares.sum(axis=0) / (m - d), squares / spare[:, None] ** 2

        def variances(solved: Array) -> Array:
            # The t form pools the residuals, and is exact for a Gaussian sketch. The sandwich form
            # weighs each by its own row's influence, which catches dependence between the two.
            def both(X: Array, own: Array) -> Array:
                moves = multiply(X.astype(solved.dtype, copy=False), solved)
                if r == 1 and xp is not np:  # As a sum of its own, XLA needs no temporary for it.
                    sandwich = (rescale(moves, own) * conj(moves)).real.sum(axis=0)[:, None]
                else:
                    sandwich = dot(abs2(moves).T, own)
                return xp.stack([squared_norms(moves)[:, None] * pooled[None], sandwich])[None]

            return map_rows(both, self.X, own).sum(axis=0).max(axis=0)

        batch = max(_MAX_INFLUENCES // m, d)
        if k <= batch:
            variance = variances(solved)
        else:
            variance = map_blocks(lambda j: variances(solved[:, j]), k, batch, xp)
        quantile = self.rules.bound_quantile(self.delta / max(k * r, 1), m - d)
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
        return abs(along).sum(axis=1)[:, None] * self.distance[None, :]


def null_drift(factor: Factorization, x: Array) -> NullDrift:
    """The drift of a solution of shape (d, r). It is zero at full rank."""
    xp = namespace(x)
    if xp is np and factor.rank == len(x):
        return NullDrift(factor.null, np.zeros(x.shape[1], factor.scale.dtype), np.False_)
    sizes, shares = factor.scale * factor.norms, largest(factor.null, axis=1)
    dependent = (shares > 0) & (sizes > 0)
    tilt = factor.condition * largest(shares * sizes) / xp.where(dependent, sizes, 1)
    # With unit columns, null vectors err by this much times the condition number. Calibrated.
    error = xp.where(dependent, 2 * rank_cutoff(sizes.dtype) * (1 + tilt), 0)
    distance = largest(scale_rows(stop_gradient(x), xp.minimum(error, 1)))
    return NullDrift(factor.null, distance, (error > 1).any())


@pytree
@dataclasses.dataclass(frozen=True)
class ErrorModel:
    """Everything needed to bound aᵀ(x - x*) for a direction a, as a sum of optional parts.

    Attributes:
        whitener: P of shape (d, d), where P / scale[:, None] whitens the columns of the problem.
        scale: The powers of two by which those columns were divided.
        slack: For each right-hand side, a bound on ‖A(x - x*)‖ from rounding or an early stop. If
            it is infinite so is every bound, also in directions that A does not see.
        noise: The random part of the error, if a sketch was solved.
        drift: The part along the null space.
        radius: A part that is bounded in the 2-norm, with that bound in each of d rows.
        box: A part that is bounded for each coefficient, of shape (d, r).
    """

    whitener: Array | None = None
    scale: Array | None = None
    slack: Array | None = None
    noise: SketchNoise | None = None
    drift: NullDrift | None = None
    radius: Array | None = None
    box: Array | None = None

    def bound(self, directions: Array | None = None) -> Array:
        """Bounds of shape (k, r) for the rows of `directions`; by default for each coefficient."""
        parts = [self.radius, self.box]
        if directions is not None:
            known = next(x for x in (self.whitener, *parts) if x is not None)
            dtype = working_dtype(known.dtype, with_precision_of(directions.dtype, known.dtype))
            directions = directions.astype(dtype)
            parts = [
                None if self.radius is None else norm(directions, 1)[:, None] * self.radius[:1],
                None if self.box is None else dot(abs(directions), self.box),
            ]
        if self.whitener is not None:
            parts.append(self._in_whitened_basis(self.whitener, self.scale, self.slack, directions))
        if self.drift is not None:
            parts.append(self.drift.bound(directions))
        first, *others = (part for part in parts if part is not None)
        return sum(others, first)

    def _in_whitened_basis(
        self, P: Array, scale: Array, slack: Array, directions: Array | None
    ) -> Array:
        xp = namespace(P, directions)
        if directions is None:
            whitened, size = P, 1 / scale
        else:
            scaled = rescale(directions, 1 / scale)
            size = binary_scale(largest(scaled, axis=1))
            whitened = dot(scale_rows(scaled, 1 / size), P.astype(directions.dtype))
        unbounded = (slack == np.inf)[None, :]
        bound = safe_sqrt(squared_norms(whitened, 1))[:, None] * xp.where(unbounded, 0, slack[None])
        if self.noise is not None:
            bound = bound + self.noise.bound(multiply(P.astype(whitened.dtype), adjoint(whitened)))
        return xp.where(unbounded, np.inf, bound * size[:, None])

    def after_rounding(self, x: Array) -> "ErrorModel":
        """The model once x, and the model itself, have been rounded to float32."""
        xp, info = namespace(x), np.finfo(np.float32)
        box = float(info.eps) * abs(stop_gradient(x)) + float(info.tiny)
        model = dataclasses.replace(self, box=box if self.box is None else self.box + box)
        if self.scale is None or self.slack is None:
            return model
        # Only the ratios of these matter, and the data's own sizes may not fit in float32.
        middle = binary_scale(xp.sqrt(self.scale.max()) * xp.sqrt(self.scale.min()))
        noise = self.noise and dataclasses.replace(self.noise, unit=self.noise.unit / middle)
        scaled = {"scale": self.scale / middle, "slack": self.slack / middle, "noise": noise}
        return dataclasses.replace(model, **scaled)
