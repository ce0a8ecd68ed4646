"""What a back end needs to know of an equation: pointwise functions on a grid."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

Values = Mapping[str, Any]
"""Run-time inputs by name: scalars, and fields that broadcast over the grid."""

Point = tuple[Sequence[Any], Values]
"""The state and the inputs at one cell."""


INSIDE = "mask inside"
"""The input that is 1 in the cells of a mask, if there is one. No user's name can contain a space."""


def count_key(axis: int) -> str:
    """The input that tells a resizable stencil how many cells along this axis are in use."""
    return f"count {axis}"


class Unavailable(Exception):
    """A generated kernel can't serve here. The message completes "… because"."""


class Stencil(ABC):
    """A conservative scheme of fluxes between pairs of cells, d apart along an axis:

        rate = source + Σ_axis weight[axis] · Σ_d stencil_weights[d − 1] · (flux from below − flux to above)

    Beyond a wall lie the mirror images of cells.
    The functions are elementwise, so that one definition serves whole arrays, blocks and single cells.
    Instances are hashable. Entries of a returned flux may be None, for zero.
    """

    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    resizable = (
        False  # If so, `shape` is only the room in the arrays, and the grid fills their leading corner.
    )

    @property
    @abstractmethod
    def components(self) -> int:
        """The number of fields in the state."""

    @property
    def open_walls(self) -> tuple[tuple[int, bool], ...]:
        """The (axis, is upper) walls that have a flux. Nothing crosses the others."""
        return ()

    @property
    def stencil_weights(self) -> tuple[float, ...]:
        """With more than one, there are no open walls and no bounds on fluxes."""
        return (1.0,)

    @abstractmethod
    def cell(self, u: Sequence[Any], values: Values, t: Any) -> tuple[Sequence[Any], Any]:
        """The source of each component, and a pytree of whatever `face` needs from this cell."""

    @abstractmethod
    def face(self, axis: int, lower: Any, upper: Any, span: Any = 1) -> Sequence[Any]:
        """The flux of each component from the lower cell to the upper one, times the distance between them.

        `span` is the upper cell's index less the lower one's, where an image counts as the cell that it shows.
        So it is zero across a wall, and then the flux is too.
        """

    def carriers(self, axis: int, shared: Any) -> Sequence[Sequence[Any]]:
        """For each component, the values in `shared` that a bound on its flux depends on; none without one.

        If they are constant multiples of one value, and that has one sign in two cells and differs at most
        twofold between them, the bound is idle.
        """
        return ((),) * self.components

    def unbounded_face(self, axis: int, lower: Any, upper: Any, span: Any) -> Sequence[Any]:
        """What `face` gives, up to round-off, where the bounds are idle."""
        return self.face(axis, lower, upper, span)

    def jacobian_entries(self, u: Sequence[Any], values: Values, t: Any) -> Sequence[Any]:
        """Values of a cell whose largest magnitudes bound the Jacobian."""
        return ()

    def wall(self, axis: int, upper: bool, first: Point, second: Point, t: Any) -> Sequence[Any]:
        """The outward flux through an open wall, from the two cells next to it."""
        return (None,) * self.components
