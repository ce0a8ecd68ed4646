"""Time steppers, and the compiled loop that controls them."""

from rdsim._solve.stepper.loop import advance
from rdsim._solve.stepper.methods import METHODS
from rdsim._solve.stepper.state import Control, Settings, Status, start_control

__all__ = ["METHODS", "Control", "Settings", "Status", "advance", "start_control"]
