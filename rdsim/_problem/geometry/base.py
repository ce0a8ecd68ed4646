"""What every kind of habitat can say of itself."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np

Values = Mapping[str, Any]
"""The parameters by name. The size of a habitat may depend on them."""


class Boundary(NamedTuple):
    """The tag of the faces on one side of a habitat."""

    axis: int
    upper: bool


class Geometry(ABC):
    """Cells with volumes, joined by faces. Cells are numbered as in a flattened state.

    Attributes:
        shape: That of one species' array.
        dimension: The number of directions in space. Networks and ODEs have none.
        periodic: For each direction, whether it wraps around.
        mask: True for the cells that belong to the habitat; None if all do.
        mask_parameters: The parameters on which that depends.
        curved: With symmetry, the number of directions around the radius x: 1 in a cylinder, and 2 in a ball.
        grows: Whether its ends depend on time. Unless the parameters hold `t`, it is then as at the start.
    """

    shape: tuple[int, ...]
    periodic: tuple[bool, ...] = ()
    mask: np.ndarray | None = None
    mask_parameters: frozenset[str] = frozenset()
    curved: int = 0
    grows: bool = False

    @property
    def dimension(self) -> int:
        return len(self.periodic)

    @property
    def evolving(self) -> np.ndarray | None:
        """True for the cells whose values change in time; None if all do."""
        return self.mask

    def at(self, parameters: Values) -> Self:
        """The habitat at these values of the parameters. Raises `InputError` if there is none."""
        return self

    def extent(self, parameters: Values, xp: ModuleType = np) -> list[tuple[Any, Any]]:
        """The lower and the upper end of each direction."""
        return []

    def spacing(self, parameters: Values, xp: ModuleType = np) -> list[Any]:
        """The size of a cell in each direction."""
        sides = zip(self.extent(parameters, xp), self.shape, strict=False)
        return [(high - low) / count for (low, high), count in sides]

    def conductances(self, parameters: Values, xp: ModuleType = np) -> Any:
        """The area of each kind of face, over the volume of a cell and the distance to its neighbour.

        A difference across the face, times this, is the rate at which it changes the cell.
        """
        return [1 / size**2 for size in self.spacing(parameters, xp)]

    def positions(self, cells: Sequence[np.ndarray], parameters: Values) -> list[np.ndarray]:
        """The coordinates of the cells with these indices along each axis."""
        return [index.astype(float) for index in cells]

    def refined(self, values: np.ndarray) -> np.ndarray:
        """Values of the `given_shape`, as the same function on the subdivided cells."""
        return values

    def coarsened(self, most: int) -> tuple[Self, Any]:
        """A stand-in with at most so many cells if there is one, and the index that picks those from an array."""
        return self, ...

    @property
    @abstractmethod
    def axes(self) -> tuple[str, ...]:
        """The names of the coordinates."""

    @abstractmethod
    def centres(self, parameters: Values, xp: ModuleType = np) -> list[Any]:
        """One array per axis, shaped to broadcast over the cells. `xp` is NumPy or `jax.numpy`."""

    @abstractmethod
    def faces(self) -> np.ndarray:
        """The two cells that each inner face joins, [2, face]."""

    def volumes(self, parameters: Values, xp: ModuleType = np) -> Any:
        """Of the whole cells: one number, or an array that broadcasts over them. A patch has the volume 1."""
        return math.prod(self.spacing(parameters, xp))

    def volume(self, parameters: Values) -> float:
        """Of the whole habitat."""
        cells = math.prod(self.shape) if self.mask is None else self.mask.sum()
        return float(self.volumes(parameters) * cells)

    def mean(self, state: np.ndarray, parameters: Values) -> np.ndarray:
        """Of each species of a state [species, *cells], over the habitat."""
        cells, volumes = (
            state.reshape(len(state), -1),
            self.volumes(parameters) * (self.mask is None or self.mask),
        )
        if not np.ndim(volumes):
            return cells.mean(axis=1, dtype=float)  # type: ignore[no-any-return]
        weights = np.broadcast_to(volumes, self.shape).ravel()
        return np.average(np.where(weights > 0, cells, 0), axis=1, weights=weights)  # type: ignore[no-any-return]

    def with_rim(self, values: Any) -> Any:
        """Values [..., *cells], carried over to any cells that evolve although they lie outside the mask."""
        return values

    def boundary_cells(self) -> dict[Boundary, np.ndarray]:
        """For each tag, the cells that have a face on that part of the boundary."""
        return {}

    @property
    def axis_parameters(self) -> dict[str, frozenset[str]]:
        """For each direction, the parameters that its ends depend on."""
        return {}

    @property
    def bound_names(self) -> frozenset[str]:
        """The parameters that the size of the habitat depends on."""
        return frozenset().union(*self.axis_parameters.values())

    @property
    def given_shape(self) -> tuple[int, ...]:
        """The shape of the arrays that a case gives, before any subdivision of its cells."""
        return self.shape

    def attributes(self, parameters: Values) -> dict[str, Any]:
        """What a result records of its habitat, for figures and exports."""
        return {}

    def arrays(self) -> dict[str, np.ndarray]:
        """The data that define the habitat and that a case may only point to, by their keys."""
        return {}


@dataclass(frozen=True)
class Point(Geometry):
    """The habitat of an ODE: one well-mixed cell."""

    shape: tuple[int, ...] = ()
    axes: tuple[str, ...] = ()

    def centres(self, parameters: Values, xp: ModuleType = np) -> list[Any]:
        return []

    def faces(self) -> np.ndarray:
        return np.zeros((2, 0), int)
