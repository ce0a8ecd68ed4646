"""Figures and animations of results. Matplotlib is loaded when the first one is drawn."""

from rdsim._output.figures.animation import animate, check_animation_target
from rdsim._output.figures.dispatch import plot

__all__ = ["animate", "check_animation_target", "plot"]
