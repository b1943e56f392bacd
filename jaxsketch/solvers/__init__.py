"""Solvers: one file for each."""

from jaxsketch.solvers.sketched_lstsq import sketch_and_solve, sketched_lstsq
from jaxsketch.solvers.solution import Solution, Status

__all__ = ["Solution", "Status", "sketch_and_solve", "sketched_lstsq"]
