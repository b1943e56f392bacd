"""Why a result can or cannot be trusted, and which fault is reported when there are several."""

import enum
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsketch._core.arrays import Array, namespace


class Status(enum.IntEnum):
    """Why a result can or cannot be trusted. Compare it with `status`, also under `jit`."""

    OK = 0
    """The result is valid."""
    NON_FINITE = 1
    """The input holds NaN or Inf, or the result overflows. Drop or fill those rows, or rescale."""
    NEGATIVE_WEIGHT = 2
    """A weight or a penalty is negative."""
    ILL_CONDITIONED = 3
    """The dtype cannot resolve the rank of A, or certify the result. Use float64, or a ridge."""
    RANK_LOST = 4
    """The sketch or rounding lost a direction of A, or the sketch is overfitted. Use more rows."""
    NOT_CONVERGED = 5
    """An iteration stopped before it met its tolerance. Use more rows, or a looser tolerance."""
    INVALID_STREAM = 6
    """A stream got a row number twice or beyond its limit, or was merged with another key's.

    Start it again, with one key and each row number once.
    """
    NOT_SYMMETRIC = 7
    """A matrix that must be symmetric, or Hermitian, is not."""
    INDEFINITE = 8
    """A matrix that must be positive semidefinite has a negative eigenvalue."""
    SINGULAR = 9
    """A linear system is singular and has no solution. Use a positive shift."""
    UNBOUNDED = 10
    """The objective keeps falling as the parameters grow, as on separable data. Add a penalty."""
    STALLED = 11
    """No step lowers the objective, although the point is not stationary."""
    NOT_MIXED = 12
    """The chains of a rare-event estimate did not mix. Give them more moves or more particles."""
    TIED = 13
    """Ties in the score kept a rare-event estimate from reaching its threshold."""
    UNREACHED = 14
    """No sketch reached the threshold: the event is impossible, or rarer than the search went."""


# A cause comes before the faults that it brings about.
_PRECEDENCE = (
    Status.INVALID_STREAM,
    Status.NEGATIVE_WEIGHT,
    Status.NON_FINITE,
    Status.NOT_SYMMETRIC,
    Status.INDEFINITE,
    Status.SINGULAR,
    Status.ILL_CONDITIONED,
    Status.RANK_LOST,
    Status.UNBOUNDED,
    Status.STALLED,
    Status.UNREACHED,
    Status.TIED,
    Status.NOT_MIXED,
    Status.NOT_CONVERGED,
)

# Whether each of some faults holds, as a boolean array or a Python bool.
Faults = Mapping[Status, Any]


def status_of(*groups: Faults) -> Array:
    """The foremost fault that holds in any of the groups, or `OK`, as an int32 array."""
    faults = [fault for group in groups for fault in group.items() if fault[1] is not False]
    xp = namespace(*(holds for _, holds in faults))
    if xp is np and all(holds is np.False_ for _, holds in faults):
        return np.int32(Status.OK.value)
    status = xp.asarray(Status.OK.value, xp.int32)
    for code, holds in sorted(faults, key=lambda fault: -_PRECEDENCE.index(fault[0])):
        status = xp.where(holds, xp.asarray(code.value, xp.int32), status)
    return status


def faults_in(status: Array, *codes: Status) -> Faults:
    """Which of `codes` occur in an array of statuses, for a result that builds on others."""
    return {code: (status == code.value).any() for code in codes}


class HasStatus:
    """Gives a result with a `status` its `ok`."""

    @property
    def ok(self) -> Array:
        """Whether `status` is `Status.OK`."""
        return self.status == Status.OK.value  # type: ignore[attr-defined]
