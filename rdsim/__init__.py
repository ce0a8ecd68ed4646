"""Simulation and analysis of reaction-cross-diffusion systems, typed as on paper.

The names below are the whole public interface. Each is imported on first use, so that `import rdsim`
loads no JAX.
"""

from typing import TYPE_CHECKING, Any

from rdsim._base.errors import ComputationError, InputError, RdsimWarning
from rdsim._base.importing import import_quickly

__version__ = "0.1.0"

_HOMES = {
    "Amplitude": "_studies.stability.expansion.amplitude",
    "Analysis": "_studies.stability.results",
    "Case": "_problem.case",
    "Diagram": "_studies.continuation.diagram",
    "Equilibrium": "_studies.stability.results",
    "Explorer": "_explore",
    "Fit": "_studies.fit.api",
    "Found": "_studies.stability.turing_search",
    "LimitStudy": "_studies.limit.study",
    "Model": "_problem.model",
    "Simulator": "_studies.simulator",
    "TuringSearch": "_studies.stability.turing_search",
    "Verification": "_studies.verify",
    "Wave": "_studies.wave.api",
    "amplitude": "_studies.stability.expansion.amplitude",
    "analyze": "_studies.stability",
    "animate": "_output.figures",
    "continuation": "_studies.continuation",
    "critical_value": "_studies.stability",
    "design": "_studies.stability",
    "ensemble": "_studies.sweep",
    "explore": "_explore",
    "export": "_output.export",
    "find_turing": "_studies.stability",
    "fit": "_studies.fit",
    "front_speed": "_studies.wave",
    "limit": "_studies.limit",
    "linear_sweep": "_studies.stability",
    "load_case": "_problem.case",
    "models": "_problem.catalogue",
    "open_result": "_store",
    "plot": "_output.figures",
    "plot_dispersion": "_output.figures.dispersion",
    "report": "_output.report",
    "run": "_studies.run",
    "simulator": "_studies.simulator",
    "sweep": "_studies.sweep",
    "verify": "_studies.verify",
    "wave": "_studies.wave",
}

__all__ = ["ComputationError", "InputError", "RdsimWarning"]
__all__ += list(_HOMES)

if TYPE_CHECKING:
    from rdsim._explore import Explorer as Explorer
    from rdsim._explore import explore as explore
    from rdsim._output.export import export as export
    from rdsim._output.figures import animate as animate
    from rdsim._output.figures import plot as plot
    from rdsim._output.figures.dispersion import plot_dispersion as plot_dispersion
    from rdsim._output.report import report as report
    from rdsim._problem.case import Case as Case
    from rdsim._problem.case import load_case as load_case
    from rdsim._problem.catalogue import models as models
    from rdsim._problem.model import Model as Model
    from rdsim._store import open_result as open_result
    from rdsim._studies.continuation import continuation as continuation
    from rdsim._studies.continuation.diagram import Diagram as Diagram
    from rdsim._studies.fit import fit as fit
    from rdsim._studies.fit.api import Fit as Fit
    from rdsim._studies.limit import limit as limit
    from rdsim._studies.limit.study import LimitStudy as LimitStudy
    from rdsim._studies.run import run as run
    from rdsim._studies.simulator import Simulator as Simulator
    from rdsim._studies.simulator import simulator as simulator
    from rdsim._studies.stability import analyze as analyze
    from rdsim._studies.stability import critical_value as critical_value
    from rdsim._studies.stability import design as design
    from rdsim._studies.stability import find_turing as find_turing
    from rdsim._studies.stability import linear_sweep as linear_sweep
    from rdsim._studies.stability.expansion.amplitude import Amplitude as Amplitude
    from rdsim._studies.stability.expansion.amplitude import amplitude as amplitude
    from rdsim._studies.stability.results import Analysis as Analysis
    from rdsim._studies.stability.results import Equilibrium as Equilibrium
    from rdsim._studies.stability.turing_search import Found as Found
    from rdsim._studies.stability.turing_search import TuringSearch as TuringSearch
    from rdsim._studies.sweep import ensemble as ensemble
    from rdsim._studies.sweep import sweep as sweep
    from rdsim._studies.verify import Verification as Verification
    from rdsim._studies.verify import verify as verify
    from rdsim._studies.wave import front_speed as front_speed
    from rdsim._studies.wave import wave as wave
    from rdsim._studies.wave.api import Wave as Wave


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rdsim' has no attribute '{name}'")
    return getattr(import_quickly(f"rdsim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
