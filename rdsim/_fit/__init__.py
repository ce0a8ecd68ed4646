"""Estimates parameters from observations, by gradients through the simulation."""

from rdsim._fit.api import Fit, fit

__all__ = ["Fit", "fit"]
