"""Bifurcation analysis: equilibria, cycles and patterns as one or two parameters vary."""

from rdsim._studies.continuation.api import continuation

__all__ = ["continuation"]
