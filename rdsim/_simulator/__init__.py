"""The array-level core: a whole simulation as a JAX function."""

from rdsim._simulator.api import Simulator, simulator

__all__ = ["Simulator", "simulator"]
