"""Takes a case through time: chooses the method, drives the compiled loop and watches the result."""

from rdsim._solve.integrator.integrator import Integrator
from rdsim._solve.integrator.plan import check_solver, make_plan
from rdsim._solve.integrator.survey import survey

__all__ = ["Integrator", "check_solver", "make_plan", "survey"]
