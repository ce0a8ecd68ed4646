"""Shapes that a mask cuts out of a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from rdsim._base.errors import InputError
from rdsim._problem.expression import Node, evaluate
from rdsim._problem.geometry.base import Boundary, Values
from rdsim._problem.geometry.edge import Crossings, CutCells, Shape, cut_cells, find_crossings
from rdsim._problem.geometry.grid import Grid


@dataclass(frozen=True, eq=False)
class MaskedGrid(Grid):
    """The cells of a grid whose centres lie inside. With a `condition`, they follow the parameters."""

    mask: Any = None
    condition: Node | None = None
    # For conditions on the edge: whether any species has a value there, and whether any has a flux, if only of zero.
    edged: tuple[bool, bool] = (False, False)
    crossings: Crossings | None = None
    cut: CutCells | None = None

    # Grids compare by their boxes, which would make unlike shapes equal.
    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def mask_parameters(self) -> frozenset[str]:  # type: ignore[override]
        return (
            frozenset()
            if self.condition is None
            else (self.condition.names | self.bound_names) - {*self.axes}
        )

    @property
    def evolving(self) -> np.ndarray:
        return self.mask if self.cut is None else self.cut.volume > 0  # type: ignore[no-any-return]

    def _holds(self, parameters: Values, points: Sequence[np.ndarray]) -> np.ndarray:
        assert self.condition is not None
        values = evaluate(self.condition, {**parameters, **dict(zip(self.axes, points, strict=True))})
        if not np.isin(values, (0, 1)).all():
            raise InputError(
                'domain.mask: expected a condition that is true inside, such as "x^2 + y^2 < 1".'
            )
        return np.broadcast_to(values == 1, np.broadcast_shapes(*map(np.shape, points)))

    def at(self, parameters: Values) -> Self:
        super().at(parameters)
        holds = None if self.condition is None else partial(self._holds, parameters)
        inside = self.mask if holds is None else np.array(holds(self.centres(parameters)))
        if not inside.any():
            raise InputError("domain.mask: the mask is empty; no cell centre lies inside it.")
        if not any(self.edged):
            return replace(self, mask=inside)
        shape = Shape(inside, holds, np.array(self.extent(parameters), float), self.periodic)
        crossings, cut = (
            find(shape) if wanted else None
            for find, wanted in zip((find_crossings, cut_cells), self.edged, strict=True)
        )
        return replace(self, mask=inside, crossings=crossings, cut=cut)  # type: ignore[arg-type]

    def volume(self, parameters: Values) -> float:
        return (
            super().volume(parameters)
            if self.cut is None
            else float((self.volumes(parameters) * self.cut.volume).sum())
        )

    def with_rim(self, values: Any) -> Any:
        return values if self.cut is None else values[(..., *self.cut.nearest)]

    def coarsened(self, most: int) -> tuple[Self, Any]:
        coarse, index = super().coarsened(most)
        return replace(coarse, mask=self.mask[index], crossings=None, cut=None), index

    def boundary_cells(self) -> dict[Boundary, np.ndarray]:
        return {side: cells[self.mask.flat[cells]] for side, cells in super().boundary_cells().items()}

    def arrays(self) -> dict[str, np.ndarray]:
        return {"domain.mask": self.mask}
