"""Time steppers, and the compiled loop that controls them."""

from rdsim._stepper.loop import Control, Settings, Status, advance, start_control
from rdsim._stepper.methods import METHODS

__all__ = ["METHODS", "Control", "Settings", "Status", "advance", "start_control"]
