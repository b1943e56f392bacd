"""Bounds on the error of a solution along any direction, from the small problem alone."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._linalg import abs2, adjoint, binary_scale, dot, largest, safe_sqrt, times
from jaxsketch._operands import working_dtype
from jaxsketch.sketches.rules import t_quantile


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SketchNoise:
    """What a sketched problem X x ≈ Y says about its own distance from the full one.

    Attributes:
        basis: X times the whitener, of shape (m, d): orthonormal columns if there is no ridge.
        residuals: Y - X x, of shape (m, r), in units of `unit`.
        unit: A power of two for each right-hand side, so that the residuals can be squared.
        delta: The probability with which the bounds may miss.
    """

    basis: Array
    residuals: Array
    unit: Array
    delta: float = dataclasses.field(metadata={"static": True})

    def leverages(self) -> Array:
        """The leverage of each row of the sketch."""
        return jnp.sum(abs2(self.basis), axis=1)

    def bound(self, whitened: Array) -> Array:
        """Simultaneous bounds, of shape (k, r), for k directions times the whitener."""
        (m, d), count = self.basis.shape, len(whitened) * self.residuals.shape[1]
        if m <= d:
            return jnp.full((len(whitened), self.residuals.shape[1]), jnp.inf, self.unit.dtype)
        influence = abs2(dot(whitened, adjoint(self.basis).astype(whitened.dtype)))
        squares = abs2(self.residuals)
        # A row of leverage one has no residual; the floor keeps its rounding from blowing up.
        spare = jnp.maximum(1 - self.leverages(), jnp.finfo(squares.dtype).eps ** 0.5)
        # The t form pools the residuals, and is exact for a Gaussian sketch. The sandwich form
        # weighs each by its own row's influence, which catches dependence between the two.
        weights = jnp.concatenate([squares / spare[:, None] ** 2, jnp.ones_like(spare)[:, None]], 1)
        sums = dot(influence, weights)
        pooled = sums[:, -1:] * jnp.sum(squares, axis=0, keepdims=True) / (m - d)
        quantile = t_quantile(self.delta / max(count, 1), m - d)
        return quantile * safe_sqrt(jnp.maximum(pooled, sums[:, :-1])) * self.unit[None, :]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ErrorModel:
    """Everything needed to bound aᵀ(x - x*) for a direction a.

    Attributes:
        whitener: P of shape (d, d), where P / scale[:, None] whitens the columns of the problem.
        scale: The powers of two by which those columns were divided.
        slack: For each right-hand side, a bound on the deterministic part of the error (rounding,
            an iteration stopped early), measured as ‖A(x - x*)‖.
        noise: The random part of the error, or `None` if the full problem was solved.
    """

    whitener: Array
    scale: Array
    slack: Array
    noise: SketchNoise | None

    def bound(self, directions: Array | None = None) -> Array:
        """Bounds of shape (k, r) for the rows of `directions`; by default for each coefficient."""
        if directions is None:
            whitened, size = self.whitener, 1 / self.scale
        else:
            is_complex = jnp.iscomplexobj(directions)
            dtype = working_dtype(self.whitener.dtype, jnp.complex64 if is_complex else jnp.float32)
            scaled = times(directions.astype(dtype), 1 / self.scale)
            size = binary_scale(largest(scaled, axis=1))
            whitened = dot(times(scaled, 1 / size[:, None]), self.whitener.astype(dtype))
        bound = safe_sqrt(jnp.sum(abs2(whitened), axis=1))[:, None] * self.slack[None, :]
        if self.noise is not None:
            bound = bound + self.noise.bound(whitened)
        return bound * size[:, None]
