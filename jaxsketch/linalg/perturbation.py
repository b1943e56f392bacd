"""First-order perturbation theory of eigenpairs and singular triplets, whose values may repeat."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsketch._core.arithmetic import adjoint, dot, nonzero, rescale
from jaxsketch._core.arrays import Array
from jaxsketch.kernels import backend
from jaxsketch.linalg.rounding import epsilon, rank_cutoff
from jaxsketch.linalg.symmetry import hermitian_part


def is_resolved(values: Array) -> Array:
    """Which eigenvalues or singular values stand out from the rounding errors of the largest."""
    return abs(values) > rank_cutoff(values.dtype) * abs(values).max(initial=0)


def separated(values: Array) -> Array:
    """`values`, with repeated ones moved apart by a relative √eps / 4, about their mean.

    A function such as V f(Λ) Vᴴ has (f(λ) - f(μ)) / (λ - μ) in its derivative. At λ = μ no finite
    tangent of V can stand for that, whatever f is. So derivatives are taken at a nearby matrix
    whose values differ, which errs by about √eps both from the move and from cancellation.
    """
    fixed = jax.lax.stop_gradient(values)
    order = jnp.argsort(fixed)
    gaps = jnp.where(is_resolved(fixed), abs(fixed), 0)[order] * (epsilon(values.dtype) ** 0.5 / 4)
    # The values are far enough apart exactly where these ascend.
    slack = fixed[order] - (jnp.cumsum(gaps) - gaps / 2)
    moves = (jax.lax.cummax(slack) - slack + (jax.lax.cummin(slack, reverse=True) - slack)) / 2
    return values + moves[jnp.argsort(order)]


def separated_if_differentiated(values: Array) -> Array:
    """`values` as they are, or `separated` under a derivative, to match the vectors' tangents."""
    return _separable(values) if backend.is_tracing() else values


@jax.custom_jvp
def _separable(values: Array) -> Array:
    return values


@_separable.defjvp
def _separate(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return separated(primals[0]), tangents[0]


def inverse_gaps(values: Array) -> Array:
    """1 / (values[j] - values[i]) at (i, j). It is zero on the diagonal and among noise."""
    gaps, resolved = values[None, :] - values[:, None], is_resolved(values)
    return jnp.where((gaps != 0) & (resolved[None, :] | resolved[:, None]), 1 / nonzero(gaps), 0)


def inverse_values(values: Array) -> Array:
    """1 / values, and zero for those that are noise."""
    resolved = is_resolved(values)
    return jnp.where(resolved, 1 / jnp.where(resolved, values, 1), 0)


def eigenpair_tangents(
    values: Array, V: Array, moved: Array, outside: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The tangents of some eigenpairs of a Hermitian A, given `moved` = dA V.

    `outside(R)` applies (values[j] I - A)⁻¹ to the part of column j that is orthogonal to V.
    """
    core = hermitian_part(dot(adjoint(V), moved))
    rotation = rescale(core, inverse_gaps(separated(values)))
    return core.diagonal().real, dot(V, rotation) + outside(moved)


def triplet_tangents(s: Array, core: Array) -> tuple[Array, Array, Array]:
    """Uᴴ dU, ds and Vᴴ dV for some singular triplets, given `core` = Uᴴ dA V."""
    even, sums = hermitian_part(core), s[:, None] + s[None, :]
    together = rescale(even, inverse_gaps(separated(s)))
    apart = rescale(core - even, inverse_values(sums))
    return together + apart, even.diagonal().real, together - apart


def project_out(V: Array, X: Array) -> Array:
    """The part of X that is orthogonal to the orthonormal columns of V."""
    return X - dot(V, dot(adjoint(V), X))
