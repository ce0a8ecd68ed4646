"""Simulation and analysis of reaction-cross-diffusion systems, typed as on paper.

The names below are the whole public interface. Each is imported on first use, so that `import rdsim`
loads no JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rdsim._errors import ComputationError, InputError, RdsimWarning

__version__ = "0.1.0"

_HOMES = {
    "Case": "_case",
    "Model": "_model",
    "analyze": "_analysis",
    "animate": "_figures",
    "continuation": "_continuation",
    "critical_value": "_analysis",
    "design": "_analysis",
    "export": "_export",
    "find_turing": "_analysis",
    "fit": "_fit",
    "limit": "_limit",
    "linear_sweep": "_analysis",
    "load_case": "_case",
    "models": "_catalogue",
    "open_result": "_store",
    "plot": "_figures",
    "plot_dispersion": "_analysis",
    "report": "_report",
    "run": "_run",
    "simulator": "_simulator",
    "sweep": "_sweep",
}

__all__ = ["ComputationError", "InputError", "RdsimWarning"]
__all__ += list(_HOMES)

if TYPE_CHECKING:
    pass


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rdsim' has no attribute '{name}'")
    return getattr(importlib.import_module(f"rdsim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
