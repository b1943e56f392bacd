"""Solvers: one file for each."""

from jaxsketch.solvers.lstsq import Preconditioner, lstsq, preconditioner
from jaxsketch.solvers.sketched_lstsq import sketch_and_solve, sketched_lstsq
from jaxsketch.solvers.solution import Solution, Status

__all__ = [
    "Preconditioner",
    "Solution",
    "Status",
    "lstsq",
    "preconditioner",
    "sketch_and_solve",
    "sketched_lstsq",
]
