"""Solves the problem that a stream has seen."""

import dataclasses
import functools
from typing import Any

import jax
from jax import Array

from jaxsketch._core.dtypes import real_dtype
from jaxsketch._core.inputs import to_device
from jaxsketch._core.status import Status
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.operators.dense import Dense
from jaxsketch.sketches.rules import RowRules
from jaxsketch.solvers.direct import fit_dense
from jaxsketch.solvers.problem import Problem, as_ridge
from jaxsketch.solvers.rank import lost_rank, rank_faults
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
    ridge = as_ridge(ridge)
    ridge = None if ridge is None else to_device(ridge).astype(real_dtype(Sb.dtype))
    # Without the sketch, one compiled program serves every limit.
    return _solve(dataclasses.replace(state, _sketch=None), ridge, S and S._rules(), guaranteed)


@functools.partial(jax.jit, static_argnums=(2, 3))
@with_automatic_axes
def _solve(
    state: Stream, ridge: Array | None, rules: RowRules | None, guaranteed: bool
) -> Solution:
    small, exact = Problem(Dense(state.SA), state.Sb, None, ridge), rules is None
    fit, factor = fit_dense(
        state.SA, small.B, ridge, delta=None if exact else state._delta, rules=rules
    )
    if exact:
        lost = lost_rank(factor, small.A, None)
    else:
        witnesses = state._sums.witnesses + state._remainders.witnesses
        lost = rank_check.lost_rank(factor, witnesses, state._full_rank)
    faults = {Status.NEGATIVE_WEIGHT: state._negative, Status.INVALID_STREAM: ~state._ledger.valid}
    dropped = rank_faults(factor, small, fit.x, exact=True, lost=lost)
    return small.solution(fit, faults, dropped, m=state.m, guaranteed=guaranteed, exact=exact)
