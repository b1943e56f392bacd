"""Solves the problem that a stream has seen."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.dtypes import real_dtype
from jaxsketch._core.status import Status
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.solvers.dense import fit_dense, to_solution
from jaxsketch.solvers.problem import as_ridge
from jaxsketch.solvers.solution import Solution
from jaxsketch.streaming import rank_check
from jaxsketch.streaming.state import Stream, require_stream


def solve(state: Stream, *, ridge: Any = 0.0) -> Solution:
    """The least-squares solution for the rows so far, with the error bounds of `sketched_lstsq`.

    It costs O(md²) and leaves the stream as it is. Each call's bounds may fail with probability
    delta, so allow for that if you stop a stream because of what a solve shows. The solution is
    `exact` only if `max_rows` is at most m, however few rows have come.

    Args:
        state: The stream.
        ridge: A non-negative penalty on ‖x‖².

    Returns:
        A `Solution`. Its status is `INVALID_STREAM` if a row number was repeated or out of range.

    Examples:
        >>> state = js.streaming.init(jax.random.key(0), 2**40, 2, m=50)
        >>> A = np.stack([np.ones(100), np.arange(100)], axis=1)
        >>> state = js.streaming.update(state, A, A @ [3, 2])
        >>> js.streaming.solve(state).x.round(2).tolist()
        [3.0, 2.0]
    """
    require_stream(state)
    (m, d), S, Sb = state._sums.SA.shape, state._sketch, state._sums.Sb
    targets = Sb.shape[1] if Sb.ndim == 2 else 1
    guaranteed = S is None or S._rules().backs_bound(m, d, state._delta / targets)
    ridge = as_ridge(ridge, real_dtype(Sb.dtype))
    # Without the sketch, one compiled program serves every family and limit.
    return _solve(dataclasses.replace(state, _sketch=None), ridge, S is None, guaranteed)


@functools.partial(jax.jit, static_argnums=(2, 3))
@with_automatic_axes
def _solve(state: Stream, ridge: Array | None, exact: bool, guaranteed: bool) -> Solution:
    X, Y = state.SA, state.Sb.reshape(state.m, -1)
    fit = fit_dense(X, Y, ridge, delta=None if exact else state._delta)
    if exact:
        lost = fit.factor.lost_rank_of(X, None)
    else:
        witnesses = state._sums.witnesses + state._remainders.witnesses
        lost = rank_check.lost_rank(fit.factor, witnesses, state._full_rank)
    solution = to_solution(
        fit,
        vector=state.Sb.ndim == 1,
        negative=state._negative if ridge is None else state._negative | (ridge < 0),
        lost=lost,
        m=state.m,
        guaranteed=guaranteed,
    )
    valid = state._ledger.valid
    return dataclasses.replace(
        solution,
        x=jnp.where(valid, solution.x, jnp.nan),
        error_bound=jnp.where(valid, solution.error_bound, jnp.inf),
        status=jnp.where(valid, solution.status, jnp.int32(Status.INVALID_STREAM)),
    )
