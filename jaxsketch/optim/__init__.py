"""Sketched Newton as optax transformations."""

from jaxsketch.optim.gauss_newton import gauss_newton_curvature
from jaxsketch.optim.linear import linear_curvature
from jaxsketch.optim.newton import scale_by_sketched_newton, sketched_newton
from jaxsketch.optim.state import SketchedNewtonState

__all__ = [
    "SketchedNewtonState",
    "gauss_newton_curvature",
    "linear_curvature",
    "scale_by_sketched_newton",
    "sketched_newton",
]
