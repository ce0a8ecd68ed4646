"""Homogeneous equilibria of a model's kinetics, found with no guess from the user."""

from rdsim._equilibria.reference import reference_equilibrium
from rdsim._equilibria.search import Equilibria, find_equilibria, search_equilibria

__all__ = ["Equilibria", "find_equilibria", "reference_equilibrium", "search_equilibria"]
