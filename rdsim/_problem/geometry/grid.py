"""Rectangular grids of cell centres, and their walls."""

import math
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, Literal

import numpy as np

from rdsim._problem.expression import Node, evaluate
from rdsim._problem.geometry.base import Boundary, Geometry, Values


@dataclass(frozen=True)
class Grid(Geometry):
    """Bounds are expressions, so that the size of a habitat can be a run-time parameter."""

    shape: tuple[int, ...]
    bounds: tuple[tuple[Node, Node], ...]
    periodic: tuple[bool, ...]
    refinement: int = 1  # Each cell of the case is divided into this many along every axis.
    smooth: bool = False  # whether arrays are then interpolated, rather than repeated

    @property
    def axes(self) -> tuple[str, ...]:
        return ("x", "y", "z")[: len(self.shape)]

    @property
    def bound_names(self) -> frozenset[str]:
        return frozenset().union(*(node.names for pair in self.bounds for node in pair))

    @property
    def highest_modes(self) -> list[int]:
        """Along each axis, the number of the shortest wave that the cells can hold."""
        return [
            count // 2 if ring else count - 1 for count, ring in zip(self.shape, self.periodic, strict=True)
        ]

    def lowest_wavenumbers(self, parameters: Values, xp: ModuleType = np) -> list[Any]:
        """k of mode 1 along each axis: half a wave between walls, and a whole one around a periodic axis."""
        sides = zip(self.extent(parameters, xp), self.periodic, strict=True)
        return [(1 + ring) * np.pi / (high - low) for (low, high), ring in sides]

    def extent(self, parameters: Values, xp: ModuleType = np) -> list[tuple[Any, Any]]:
        return [(evaluate(low, parameters, xp), evaluate(high, parameters, xp)) for low, high in self.bounds]

    def spacing(self, parameters: Values, xp: ModuleType = np) -> list[Any]:
        extent = self.extent(parameters, xp)
        return [(high - low) / count for (low, high), count in zip(extent, self.shape, strict=True)]

    def centres(self, parameters: Values, xp: ModuleType = np) -> list[Any]:
        """One array per axis, shaped to broadcast over the grid."""
        centres = []
        for axis, ((low, high), count) in enumerate(
            zip(self.extent(parameters, xp), self.shape, strict=True)
        ):
            along = low + (xp.arange(count) + 0.5) * ((high - low) / count)
            centres.append(along.reshape([-1 if other == axis else 1 for other in range(len(self.shape))]))
        return centres

    def cell_volume(self, parameters: Values) -> float:
        return float(math.prod(self.spacing(parameters)))

    def _numbers(self, axis: int) -> np.ndarray:
        """The cells' numbers, with this axis first."""
        return np.moveaxis(np.arange(math.prod(self.shape)).reshape(self.shape), axis, 0)

    def faces(self) -> np.ndarray:
        pairs = []
        for axis, ring in enumerate(self.periodic):
            lines = self._numbers(axis)
            ends = (lines, np.roll(lines, 1, axis=0)) if ring else (lines[1:], lines[:-1])
            pairs.append(np.reshape(ends, (2, -1)))
        return np.hstack(pairs)

    def boundary_cells(self, mask: np.ndarray | None = None) -> dict[Boundary, np.ndarray]:
        walled = (axis for axis, ring in enumerate(self.periodic) if not ring)
        sides = {
            Boundary(axis, upper): self._numbers(axis)[-upper].ravel()
            for axis in walled
            for upper in (False, True)
        }
        return {side: cells if mask is None else cells[mask.flat[cells]] for side, cells in sides.items()}

    @property
    def given_shape(self) -> tuple[int, ...]:
        return tuple(count // self.refinement for count in self.shape)

    def attributes(self, parameters: Values) -> dict[str, Any]:
        return {"bounds": [[float(low), float(high)] for low, high in self.extent(parameters)]}


@dataclass(frozen=True)
class Wall:
    """A condition on one species at one side. Walls without one have zero total flux.

    `expression` is the value, the outward flux or the outward gradient. An outflow has no use for it.
    """

    species: int
    axis: int
    upper: bool
    kind: Literal["value", "flux", "gradient", "outflow"]
    expression: Node
    key: str = field(default="", compare=False)  # where the case gives it
