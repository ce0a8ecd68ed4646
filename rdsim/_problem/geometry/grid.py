"""Rectangular grids of cell centres, and their walls."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from rdsim._problem.expression import Node, evaluate


@dataclass(frozen=True)
class Point:
    """The domain of an ODE."""

    shape: tuple[int, ...] = ()
    axes: tuple[str, ...] = ()

    def centres(self, parameters: Mapping[str, Any], xp: Any = np) -> list[Any]:
        return []


@dataclass(frozen=True)
class Grid:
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
        """The parameters that the size of the domain depends on."""
        return frozenset().union(*(node.names for pair in self.bounds for node in pair))

    @property
    def highest_modes(self) -> list[int]:
        """Along each axis, the number of the shortest wave that the cells can hold."""
        return [
            count // 2 if ring else count - 1 for count, ring in zip(self.shape, self.periodic, strict=True)
        ]

    def lowest_wavenumbers(self, parameters: Mapping[str, Any], xp: Any = np) -> list[Any]:
        """k of mode 1 along each axis: half a wave between walls, and a whole one around a periodic axis."""
        sides = zip(self.extent(parameters, xp), self.periodic, strict=True)
        return [(1 + ring) * np.pi / (high - low) for (low, high), ring in sides]

    def extent(self, parameters: Mapping[str, Any], xp: Any = np) -> list[tuple[Any, Any]]:
        return [(evaluate(low, parameters, xp), evaluate(high, parameters, xp)) for low, high in self.bounds]

    def spacing(self, parameters: Mapping[str, Any], xp: Any = np) -> list[Any]:
        extent = self.extent(parameters, xp)
        return [(high - low) / count for (low, high), count in zip(extent, self.shape, strict=True)]

    def centres(self, parameters: Mapping[str, Any], xp: Any = np) -> list[Any]:
        """One array per axis, shaped to broadcast over the grid."""
        centres = []
        for axis, ((low, high), count) in enumerate(
            zip(self.extent(parameters, xp), self.shape, strict=True)
        ):
            along = low + (xp.arange(count) + 0.5) * ((high - low) / count)
            centres.append(along.reshape([-1 if other == axis else 1 for other in range(len(self.shape))]))
        return centres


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
