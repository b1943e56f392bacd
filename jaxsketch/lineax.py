"""A solver for `lineax.linear_solve`. It needs lineax installed."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsketch._core.checks import as_key
from jaxsketch._core.dtypes import is_complex
from jaxsketch._core.status import Status
from jaxsketch.operators.conversion import as_matrix
from jaxsketch.sketches.family import Family
from jaxsketch.solvers.preconditioner import Preconditioner, preconditioner, solve_adjoint

try:
    import equinox as eqx
    import lineax as lx  # type: ignore[import-untyped]
except ImportError as error:
    raise ImportError("jaxsketch.lineax needs lineax: pip install lineax.") from error

__all__ = ["SketchedLeastSquares"]


class _State(eqx.Module):
    """The operator is the preconditioned tall matrix T, transposed and conjugated as marked."""

    preconditioner: Preconditioner
    # The operator's input and output structures, flattened so that they can be hashed.
    structures: tuple[Any, Any] = eqx.field(static=True)
    transposed: bool = eqx.field(static=True)
    conjugated: bool = eqx.field(static=True)


def _freeze(structure: Any) -> Any:
    leaves, tree = jax.tree.flatten(structure)
    return tuple(leaves), tree


def _unravel(frozen: Any, flat: Array) -> Any:
    leaves, tree = frozen
    ends = list(itertools.accumulate(leaf.size for leaf in leaves))

    def as_leaf(part: Array, like: jax.ShapeDtypeStruct) -> Array:
        if is_complex(part.dtype) and not is_complex(like.dtype):
            return part.reshape(like.shape)  # A cast would drop the imaginary part.
        return part.reshape(like.shape).astype(like.dtype)

    return tree.unflatten(map(as_leaf, jnp.split(flat, ends[:-1]), leaves))


class SketchedLeastSquares(lx.AbstractLinearSolver):
    """`js.lstsq` as a lineax solver, for operators of any shape and rank.

    The operator is used by its products, and not formed. Its preconditioner is lineax's `state`, so
    derivatives and further right-hand sides reuse it. Each leaf of the solution has the dtype that
    the operator takes.

    Attributes:
        key: A PRNG key.
        m: As for `js.lstsq`.
        sketch: As for `js.lstsq`.

    Examples:
        >>> import lineax
        >>> from jaxsketch.lineax import SketchedLeastSquares
        >>> A = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> solver = SketchedLeastSquares(jax.random.key(1))
        >>> b = A @ jnp.array([1.0, -2.0])
        >>> lineax.linear_solve(lineax.MatrixLinearOperator(A), b, solver).value.round(3).tolist()
        [1.0, -2.0]
    """

    key: Array = eqx.field(converter=as_key)
    m: int | None = eqx.field(default=None, static=True, kw_only=True)
    sketch: Family | None = eqx.field(default=None, static=True, kw_only=True)

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> _State:
        A = as_matrix("operator", operator)
        wide = A.shape[0] < A.shape[1]
        P = preconditioner(self.key, A.T if wide else A, m=self.m, sketch=self.sketch)
        structures = _freeze(operator.in_structure()), _freeze(operator.out_structure())
        return _State(P, structures, wide, False)

    def compute(
        self, state: _State, vector: Any, options: dict[str, Any]
    ) -> tuple[Any, lx.RESULTS, dict[str, Any]]:
        P, b = state.preconditioner, ravel_pytree(vector)[0]
        solve = functools.partial(solve_adjoint, P) if state.transposed else P.solve
        # The two solves are with T and Tᴴ, and the other two operators are their conjugates.
        conjugate = state.transposed != state.conjugated
        fit = solve(b.conj() if conjugate else b)
        result = lx.RESULTS.where(fit.ok, lx.RESULTS.successful, lx.RESULTS.singular)
        for status, code in (
            (Status.NON_FINITE, lx.RESULTS.nonfinite_input),
            (Status.NOT_CONVERGED, lx.RESULTS.max_steps_reached),
        ):
            result = lx.RESULTS.where(fit.status == status.value, code, result)
        x = _unravel(state.structures[0], fit.x.conj() if conjugate else fit.x)
        return x, result, {"num_steps": fit.iterations, "backward_error": fit.backward_error}

    def transpose(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        inputs, outputs = state.structures
        flipped = not state.transposed
        return _State(state.preconditioner, (outputs, inputs), flipped, state.conjugated), {}

    def conj(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        flipped = not state.conjugated
        return _State(state.preconditioner, state.structures, state.transposed, flipped), {}

    def assume_full_rank(self) -> bool:
        return False
