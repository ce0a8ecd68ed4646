"""Linear stability of homogeneous states: of one case, over parameter maps, and in reverse."""

from rdsim._analysis.analysis import analyze
from rdsim._analysis.critical import critical_value
from rdsim._analysis.inverse import design
from rdsim._analysis.maps import linear_sweep
from rdsim._analysis.turing_search import find_turing

__all__ = ["analyze", "critical_value", "design", "find_turing", "linear_sweep"]
