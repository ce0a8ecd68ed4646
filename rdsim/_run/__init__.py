"""One simulation, from a case to a result."""

from rdsim._run.api import run, simulate
from rdsim._run.integration import Integration
from rdsim._run.plan import check_solver, make_plan, survey

__all__ = ["Integration", "check_solver", "make_plan", "run", "simulate", "survey"]
