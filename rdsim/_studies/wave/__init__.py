"""Invasion fronts."""

from rdsim._studies.wave.api import wave
from rdsim._studies.wave.measuring import front_speed

__all__ = ["front_speed", "wave"]
