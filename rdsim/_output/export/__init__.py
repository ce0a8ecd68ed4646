"""Results in formats that other programs read."""

from rdsim._output.export.api import export

__all__ = ["export"]
