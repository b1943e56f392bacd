"""Derivatives of a minimiser, from the implicit function theorem for a zero of the gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import nan_unless, nonzero, norm
from jaxsketch.linalg import definite_systems
from jaxsketch.linalg.rounding import epsilon
from jaxsketch.optim.curvature import as_curvature
from jaxsketch.optim.damping import Problem, read_damping
from jaxsketch.optim.method import estimate_column_norms
from jaxsketch.optim.parameters import Parameters
from jaxsketch.optim.row_sketch import LARGEST_FACTORED, RowSketch
from jaxsketch.optim.task import Setting, Task

_MAX_ITERATIONS = 1000


def with_implicit_derivatives(task: Task, params: Any, scale: Array | None) -> Any:
    """`params`, which minimise the task's objective, with the derivatives of the minimiser.

    They are NaN if conjugate gradients cannot solve with the objective's Hessian.
    """
    point, fixed = Parameters(params), jax.lax.stop_gradient(task)
    setting = task.setting._replace(scale=scale)

    def solve(hessian: Callable[[Array], Array], b: Array) -> Array:
        return _solve(hessian, b, fixed.key, fixed.setting._replace(scale=scale), point)

    vector = jax.lax.custom_root(
        jax.grad(lambda vector: setting.value(point.unflatten(vector))),
        point.vector,
        solve=lambda _, vector: vector,
        tangent_solve=lambda hessian, b: jax.lax.custom_linear_solve(
            hessian, b, solve, symmetric=True
        ),
    )
    return point.unflatten(vector)


def _solve(
    hessian: Callable[[Array], Array], b: Array, key: Array, setting: Setting, point: Parameters
) -> Array:
    """Preconditioned by a sketch of the curvature, or if that is too large, by its diagonal."""
    zero, rtol = jnp.zeros((), b.dtype), epsilon(b.dtype) ** 0.75
    damping = read_damping(setting.damping(point.own), jnp.int32(0), point)
    problem = Problem(jnp.zeros_like(b), zero, damping, zero)
    local = as_curvature(setting.curvature).at(point, setting.data, problem)
    norms = jnp.hypot(estimate_column_norms(key, local.root).astype(b.dtype), damping**0.5)
    # A parameter that nothing depends on stays where it began.
    sizes, b = nonzero(norms), b / nonzero(norms, jnp.inf)
    inverse = None
    if point.size <= min(LARGEST_FACTORED, local.root.shape[0]):
        inverse = RowSketch(None, None, False, None).factor(key, local, problem).inverse
    system = definite_systems.DefiniteSystem(
        multiply=lambda X: (hessian(X[:, 0] / sizes) / sizes)[:, None],
        precondition=lambda X: (
            X if inverse is None else (inverse.solve(X[:, 0] * sizes) * sizes)[:, None]
        ),
    )
    end = definite_systems.iterate(system, b[:, None], rtol * norm(b)[None], _MAX_ITERATIONS)
    return nan_unless(norm(end.residual[:, 0]) <= rtol**0.5 * norm(b), end.x[:, 0] / sizes)
