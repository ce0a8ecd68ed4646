"""Rectangular grids of cell centres, and their walls."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from types import ModuleType
from typing import Any, Literal, Self

import numpy as np

from rdsim._base.errors import InputError
from rdsim._problem.expression import Node, call, evaluate, name, number
from rdsim._problem.expression.point import shell_area
from rdsim._problem.geometry.base import Boundary, Geometry, Values
from rdsim._problem.geometry.refinement import refined

SYMMETRIES = ("cylindrical", "spherical")
EDGE = -1
"""The `axis` of a condition that holds on the edge of the mask."""


@dataclass(frozen=True)
class Grid(Geometry):
    """Bounds are expressions, so that the size of a habitat can be a run-time parameter."""

    shape: tuple[int, ...]
    bounds: tuple[tuple[Node, Node], ...]
    periodic: tuple[bool, ...]
    refinement: int = 1  # Each cell of the case is divided into this many along every axis.
    smooth: bool = False  # If so, arrays are then interpolated, rather than repeated.
    curved: int = 0
    start: float = 0.0  # A growing domain has its first size at this time.

    @property
    def axes(self) -> tuple[str, ...]:
        return ("x", "y", "z")[: len(self.shape)]

    @property
    def box(self) -> "Grid":
        """The whole rectangle, which can be hashed and so decide what is compiled."""
        return Grid(
            self.shape, self.bounds, self.periodic, self.refinement, self.smooth, self.curved, self.start
        )

    @property
    def axis_parameters(self) -> dict[str, frozenset[str]]:
        return {
            axis: (low.names | high.names) - {"t"}
            for axis, (low, high) in zip(self.axes, self.bounds, strict=True)
        }

    @property
    def grows(self) -> bool:  # type: ignore[override]
        return any("t" in bound.names for ends in self.bounds for bound in ends)

    @property
    def dilution(self) -> Node:
        """The rate at which a growing cell's volume increases, relative to that volume."""
        sizes = [call("-", high, low) for low, high in self.bounds]
        if self.curved:
            low, high = (call("^", bound, number(self.curved + 1)) for bound in self.bounds[0])
            sizes[0] = call("-", high, low)
        volume = reduce(partial(call, "*"), sizes)
        return call("/", call("partial", volume, name("t")), volume)

    def volumes(self, parameters: Values, xp: ModuleType = np) -> Any:
        volume = super().volumes(parameters, xp)
        if not self.curved:
            return volume
        return volume * shell_area(
            self.curved, self.centres(parameters, xp)[0], self.spacing(parameters, xp)[0]
        )

    def volume(self, parameters: Values) -> float:
        if not self.curved:
            return super().volume(parameters)
        return float(
            np.sum(
                np.broadcast_to(self.volumes(parameters), self.shape), where=self.mask is None or self.mask
            )
        )

    def at(self, parameters: Values) -> Self:
        if self.curved and (low := self.extent(parameters)[0][0]) < 0:
            raise InputError(f"domain.x: with symmetry, x is the radius, which cannot start at {low:g}.")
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
        values = {"t": self.start, **parameters}
        return [(evaluate(low, values, xp), evaluate(high, values, xp)) for low, high in self.bounds]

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
        bounds = [[float(low), float(high)] for low, high in self.extent(parameters)]
        return {"bounds": bounds, **({"symmetry": SYMMETRIES[self.curved - 1]} if self.curved else {})}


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
