"""Linear stability of homogeneous states: of one case, over parameter maps, and in reverse."""

from rdsim._analysis.maps import linear_sweep

__all__ = ["linear_sweep"]
