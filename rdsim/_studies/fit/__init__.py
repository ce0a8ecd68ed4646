"""Estimates parameters from observations, by gradients through the simulation."""

from rdsim._studies.fit.api import fit

__all__ = ["fit"]
