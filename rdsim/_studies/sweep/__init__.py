"""Many simulations of one case, over a grid of parameter values and seeds."""

from rdsim._studies.sweep.api import sweep

__all__ = ["sweep"]
