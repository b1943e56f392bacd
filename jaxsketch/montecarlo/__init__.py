"""Monte Carlo estimates of how sketches behave."""
