"""Monte Carlo estimates of how sketches behave."""

from jaxsketch.montecarlo import instances
from jaxsketch.montecarlo.batches import trials
from jaxsketch.montecarlo.deviations import (
    direction_deviations,
    excess_losses,
    l2_deviations,
    linf_deviations,
)
from jaxsketch.montecarlo.diagnostics import (
    column_norms,
    jl_distortion,
    max_inner_product,
    product_error,
    subspace_distortion,
)
from jaxsketch.montecarlo.estimates import Interval, exceedance, failure_probability, quantile
from jaxsketch.montecarlo.plots import plot_deviations, plot_failure, plot_tail
from jaxsketch.montecarlo.properties import (
    CoordinatewiseEmbedding,
    HansonWright,
    InversionBias,
    coordinatewise_embedding,
    hanson_wright,
    inversion_bias,
    jl_moments,
)
from jaxsketch.montecarlo.search import RowCount, smallest_m
from jaxsketch.montecarlo.sweeps import Table, sweep
from jaxsketch.montecarlo.tails import TailProbability, tail_probability
from jaxsketch.montecarlo.theory import gaussian_tail

__all__ = [
    "CoordinatewiseEmbedding",
    "HansonWright",
    "Interval",
    "InversionBias",
    "RowCount",
    "Table",
    "TailProbability",
    "column_norms",
    "coordinatewise_embedding",
    "direction_deviations",
    "exceedance",
    "excess_losses",
    "failure_probability",
    "gaussian_tail",
    "hanson_wright",
    "instances",
    "inversion_bias",
    "jl_distortion",
    "jl_moments",
    "l2_deviations",
    "linf_deviations",
    "max_inner_product",
    "plot_deviations",
    "plot_failure",
    "plot_tail",
    "product_error",
    "quantile",
    "smallest_m",
    "subspace_distortion",
    "sweep",
    "tail_probability",
    "trials",
]
