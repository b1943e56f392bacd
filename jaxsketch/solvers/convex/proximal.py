"""Accelerated proximal gradient descent (FISTA) on a quadratic plus a convex term.

The r right-hand sides are separate problems that run side by side. Points have shape (d, r), and
what belongs to a whole column has shape (1, r). Nothing here is differentiated.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import adjoint, dot, rescale
from jaxsketch._core.pytree import pytree, static
from jaxsketch.kernels import lapack
from jaxsketch.kernels.long_sums import gram_matrix
from jaxsketch.linalg.rounding import rounding_error

# The tolerance must be met this often. It allows for the worst rounding, so this gains digits.
_CONFIRMATIONS = 8


class Frame(NamedTuple):
    """Coordinates u = x · scale / unit, in which the columns of X and Y have norms near one.

    Attributes:
        scale: Powers of two, of shape (d, 1).
        unit: Powers of two, of shape (1, r). The objective is divided by its square.
    """

    scale: Array
    unit: Array

    def to_x(self, u: Array) -> Array:
        """The coefficients in the user's units. This rounds nothing."""
        return rescale(rescale(u, self.unit), 1 / self.scale)

    def to_u(self, x: Array) -> Array:
        """The inverse of `to_x`."""
        return rescale(rescale(x, self.scale), 1 / self.unit)


class Term:
    """The constraint or penalty h in ½‖X u - Y‖² + h(u). Subclasses are pytrees."""

    # Whether `prox` is right for steps of any sizes, and not only for equal steps in x.
    any_steps: ClassVar[bool] = True

    def prox(self, z: Array, steps: Array, frame: Frame) -> Array:
        """The u that minimises h(u) + Σ |u - z|² / 2 steps."""
        raise NotImplementedError

    def value(self, u: Array, frame: Frame) -> Array:
        """h at a feasible point."""
        return jnp.zeros_like(frame.unit)

    def reach(self, slope: Array, u: Array, objective: Array, frame: Frame) -> Array:
        """A bound on slope · (u - u*) for a minimiser u*, given the objective at u."""
        return jnp.full_like(objective, jnp.inf)

    def subgradient(self, u: Array, normal: Array, frame: Frame) -> Array:
        """One at u, given the one that `prox` implies, which has the rounding errors of u."""
        return normal

    def smooth_entries(self, u: Array, normal: Array) -> Array:
        """The entries along which h has no kink at u, where `normal` is a subgradient."""
        return normal == 0

    def shortened(self, u: Array, step: Array, frame: Frame) -> Array:
        """A step along the smooth entries, cut to where h is still smooth."""
        inside = self.prox(u + step, jnp.ones_like(u.real), frame) == u + step
        return jnp.where(jnp.all(inside, axis=0, keepdims=True), step, 0)

    def strength(self) -> Array:
        """A parameter that must be finite and not negative."""
        return jnp.zeros(())


@pytree
@dataclasses.dataclass(frozen=True)
class Hessian:
    """The Hessian XᴴX + damping I of a quadratic.

    Attributes:
        matrix: XᴴX if `is_gram`, and X itself if two products with that are cheaper.
        size: The Frobenius norm of XᴴX.
        diagonal: Its diagonal, raised to at least one, of shape (d, 1).
        damping: One for each right-hand side.
    """

    matrix: Array
    size: Array
    diagonal: Array
    damping: Array
    is_gram: bool = static()

    @classmethod
    def of(cls, X: Array, damping: Array) -> "Hessian":
        """That of ½‖X u‖², with damping."""
        diagonal, is_gram = jnp.maximum(inner(X, X).T, 1), 2 * len(X) >= X.shape[1]
        gram = gram_matrix(X) if is_gram else dot(X, adjoint(X))
        return cls(gram if is_gram else X, jnp.linalg.norm(gram), diagonal, damping, is_gram)

    def multiply(self, u: Array) -> Array:
        """The product with each column."""
        image = dot(self.matrix, u)
        image = image if self.is_gram else adjoint(dot(adjoint(image), self.matrix))
        return image + rescale(u, self.damping)


def inner(a: Array, b: Array) -> Array:
    """The real inner product of each pair of columns."""
    return jnp.sum((a.conj() * b).real, axis=0, keepdims=True)


def length(a: Array) -> Array:
    """The norm of each column."""
    return jnp.sqrt(inner(a, a))


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` for two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


class Minimum(NamedTuple):
    """Where the iteration stopped.

    Attributes:
        u: The point, which satisfies the constraint.
        normal: A subgradient of h at u. With the gradient it sums to zero at the minimum.
        steps: The last step sizes.
        floor: How small rounding allows the norm of that sum to get.
        confirmations: How often the tolerance was met.
    """

    u: Array
    normal: Array
    steps: Array
    floor: Array
    confirmations: Array

    @property
    def converged(self) -> Array:
        """Whether the iteration ended before its limit."""
        return self.confirmations >= _CONFIRMATIONS


class _State(NamedTuple):
    best: Minimum
    gradient: Array
    ahead: Array
    gradient_ahead: Array
    age: Array
    lipschitz: Array
    columnwise: Array


def minimize(
    hessian: Hessian,
    center: Array,
    gradient: Array,
    guess: Array,
    term: Term,
    frame: Frame,
    tolerance: Array,
    max_iterations: int,
) -> tuple[Minimum, Array]:
    """Minimises h plus the quadratic with this gradient at `center`. Also counts the iterations.

    From `guess` it runs until a subgradient has norm below `tolerance`, or is at rounding level.
    Momentum restarts when it points uphill, which makes convergence linear, and the step adapts
    to the curvature met. An iteration costs one product with the Hessian.
    """
    eps = jnp.finfo(tolerance.dtype).eps
    # Equal steps in x, as a projection needs them, are unequal ones in u.
    uniform = (jnp.max(jnp.sqrt(hessian.diagonal) * frame.scale) / frame.scale) ** 2
    mismatch = uniform / hessian.diagonal

    def prox(z: Array, steps: Array) -> Array:
        return jax.lax.stop_gradient(term.prox(z, steps, frame))

    def advance(old: _State) -> _State:
        metric = jnp.where(old.columnwise, hessian.diagonal, uniform) * old.lipschitz
        z = old.ahead - rescale(old.gradient_ahead, 1 / metric)
        u = prox(z, 1 / metric)
        new_gradient = gradient + hessian.multiply(u - center)
        normal, move = rescale(z - u, metric), u - old.ahead

        noise = rounding_error(tolerance.dtype) * hessian.size * (length(u) + 1)
        coarse = jnp.minimum(noise * jnp.max(mismatch), eps**0.5)
        floor = jnp.where(old.columnwise, noise, jnp.maximum(noise, coarse))
        # NaN counts as met, so that it ends the loop.
        met = ~(length(new_gradient + normal) > tolerance + floor / 2)
        best = Minimum(u, normal, 1 / metric, floor, old.best.confirmations + met.astype(jnp.int32))

        uphill = inner(rescale(move, metric), u - old.best.u) < 0
        age = jnp.where(uphill, 0, old.age + 1)
        momentum = age / (age + 3)
        new = _State(
            best,
            new_gradient,
            u + rescale(u - old.best.u, momentum),
            new_gradient + rescale(new_gradient - old.gradient, momentum),
            age,
            jnp.where(uphill, jnp.maximum(old.lipschitz / 2, 1), old.lipschitz),
            old.columnwise,
        )
        overshoot = inner(move, new_gradient - old.gradient_ahead - rescale(move, metric))
        shorter = old._replace(lipschitz=2 * old.lipschitz)
        new = select(overshoot > noise * length(move), shorter, new)
        if not term.any_steps:
            # A step for each column is valid as long as its `normal` is normal to the set in x,
            # so that moving along it projects back. For a box that is always so.
            outside = u + jnp.where(z == u, 0, rescale(z - u, jnp.max(mismatch) / mismatch))
            valid = jnp.all(prox(outside, 1 / metric) == u, axis=0, keepdims=True)
            equal = old._replace(columnwise=jnp.zeros_like(valid))
            new = select(old.columnwise & ~valid, equal, new)
        return select(old.best.converged, old, new)

    zero = jnp.zeros_like(tolerance)
    steps = jnp.ones(center.shape, zero.dtype)
    best = Minimum(guess, jnp.zeros_like(guess), steps, zero, zero.astype(jnp.int32))
    first = gradient + hessian.multiply(guess - center)
    state, count = jax.lax.while_loop(
        lambda carry: ~jnp.all(carry[0].best.converged) & (carry[1] < max_iterations),
        lambda carry: (advance(carry[0]), carry[1] + 1),
        (_State(best, first, guess, first, zero, zero + 1, zero == 0), jnp.int32(0)),
    )
    return state.best, count


def with_implicit_derivatives(
    found: Minimum, gradient: Callable[[Array], Array], term: Term, frame: Frame
) -> Array:
    """`found.u`, with the derivatives that follow from its being a fixed point of one step."""

    def movement(u: Array) -> Array:
        return u - term.prox(u - rescale(gradient(u), found.steps), found.steps, frame)

    return jax.lax.custom_root(movement, found.u, lambda _, u: u, _solve_by_columns)


def _solve_by_columns(operator: Callable[[Array], Array], y: Array) -> Array:
    """Inverts an operator that acts on each column alone, and is linear over the reals."""
    if jnp.iscomplexobj(y):

        def split(u: Array) -> Array:
            return jnp.concatenate([u.real, u.imag])

        def join(parts: Array) -> Array:
            return jax.lax.complex(*jnp.split(parts, 2))

        return join(_solve_by_columns(lambda parts: split(operator(join(parts))), split(y)))
    basis = jnp.broadcast_to(jnp.eye(len(y), dtype=y.dtype)[:, :, None], (len(y), *y.shape))
    # y is a tangent, so it cannot go to LAPACK, and all tangents share one inverse.
    inverses = lapack.solve(jax.vmap(operator)(basis).T, basis.T)
    return dot(inverses, y.T[:, :, None])[:, :, 0].T
