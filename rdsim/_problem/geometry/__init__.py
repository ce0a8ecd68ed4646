"""Where a model lives: a grid of cells, a shape cut from one, a network of patches, or a single point."""

from rdsim._problem.geometry.base import Boundary, Geometry, Point
from rdsim._problem.geometry.grid import EDGE, Grid, Wall
from rdsim._problem.geometry.masked import MaskedGrid
from rdsim._problem.geometry.network import Network

__all__ = ["EDGE", "Boundary", "Geometry", "Grid", "MaskedGrid", "Network", "Point", "Wall"]
