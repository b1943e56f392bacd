"""Randomized sketching in JAX."""

from jaxsketch import montecarlo, streaming
from jaxsketch.kernels.backend import KernelInfo, kernel_info, use_kernels
from jaxsketch.kernels.fwht import fwht
from jaxsketch.optim import *  # noqa: F403
from jaxsketch.sketches import *  # noqa: F403
from jaxsketch.solvers import *  # noqa: F403
from jaxsketch.solvers._applications import *  # noqa: F403

__version__ = "0.1.0"

__all__ = ["KernelInfo", "fwht", "kernel_info", "montecarlo", "streaming", "use_kernels"]
