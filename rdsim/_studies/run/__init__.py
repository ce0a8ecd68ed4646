"""One simulation, from a case to a result."""

from rdsim._studies.run.api import run, simulate

__all__ = ["run", "simulate"]
