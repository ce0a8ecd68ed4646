"""Bifurcation analysis: equilibria, cycles and patterns as one or two parameters vary."""

from rdsim._continuation.api import continuation
from rdsim._continuation.diagram import Diagram

__all__ = ["Diagram", "continuation"]
