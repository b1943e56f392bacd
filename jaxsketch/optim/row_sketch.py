"""The Newton step from a sketch of B's rows, for many more examples than parameters."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core.arithmetic import nonzero
from jaxsketch._core.checks import require_memory
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_matrix
from jaxsketch.optim.curvature import LocalCurvature
from jaxsketch.optim.damping import Problem
from jaxsketch.optim.method import Method, Proposal, is_stale
from jaxsketch.optim.preconditioner import InverseHessian, Preconditioner, precondition
from jaxsketch.optim.state import SketchedNewtonState
from jaxsketch.sketches.family import Family, draw, rules_of
from jaxsketch.sketches.sparse_sign import sparse_sign

# A step shrinks the error of a quadratic by about d/m. More rows than this save too few steps.
_ROWS_PER_PARAMETER = 24
# The rest of a step is cheap on a sparse B. So its default keeps the m·d² operations of the Gram
# matrix to this many for each non-zero, down to this many rows for each parameter.
_OPERATIONS_PER_NONZERO = 500
_SPARSE_ROWS_PER_PARAMETER = 12
# So few rows cost next to nothing, and spare small problems the noise of a tiny sketch.
_FEWEST_ROWS = 1024
# The default sketch has at most this many entries: 1 GiB in float64.
_MOST_ENTRIES = 2**27
# Beyond this d the default is a Woodbury sketch, with a number of rows in this range.
LARGEST_FACTORED = 4096
_WOODBURY_ROWS = (16, 2048)


def default_rows(d: int, nonzeros: int | None = None) -> int:
    """The default m, for a B that is dense or has this many non-zeros.

    min(m, d) is the height of a kept factorisation, so saved states depend on that.
    """
    affordable = _MOST_ENTRIES // max(d, 1)
    if d > LARGEST_FACTORED:
        return int(np.clip(affordable, *_WOODBURY_ROWS))
    rows = _ROWS_PER_PARAMETER * d
    if nonzeros is not None:
        balanced = _OPERATIONS_PER_NONZERO * nonzeros // d**2
        rows = min(rows, max(balanced, _SPARSE_ROWS_PER_PARAMETER * d))
    return min(max(rows, _FEWEST_ROWS), affordable)


def default_family(key: Array, m: int, data: Any) -> Any:
    return sparse_sign(key, m, data, nonzeros=2)


def sketch_rows(B: Operator, family: Family, key: Array, m: int, dtype: Any) -> Array:
    """S B for a fresh sketch of m rows, or B itself if it is no taller than that."""
    n, d = B.shape
    size = min(m, n) * d * dtype.itemsize
    require_memory(f"A sketch of {m:,} rows for {d:,} parameters", size, "Use a smaller m.")
    if n <= m:
        return B._formed("the Hessian's square root", "Use a smaller m.").astype(dtype)
    data: Any = jax.ShapeDtypeStruct(B.shape, dtype)
    if family is not default_family and not rules_of(family, data, m).oblivious:
        data = B = as_matrix("the Hessian's square root", B._as_given())
    return B._sketched(draw(family, key, m, data)).astype(dtype)


def _hidden_decrement(local: LocalCurvature, problem: Problem, found: Preconditioner) -> Array:
    """The decrement along a direction that the sketch dropped, if that is more than rounding.

    An intercept beside timestamps has one in float32. Dependent columns do not.
    """
    zero, eps = jnp.zeros_like(found.decrement), jnp.finfo(found.null.dtype).eps
    if local.residual is None:
        return zero
    B, r, damping = jax.lax.stop_gradient((local.root, local.residual, problem.damping))

    def measure() -> Array:
        z = B._multiply_vector(found.null).astype(r.dtype)
        slope, image, size = jnp.abs(jnp.sum(z * r)), jnp.linalg.norm(z), jnp.linalg.norm(r)
        # The null vector has length one in the units of B's columns.
        return jnp.where(slope > eps / 2 * size, slope / nonzero(image), 0).astype(zero.dtype)

    applies = local.is_whole & jnp.all(damping <= eps * found.sizes**2) & jnp.any(found.null != 0)
    return jax.lax.cond(applies, measure, lambda: zero)


@dataclasses.dataclass(frozen=True)
class RowSketch(Method):
    """Its fields are the options of `scale_by_sketched_newton`."""

    m: int | None
    sketch: Family | None
    bias_correction: bool
    refresh_every: Any

    def kept_shapes(self, d: int) -> dict[str, tuple[int, ...]]:
        if self.refresh_every is None:
            return {}
        return {"matrix": (min(self.m or default_rows(d), d), d), "outer": (), "shrink": ()}

    def propose(
        self, key: Array, local: LocalCurvature, problem: Problem, state: SketchedNewtonState
    ) -> Proposal:
        if self.refresh_every is None:
            found, uses, kept = self.factor(key, local, problem), jnp.zeros_like(state.uses), {}
        else:
            found, uses = self._reuse_or_factor(key, local, problem, state)
            kept = found.inverse._asdict()
        step = found.inverse.shrink * found.inverse.solve(problem.gradient)
        decrement = jnp.maximum(found.decrement, _hidden_decrement(local, problem, found))
        return Proposal(step, decrement, found.sizes, found.fallback, uses, kept)

    def factor(self, key: Array, local: LocalCurvature, problem: Problem) -> Preconditioner:
        """The preconditioner from a fresh sketch. It has no derivatives."""
        n, d = local.root.shape
        m = self.m or default_rows(d, local.nonzeros)
        X = sketch_rows(local.root, self.sketch or default_family, key, m, problem.gradient.dtype)
        return precondition(
            *jax.lax.stop_gradient((X, problem)),
            debias=bool(self.bias_correction) and n > m,
            to_keep=self.refresh_every is not None,
        )

    def _reuse_or_factor(
        self, key: Array, local: LocalCurvature, problem: Problem, state: Any
    ) -> tuple[Preconditioner, Array]:
        """The kept preconditioner or a new one, and its uses."""
        kept = InverseHessian(*(state.preconditioner[name] for name in InverseHessian._fields))

        def refresh() -> tuple[Preconditioner, Array]:
            found = self.factor(key, local, problem)
            W = found.inverse.matrix
            inverse = found.inverse._replace(
                matrix=jnp.pad(W, ((0, len(kept.matrix) - len(W)), (0, 0)))
            )
            return found._replace(inverse=inverse), jnp.ones_like(state.uses)

        def reuse() -> tuple[Preconditioner, Array]:
            decrement = kept.decrement(jax.lax.stop_gradient(problem.gradient))
            # One that holds added damping would flatter the point, so the last estimate stands.
            is_damped = (problem.extra > 0) | (kept.outer != 0)
            decrement = jnp.maximum(decrement, jnp.where(is_damped, state.decrement, 0))
            unknown, fallback = (
                jnp.zeros_like(problem.damping),
                jnp.zeros_like(state.fallback),
            )
            return Preconditioner(kept, decrement, unknown, fallback, unknown), state.uses + 1

        return jax.lax.cond(is_stale(state, self.refresh_every), refresh, reuse)
