"""Checks on the matrix and the rank that a factorisation is asked for."""

from typing import Any

from jaxsketch._core.checks import require_memory, static_int
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_working_matrix


def as_square_matrix(value: Any) -> Operator:
    """The argument A as an operator for a `program`."""
    A = as_working_matrix("A", value, in_place=True)
    if A.shape[0] != A.shape[1]:
        raise ValueError(
            f"A must be square, got shape {A.shape}. For other shapes, use js.lstsq or "
            "js.randomized_svd."
        )
    return A


def as_rank(rank: Any, A: Operator, *, minimum: int = 1) -> int:
    """`rank` as an int that A can have, and whose vectors fit in memory."""
    rank = static_int("rank", rank, minimum=minimum)
    if rank > min(A.shape):
        raise ValueError(
            f"rank must be at most {min(A.shape)} for A of shape {A.shape}, got {rank}."
        )
    require_memory(
        f"A factor of rank {rank:,}", max(A.shape) * rank * A.dtype.itemsize, "Lower it."
    )
    return rank
