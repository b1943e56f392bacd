"""Sketched least squares over any convex set that can be projected on."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.checks import describe
from jaxsketch._core.pytree import pytree
from jaxsketch.operators.placement import is_at_hand
from jaxsketch.sketches.family import Family
from jaxsketch.solvers.convex.composite import solve_composite
from jaxsketch.solvers.convex.proximal import Frame, Term
from jaxsketch.solvers.problem import Problem, make_problem
from jaxsketch.solvers.solution import Solution


@pytree
@dataclasses.dataclass(frozen=True)
class _Constraint(Term):
    any_steps: ClassVar[bool] = False

    projection: jax.tree_util.Partial

    def prox(self, z: Array, steps: Array, frame: Frame) -> Array:
        x = frame.to_x(z)
        if x.shape[1] == 1:
            return frame.to_u(self._project(x[:, 0])[:, None])
        return frame.to_u(jax.vmap(self._project, in_axes=1, out_axes=1)(x))

    def _project(self, x: Array) -> Array:
        # Those of optax mix integers with floats.
        with jax.numpy_dtype_promotion("standard"):
            result = self.projection(x)
        if getattr(result, "shape", None) != x.shape:
            raise ValueError(
                f"projection must return an array of shape {x.shape}, like its argument, "
                f"got {describe(result)}."
            )
        if jnp.iscomplexobj(result) and not jnp.iscomplexobj(x):
            raise TypeError("projection returned complex values for real x. Make b complex.")
        return jnp.asarray(result).astype(x.dtype)


def _takes_float64(projection: jax.tree_util.Partial, problem: Problem) -> bool:
    """Whether a function that was written for 32-bit mode works in float64 too."""
    x = jax.ShapeDtypeStruct(problem.A.shape[1:], problem.dtype)
    try:
        with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
            return jax.eval_shape(lambda f, x: f(x), projection, x).dtype == x.dtype
    except (AttributeError, TypeError, ValueError):
        return False


def sketched_constrained_lstsq(
    key: Array,
    A: Any,
    b: Any,
    projection: Callable[[Array], Array],
    *,
    m: int,
    sketch: Family | None = None,
    weights: Any = None,
    refine: bool = False,
    tol: float | None = None,
    max_iterations: int = 20_000,
    max_sketches: int = 200,
) -> Solution:
    """Minimises Σ weights[i] |Ax - b|[i]² over a convex set, on a sketch of the problem.

    The loss is within a factor 1 + ε of the optimum once m is about W²/ε², where W is the Gaussian
    width of the feasible directions at the optimum (Dereziński 2023, Theorem 9). W² is at most d,
    and much less for a tight constraint, so m may be less than d.

    The sketched problem is solved by FISTA with restarts, at O(d min(m, d)) an iteration. It stops
    when the optimality conditions hold within `tol`. The status is `NOT_CONVERGED` if a limit came
    first, `ILL_CONDITIONED` if the objective cannot be certified to be within 0.1% of its minimum,
    and `RANK_LOST` if the sketch was too small. Boxes converge whatever the norms of A's columns;
    for other sets, columns of similar norm converge fastest. Outside of `jit`, float64 data is
    solved in float64 even without 64-bit mode, and so `projection` then gets float64 too.

    Derivatives in A, b, weights and the projection's parameters are implicit, cost O(d³), and
    exist where the solution is unique.

    Args:
        key: A PRNG key.
        A: The n × d matrix: dense, sparse or an operator; real or complex.
        b: The right-hand side, of shape (n,) or (n, r). Each column is a separate problem.
        projection: Maps a vector of shape (d,) to the nearest point of the set, as those of
            `optax.projections` do. Each new function is compiled anew. To vary a parameter
            without that, pass `jax.tree_util.Partial(projection, scale=...)`.
        m: The number of rows in the sketch. If m ≥ n, the full problem is solved.
        sketch: A family. By default `mixed_srht`, or `tensor_srht` for a lazy product.
        weights: A non-negative weight for each row.
        refine: Whether to go on with exact gradients until x solves the full problem. Each round
            reads A once, and sketches it afresh if the last round gained little.
        tol: The limit on a subgradient's norm, relative to the residual's, with columns scaled to
            unit norm. By default 6e-6 in float32, 2e-12 in float64, and 1e-8 for float64 data
            without 64-bit mode.
        max_iterations: The limit on FISTA iterations in each round.
        max_sketches: The limit on rounds with `refine`.

    Returns:
        A `Solution`. Its `residual_norm` is exact, and reads A again unless `jit` finds it unused.
        Its `error_bound` is an estimate for probability 0.99, and infinite unless the sketch has
        rank d and some rows to spare. If there are many minimisers, `x` is one of them.

    Examples:
        >>> A = jax.random.normal(jax.random.key(0), (20_000, 3))
        >>> b = A @ jnp.array([1.0, -2.0, 3.0])
        >>> non_negative = optax.projections.projection_non_negative
        >>> fit = js.sketched_constrained_lstsq(jax.random.key(1), A, b, non_negative, m=2000)
        >>> bool(fit.ok), fit.x.round().tolist()
        (True, [1.0, 0.0, 3.0])
    """
    if not callable(projection):
        raise TypeError(
            "projection must be a function such as optax.projections.projection_non_negative, "
            f"got {describe(projection)}."
        )
    if not isinstance(projection, jax.tree_util.Partial):
        projection = jax.tree_util.Partial(projection)
    problem = make_problem(A, b, weights, in_place=is_at_hand(projection))
    if problem.rounded and not _takes_float64(projection, problem):
        problem = problem.narrowed()
    return solve_composite(
        key,
        problem,
        _Constraint(projection),
        m=m,
        sketch=sketch,
        refine=refine,
        tol=tol,
        max_iterations=max_iterations,
        max_sketches=max_sketches,
    )
