"""Many simulations of one case, over a grid of parameter values and seeds."""

from rdsim._studies.sweep.api import sweep
from rdsim._studies.sweep.seeds import ensemble

__all__ = ["ensemble", "sweep"]
