"""Solves the problem that a stream has seen."""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsketch._core.arithmetic import adjoint, largest, nonzero, norm
from jaxsketch._core.arrays import Array
from jaxsketch._core.dtypes import real_dtype, with_precision_of
from jaxsketch._core.inputs import (
    SMALLEST_FLOAT32_COLUMN,
    is_traced,
    to_device,
    vanishes_in_float32,
)
from jaxsketch._core.status import Status
from jaxsketch.kernels import lapack
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.linalg.cholesky_qr import whiten
from jaxsketch.linalg.factorization import Factorization
from jaxsketch.linalg.rounding import epsilon, rank_cutoff
from jaxsketch.operators.dense import Dense
from jaxsketch.operators.placement import cast, delivered, is_at_hand, program
from jaxsketch.sketches.rules import RowRules
from jaxsketch.solvers.direct import fit_dense
from jaxsketch.solvers.problem import Problem, as_ridge
from jaxsketch.solvers.rank import lost_rank, needs_dropped, rank_faults
from jaxsketch.solvers.solution import Solution
from jaxsketch.streaming import rank_check
from jaxsketch.streaming.state import Stream, is_narrow, require_stream
from jaxsketch.streaming.sums import SPLIT_NOISE, Rounding, Sums, totals


class _Wide(NamedTuple):
    """The sums of a float32 stream in float64, and its SA without the noise of their rounding."""

    sums: Sums
    SA: Array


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
        A stream without rows raises `ValueError`, and under `jit` has that status too.

    Examples:
        >>> state = js.streaming.init(jax.random.key(0), 2**40, 2, m=50)
        >>> A = np.stack([np.ones(100), np.arange(100)], axis=1)
        >>> state = js.streaming.update(state, A, A @ [3, 2])
        >>> js.streaming.solve(state).x.round(2).tolist()
        [3.0, 2.0]
    """
    require_stream(state)
    if not is_traced(state._ledger) and state.rows == 0:
        raise ValueError("The stream must have at least one row. Add some with update or consume.")
    (m, d), S, Sb = state._sums.SA.shape, state._sketch, state._sums.Sb
    targets = Sb.shape[1] if Sb.ndim == 2 else 1
    guaranteed = S is None or S._rules().backs_bound(m, d, state._delta / targets)
    ridge = as_ridge(ridge)
    at_hand = is_at_hand((state, ridge))
    wide = _widened(state) if at_hand and int(state._rounding) == Rounding.NOTHING else None
    if ridge is not None:
        dtype = real_dtype(Sb.dtype if wide is None else wide.SA.dtype)
        ridge = cast(ridge if at_hand else to_device(ridge), dtype)
    # Without the sketch, one compiled program serves every limit.
    rules = None if S is None else S._rules()
    fit, factor = _solve(dataclasses.replace(state, _sketch=None), wide, ridge, rules, guaranteed)
    if wide is not None:
        fit = jax.tree.map(_narrowed, fit)
    elif at_hand and int(state._rounding) == Rounding.DATA and _drops_too_much(state, fit, factor):
        flagged = np.int32(Status.ILL_CONDITIONED)
        fit = dataclasses.replace(fit, status=flagged, error_bound=np.full_like(fit.x, np.inf))
    return delivered(fit) if at_hand else fit


def _drops_too_much(state: Stream, fit: Solution, factor: Factorization) -> bool:
    """Whether the sketch with all its digits needs a direction that a float32 solve dropped."""
    m, d = state._sums.SA.shape
    if fit.rank == d or not fit.ok or (wide := _widened(state)) is None:
        return False
    Y, x = wide.sums.Sb.reshape(m, -1), np.asarray(fit.x, wide.SA.dtype).reshape(d, -1)
    with np.errstate(all="ignore"):
        return bool(needs_dropped(jax.device_get(factor), Dense(wide.SA), Y, None, x))


def _narrowed(x: Array) -> Array:
    return cast(x, with_precision_of(x.dtype, np.float32)) if x.dtype.kind in "fc" else x


def _widened(state: Stream) -> _Wide | None:
    """The sums with both their parts, if the remainders hold further digits of the sketch."""
    if not is_narrow(state._sums.SA.dtype):
        return None
    sums = Sums(*map(totals, state._sums, state._remainders))
    sizes = np.append(largest(sums.SA), largest(sums.Sb))
    # Remainders that are too small for float32 have been flushed.
    if not ((sizes == 0) | (sizes > SMALLEST_FLOAT32_COLUMN / epsilon(np.float32))).all():
        return None
    with np.errstate(all="ignore"):
        return _Wide(sums, sums.SA if state._sketch is None else _without_noise(sums.SA))


def _without_noise(SA: np.ndarray) -> np.ndarray:
    """SA, made singular in the directions in which only rounding keeps it from being so."""
    factor = whiten(SA)
    if not factor.finite or (factor.rank == SA.shape[1] and factor.condition < 1 / SPLIT_NOISE):
        return SA
    norms = norm(SA)
    X = SA / nonzero(norms)
    _, s, Vh = lapack.svd(lapack.qr(X, mode="r"))
    noise = Vh[(s < SPLIT_NOISE * s[0]) & (s > rank_cutoff(s.dtype) / 4 * s[0])]
    return (X - X @ adjoint(noise) @ noise) * norms if len(noise) else SA


@program(3, 4, deliver=False)
@with_automatic_axes
def _solve(
    state: Stream, wide: _Wide | None, ridge: Any, rules: RowRules | None, guaranteed: bool
) -> tuple[Solution, Factorization]:
    sums = Sums(*map(operator.add, state._sums, state._remainders)) if wide is None else wide.sums
    names = state._names.columns if sums.Sb.ndim == 2 and sums.Sb.shape[1] > 1 else None
    small = Problem(Dense(sums.SA), sums.Sb, None, ridge, wide is not None, columns=names)
    X, exact = sums.SA if wide is None else wide.SA, rules is None
    fit, factor = fit_dense(X, small.B, ridge, delta=None if exact else state._delta, rules=rules)
    if exact:
        lost = lost_rank(factor, small.A, None)
    else:
        # The witnesses have the same noise as the sketch, so a null vector fits them less well.
        allowance = 1 if wide is None else SPLIT_NOISE / rank_cutoff(X.dtype)
        blurred = dataclasses.replace(factor, condition=factor.condition * allowance)
        lost = rank_check.lost_rank(blurred, sums.witnesses, state._full_rank)
    faults = {
        Status.NEGATIVE_WEIGHT: state._negative,
        Status.INVALID_STREAM: ~state._ledger.valid | (state._ledger.count == 0).all(),
    }
    if is_narrow(X.dtype):
        flushed = vanishes_in_float32(X).any() | vanishes_in_float32(small.B).any()
        faults[Status.ILL_CONDITIONED] = flushed
    dropped = rank_faults(factor, small, fit.x, lost=lost)
    solution = small.solution(fit, faults, dropped, m=state.m, guaranteed=guaranteed, exact=exact)
    return solution, factor
