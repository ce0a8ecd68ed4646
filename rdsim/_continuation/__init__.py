"""Bifurcation analysis: equilibria, cycles and patterns as one or two parameters vary."""

from rdsim._continuation.api import continuation

__all__ = ["continuation"]
