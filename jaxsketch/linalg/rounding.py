"""What rounding can do. Every bound and every choice between Cholesky and QR takes it from here."""

import functools
from typing import Any

import numpy as np

from jaxsketch._core.arrays import Array

# The backward error that bounds allow for, in epsilons of each column's norm. Calibrated.
_ROUNDING = 4
# With unit columns, singular values below this many epsilons of the largest are rounding noise.
# Sketching and QR err by a few epsilons a column whatever the row count, so it has no factor n.
_CUTOFF = 16
# A Gram matrix may have this relative error in its smallest eigenvalue. Each step of refinement
# then gains two digits, and a singular matrix does not pass for a regular one.
_GRAM_ERROR = 1e-2


@functools.cache
def epsilon(dtype: Any) -> float:
    """The spacing of numbers at one."""
    return float(np.finfo(dtype).eps)


def rounding_error(dtype: Any) -> float:
    """The relative error to allow for in each column of a matrix."""
    return _ROUNDING * epsilon(dtype)


def rank_cutoff(dtype: Any) -> float:
    """The relative singular value below which a matrix with unit columns counts as singular."""
    return _CUTOFF * epsilon(dtype)


def survives_squaring(condition: Array, precision: Any = None) -> Array:
    """Whether Cholesky of the Gram matrix will do, for this condition with unit columns.

    Where it will not, QR is needed. `precision` is that of the Gram matrix, by default the
    condition's own.
    """
    return condition < (_GRAM_ERROR / epsilon(precision or condition.dtype)) ** 0.5
