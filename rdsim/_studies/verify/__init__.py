"""The error of a run, estimated from runs with tighter tolerances and on finer grids."""

from rdsim._studies.verify.api import verify
from rdsim._studies.verify.result import Verification

__all__ = ["Verification", "verify"]
