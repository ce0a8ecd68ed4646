"""A case: the model, parameters, domain, initial state, times and solver settings of one study."""

from rdsim._problem.case.case import Case, CaseSource, load_case

__all__ = ["Case", "CaseSource", "load_case"]
