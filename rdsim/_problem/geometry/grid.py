"""Rectangular grids of cell centres, and their walls."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, Literal, Self

import numpy as np

from rdsim._base.errors import InputError
from rdsim._problem.expression import Node, evaluate
from rdsim._problem.geometry.base import Boundary, Geometry, Values
from rdsim._problem.geometry.refinement import refined


@dataclass(frozen=True)
class Grid(Geometry):
    """Bounds are expressions, so that the size of a habitat can be a run-time parameter."""

    shape: tuple[int, ...]
    bounds: tuple[tuple[Node, Node], ...]
    periodic: tuple[bool, ...]
    refinement: int = 1  # Each cell of the case is divided into this many along every axis.
    smooth: bool = False  # If so, arrays are then interpolated, rather than repeated.

    @property
    def axes(self) -> tuple[str, ...]:
        return ("x", "y", "z")[: len(self.shape)]

    @property
    def box(self) -> "Grid":
        """The whole rectangle, which can be hashed and so decide what is compiled."""
        return Grid(self.shape, self.bounds, self.periodic, self.refinement, self.smooth)

    @property
    def axis_parameters(self) -> dict[str, frozenset[str]]:
        return {
            axis: low.names | high.names for axis, (low, high) in zip(self.axes, self.bounds, strict=True)
        }

    def at(self, parameters: Values) -> Self:
        for axis, (low, high) in zip(self.axes, self.extent(parameters), strict=True):
            if not (low < high and math.isfinite(high - low)):
                raise InputError(
                    f"domain.{axis}: expected finite bounds, the lower first; found [{low}, {high}]."
                )
        return self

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

    def positions(self, cells: Sequence[np.ndarray], parameters: Values, xp: ModuleType = np) -> list[Any]:
        sides = zip(self.extent(parameters, xp), cells, self.shape, strict=True)
        return [low + (index + 0.5) * ((high - low) / count) for (low, high), index, count in sides]

    def centres(self, parameters: Values, xp: ModuleType = np) -> list[Any]:
        return self.positions(xp.indices(self.shape, sparse=True), parameters, xp)

    def refined(self, values: np.ndarray) -> np.ndarray:
        return (
            values
            if values.shape == self.shape
            else refined(values, self.refinement, self.periodic, self.smooth)
        )

    def coarsened(self, most: int) -> tuple[Self, Any]:
        shape = list(self.shape)
        while math.prod(shape) > most:
            shape[shape.index(max(shape))] //= 2
        sides = zip(shape, self.shape, strict=True)
        index = np.ix_(*(((np.arange(few) + 0.5) * (many / few)).astype(int) for few, many in sides))
        return replace(self, shape=tuple(shape)), index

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

    def boundary_cells(self) -> dict[Boundary, np.ndarray]:
        walled = (axis for axis, ring in enumerate(self.periodic) if not ring)
        return {
            Boundary(axis, up): self._numbers(axis)[-up].ravel() for axis in walled for up in (False, True)
        }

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
    key: str = field(default="", compare=False)  # This is where the case gives it.
