"""What every kind of habitat can say of itself."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

Values = Mapping[str, Any]
"""The parameters by name. The size of a habitat may depend on them."""


class Boundary(NamedTuple):
    """The tag of the faces on one side of a habitat."""

    axis: int
    upper: bool


class Geometry(ABC):
    """Cells with volumes, joined by faces. Cells are numbered as in a flattened state."""

    shape: tuple[int, ...]  # This is the shape of one species' array.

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

    def cell_volume(self, parameters: Values) -> float:
        return 1.0

    def boundary_cells(self, mask: np.ndarray | None = None) -> dict[Boundary, np.ndarray]:
        """For each tag, the cells inside the mask that have a face on that part of the boundary."""
        return {}

    @property
    def bound_names(self) -> frozenset[str]:
        """The parameters that the size of the habitat depends on."""
        return frozenset()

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
