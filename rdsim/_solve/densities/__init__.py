"""Which species are densities, that is, should not go below zero. Every command asks `find_densities`."""

from rdsim._solve.densities.rules import find_densities
from rdsim._solve.densities.samples import Ranges

__all__ = ["Ranges", "find_densities"]
