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
    "plot_dispersion": "_figures.dispersion",
    "report": "_report",
    "run": "_run",
    "simulator": "_simulator",
    "sweep": "_sweep",
    "verify": "_verify",
}

__all__ = ["ComputationError", "InputError", "RdsimWarning"]
__all__ += list(_HOMES)

if TYPE_CHECKING:
    from rdsim._analysis import analyze as analyze
    from rdsim._analysis import critical_value as critical_value
    from rdsim._analysis import design as design
    from rdsim._analysis import find_turing as find_turing
    from rdsim._analysis import linear_sweep as linear_sweep
    from rdsim._case import Case as Case
    from rdsim._case import load_case as load_case
    from rdsim._catalogue import models as models
    from rdsim._continuation import continuation as continuation
    from rdsim._export import export as export
    from rdsim._figures import animate as animate
    from rdsim._figures import plot as plot
    from rdsim._figures.dispersion import plot_dispersion as plot_dispersion
    from rdsim._fit import fit as fit
    from rdsim._limit import limit as limit
    from rdsim._model import Model as Model
    from rdsim._report import report as report
    from rdsim._run import run as run
    from rdsim._simulator import simulator as simulator
    from rdsim._store import open_result as open_result
    from rdsim._sweep import sweep as sweep
    from rdsim._verify import verify as verify


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rdsim' has no attribute '{name}'")
    return getattr(importlib.import_module(f"rdsim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
