"""The Lasso on a sketch, with a bound or a penalty on the ℓ1 norm."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import nonzero, rescale
from jaxsketch._core.dtypes import real_dtype
from jaxsketch._core.inputs import as_real_scalar
from jaxsketch._core.pytree import pytree
from jaxsketch.operators.placement import cast, is_at_hand
from jaxsketch.sketches.family import Family
from jaxsketch.solvers.convex.composite import solve_composite
from jaxsketch.solvers.convex.proximal import Frame, Term, inner
from jaxsketch.solvers.problem import make_problem
from jaxsketch.solvers.solution import Solution


def _shrink(z: Array, amounts: Array) -> Array:
    """Moves each entry towards zero by its amount, and no further."""
    sizes = jnp.abs(z)
    return jnp.where(sizes >= amounts, rescale(z, 1 - amounts / jnp.where(sizes > 0, sizes, 1)), 0)


def _dual_norm(slope: Array, weights: Array) -> Array:
    return jnp.max(jnp.abs(slope) / nonzero(weights), axis=0, keepdims=True)


@pytree
@dataclasses.dataclass(frozen=True)
class _Penalty(Term):
    penalty: Array

    def _weights(self, frame: Frame) -> Array:
        return self.penalty / 2 / frame.scale / frame.unit

    def prox(self, z: Array, steps: Array, frame: Frame) -> Array:
        return _shrink(z, steps * self._weights(frame))

    def value(self, u: Array, frame: Frame) -> Array:
        return jnp.sum(self._weights(frame) * jnp.abs(u), axis=0, keepdims=True)

    def reach(self, slope: Array, u: Array, objective: Array, frame: Frame) -> Array:
        # The objective at u bounds the penalty of a minimiser.
        weights = self._weights(frame)
        bound = jnp.abs(inner(slope, u)) + _dual_norm(slope, weights) * objective
        return jnp.where(jnp.all(weights > 0, axis=0, keepdims=True), bound, jnp.inf)

    def subgradient(self, u: Array, normal: Array, frame: Frame) -> Array:
        return jnp.where(u == 0, normal, rescale(jnp.sign(u), self._weights(frame)))

    def smooth_entries(self, u: Array, normal: Array) -> Array:
        return (u != 0) | (self.penalty == 0)

    def shortened(self, u: Array, step: Array, frame: Frame) -> Array:
        # As far as the first entry that reaches zero.
        size, towards = jnp.abs(u) ** 2, -(u.conj() * step).real
        shares = jnp.where((towards > size) & (self.penalty > 0), size / nonzero(towards), 1)
        return rescale(step, jnp.min(shares, axis=0, keepdims=True))

    def strength(self) -> Array:
        return self.penalty


@pytree
@dataclasses.dataclass(frozen=True)
class _Ball(Term):
    radius: Array

    def _scaled(self, frame: Frame) -> tuple[Array, Array]:
        """The constraint as Σ weights |u| ≤ limit, with weights of at most one."""
        smallest = jnp.min(frame.scale)
        return smallest / frame.scale, jnp.maximum(self.radius, 0) * (smallest / frame.unit)

    def prox(self, z: Array, steps: Array, frame: Frame) -> Array:
        weights, limit = self._scaled(frame)
        rates = steps * weights
        # The multiplier is the largest of those that the k entries slowest to vanish would need.
        order = jnp.argsort(-jnp.abs(z) / rates, axis=0)
        mass, speed = (
            jnp.cumsum(jnp.take_along_axis(weights * part, order, axis=0), axis=0)
            for part in (jnp.abs(z), rates)
        )
        multiplier = jnp.max((mass - limit) / speed, axis=0, keepdims=True)
        return _shrink(z, rates * jnp.where((multiplier > 0) & (mass[-1:] > limit), multiplier, 0))

    def reach(self, slope: Array, u: Array, objective: Array, frame: Frame) -> Array:
        weights, limit = self._scaled(frame)
        return jnp.abs(inner(slope, u)) + limit * _dual_norm(slope, weights)

    def strength(self) -> Array:
        return self.radius


def sketched_lasso(
    key: Array,
    A: Any,
    b: Any,
    *,
    m: int,
    radius: Any = None,
    penalty: Any = None,
    sketch: Family | None = None,
    weights: Any = None,
    refine: bool = False,
    tol: float | None = None,
    max_iterations: int = 20_000,
    max_sketches: int = 200,
) -> Solution:
    """Minimises ‖Ax - b‖² subject to ‖x‖₁ ≤ radius, or ‖Ax - b‖² + penalty ‖x‖₁, on a sketch.

    If the solution has s non-zeros, m needs to grow only like s log d (Dereziński 2023,
    Corollary 10), and may be less than d. The sketch adds noise of about 2 ‖column‖ ‖Ax* - b‖ / √m
    to each gradient entry. With a penalty below a few times that, x has extra small non-zeros,
    which `refine` removes.

    The solver, its statuses and its result are those of `sketched_constrained_lstsq`, and it
    converges whatever the norms of A's columns. Derivatives include those in `radius` and
    `penalty`. For a path of values, `jax.vmap` over them shares one sketch.

    Args:
        key: A PRNG key.
        A: The n × d matrix: dense, sparse or an operator; real or complex.
        b: The right-hand side, of shape (n,) or (n, r). Each column is a separate problem.
        m: The number of rows in the sketch. If m ≥ n, the full problem is solved.
        radius: The bound on ‖x‖₁. Pass this or `penalty`.
        penalty: The factor on ‖x‖₁. It is 2n times the `alpha` of scikit-learn's `Lasso`.
        sketch: A family. By default `mixed_srht`, or `tensor_srht` for a lazy product.
        weights: A non-negative weight for each squared residual.
        refine: Whether to go on with exact gradients until x solves the full problem. Each round
            reads A once, and sketches it afresh if the last round gained little.
        tol: The limit on a subgradient's norm, relative to the residual's, with columns scaled to
            unit norm. By default 6e-6 in float32, 2e-12 in float64, and 1e-8 for float64 data
            without 64-bit mode.
        max_iterations: The limit on FISTA iterations in each round.
        max_sketches: The limit on rounds with `refine`.

    Returns:
        A `Solution`. Coefficients outside the support are exactly zero.

    Examples:
        >>> A = jax.random.normal(jax.random.key(0), (5000, 200))
        >>> b = 2 * A[:, 3] - A[:, 150]
        >>> fit = js.sketched_lasso(jax.random.key(1), A, b, m=80, radius=2.5)
        >>> bool(fit.ok), jnp.flatnonzero(jnp.abs(fit.x) > 0.2).tolist()
        (True, [3, 150])
    """
    if (radius is None) == (penalty is None):
        raise ValueError(
            f"Pass exactly one of radius and penalty, got radius={radius} and penalty={penalty}."
        )
    name, value = ("penalty", penalty) if radius is None else ("radius", radius)
    strength = as_real_scalar(name, value)
    problem = make_problem(A, b, weights, in_place=is_at_hand(strength))
    strength = cast(strength, real_dtype(problem.dtype))
    term = _Penalty(strength) if radius is None else _Ball(strength)
    return solve_composite(
        key,
        problem,
        term,
        m=m,
        sketch=sketch,
        refine=refine,
        tol=tol,
        max_iterations=max_iterations,
        max_sketches=max_sketches,
    )
