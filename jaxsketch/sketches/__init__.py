"""Sketch operators: one file for each family."""

from jaxsketch._products import KhatriRao, Kronecker
from jaxsketch.sketches.ams import ams
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.fjlt import fjlt
from jaxsketch.sketches.gaussian import gaussian
from jaxsketch.sketches.less import less, leverage_sampling
from jaxsketch.sketches.leverage import approximate_leverage_scores, leverage_scores
from jaxsketch.sketches.rademacher import rademacher
from jaxsketch.sketches.row_counts import embedding_rows, linf_rows, paper_rows
from jaxsketch.sketches.sparse_sign import count_sketch, sparse_sign
from jaxsketch.sketches.sparsified import less_uniform, sparsified, uniform_sampling
from jaxsketch.sketches.srct import srct
from jaxsketch.sketches.srft import srft
from jaxsketch.sketches.srht import mixed_srht, srht
from jaxsketch.sketches.tensor import tensor_srct, tensor_srht

__all__ = [
    "KhatriRao",
    "Kronecker",
    "Sketch",
    "ams",
    "approximate_leverage_scores",
    "count_sketch",
    "embedding_rows",
    "fjlt",
    "gaussian",
    "less",
    "less_uniform",
    "leverage_sampling",
    "leverage_scores",
    "linf_rows",
    "mixed_srht",
    "paper_rows",
    "rademacher",
    "sparse_sign",
    "sparsified",
    "srct",
    "srft",
    "srht",
    "tensor_srct",
    "tensor_srht",
    "uniform_sampling",
]
