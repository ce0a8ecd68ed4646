"""Shapes that a mask cuts out of a grid."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rdsim._base.errors import InputError
from rdsim._problem.expression import Node, evaluate
from rdsim._problem.geometry.base import Boundary, Values
from rdsim._problem.geometry.grid import Grid


@dataclass(frozen=True, eq=False)
class MaskedGrid(Grid):
    """The cells of a grid whose centres lie inside. With a `condition`, they follow the parameters."""

    mask: Any = None
    condition: Node | None = None

    # Grids compare by their boxes, which would make unlike shapes equal.
    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def mask_parameters(self) -> frozenset[str]:  # type: ignore[override]
        return (
            frozenset()
            if self.condition is None
            else (self.condition.names | self.bound_names) - {*self.axes}
        )

    def at(self, parameters: Values) -> Self:
        super().at(parameters)
        inside = self.mask
        if self.condition is not None:
            centres = dict(zip(self.axes, self.centres(parameters), strict=True))
            values = np.broadcast_to(evaluate(self.condition, {**parameters, **centres}), self.shape)
            if not np.isin(values, (0, 1)).all():
                raise InputError(
                    'domain.mask: expected a condition that is true inside, such as "x^2 + y^2 < 1".'
                )
            inside = values == 1
        if not inside.any():
            raise InputError("domain.mask: the mask is empty; no cell centre lies inside it.")
        return replace(self, mask=inside)

    def coarsened(self, most: int) -> tuple[Self, Any]:
        coarse, index = super().coarsened(most)
        return replace(coarse, mask=self.mask[index]), index

    def boundary_cells(self) -> dict[Boundary, np.ndarray]:
        return {side: cells[self.mask.flat[cells]] for side, cells in super().boundary_cells().items()}

    def arrays(self) -> dict[str, np.ndarray]:
        return {"domain.mask": self.mask}
