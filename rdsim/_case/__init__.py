"""A case: the model, parameters, domain, initial state, times and solver settings of one study."""

from rdsim._case.case import Case, CaseSource, load_case
from rdsim._case.initial import initial_state

__all__ = ["Case", "CaseSource", "initial_state", "load_case"]
