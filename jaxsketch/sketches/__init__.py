"""Sketch operators: one file for each family."""

from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.gaussian import gaussian
from jaxsketch.sketches.rademacher import rademacher
from jaxsketch.sketches.row_counts import embedding_rows, linf_rows, paper_rows
from jaxsketch.sketches.sparse_sign import count_sketch, sparse_sign
from jaxsketch.sketches.srht import mixed_srht, srht

__all__ = [
    "Sketch",
    "count_sketch",
    "embedding_rows",
    "gaussian",
    "linf_rows",
    "mixed_srht",
    "paper_rows",
    "rademacher",
    "sparse_sign",
    "srht",
]
