"""The explorer: a running simulation, served to a page that shows it and changes it."""

from rdsim._explore.api import Explorer, explore

__all__ = ["Explorer", "explore"]
