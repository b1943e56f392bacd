"""Monte Carlo estimates of how sketches behave."""

from jaxsketch.montecarlo import instances
from jaxsketch.montecarlo._batches import trials

__all__ = ["instances", "trials"]
