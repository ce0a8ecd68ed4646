"""Models on domains: du/dt, and the bounds and Jacobians that steppers need."""

from rdsim._solve.operator.base import Operator, SpectralBounds, System, over_cells
from rdsim._solve.operator.build import build_operator

__all__ = ["Operator", "SpectralBounds", "System", "build_operator", "over_cells"]
