"""Linear stability of homogeneous states: of one case, over parameter maps, and in reverse."""

from rdsim._studies.stability.analysis import analyze
from rdsim._studies.stability.critical import critical_value
from rdsim._studies.stability.inverse import design
from rdsim._studies.stability.maps import linear_sweep
from rdsim._studies.stability.turing_search import find_turing

__all__ = ["analyze", "critical_value", "design", "find_turing", "linear_sweep"]
