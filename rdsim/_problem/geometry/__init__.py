"""Where a model lives: a grid of cells, a network of patches, or a single point."""

from rdsim._problem.geometry.grid import Grid, Point, Wall
from rdsim._problem.geometry.network import Network

Domain = Grid | Network | Point

__all__ = ["Domain", "Grid", "Network", "Point", "Wall"]
