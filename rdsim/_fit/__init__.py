"""Estimates parameters from observations, by gradients through the simulation."""

from rdsim._fit.api import fit

__all__ = ["fit"]
