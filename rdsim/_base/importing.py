"""Imports of large libraries, which take most of the time of a short run."""

import gc
import importlib
from types import ModuleType


def import_quickly(name: str) -> ModuleType:
    """An import makes many objects and little garbage, so the collector rests meanwhile."""
    collects = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        if collects:
            gc.enable()
