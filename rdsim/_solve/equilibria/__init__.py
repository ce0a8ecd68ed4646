"""Homogeneous equilibria of a model's kinetics, found with no guess from the user."""

from rdsim._solve.equilibria.following import follow_equilibrium
from rdsim._solve.equilibria.reference import reference_equilibrium
from rdsim._solve.equilibria.search import Equilibria, search_equilibria

__all__ = ["Equilibria", "follow_equilibrium", "reference_equilibrium", "search_equilibria"]
