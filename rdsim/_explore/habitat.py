"""Where the cells of a case lie on a panel: what is shown, what a click hits, and what a brush covers."""

import math
from typing import Any

import numpy as np

from rdsim._explore.messages import Place
from rdsim._output.figures.networks import DRAWN_PATCHES, graph_layout
from rdsim._output.results.series import spread
from rdsim._problem.case import Case
from rdsim._problem.geometry import Network

# A panel shows at most this many cells along a side of a map, and along a line.
_MOST_PIXELS, _MOST_POINTS = 512, 1024
# A graph fills this share of its panel.
_GRAPH_FILL = 0.84


class Habitat:
    """`kind` is "point", "line", "map" or "graph". A 3D grid is cut across the axis `cut`, at the cell `level`."""

    def __init__(self, case: Case) -> None:
        domain, self.shape = case.domain, case.domain.shape
        self.kind, self._graph = ("point", "line", "map", "map")[len(self.shape)], dict[str, Any]()
        if isinstance(domain, Network) and domain.patches <= DRAWN_PATCHES:
            places = (1 + _GRAPH_FILL * graph_layout(domain.patches, domain.edges)) / 2
            self.kind, self._graph = "graph", {"places": places, "edges": domain.edges}
        self.cut, self.level = 2, self.shape[-1] // 2 if self.shape else 0

    @property
    def axes(self) -> list[int]:
        """Those of the state that are shown, the horizontal one first."""
        return [axis for axis in range(len(self.shape)) if len(self.shape) < 3 or axis != self.cut]

    def move_slice(self, axis: int, at: float) -> None:
        if len(self.shape) == 3:
            self.cut, self.level = axis, self._index(axis, at)

    def _index(self, axis: int, share: float) -> int:
        return min(int(share * self.shape[axis]), self.shape[axis] - 1)

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "cells": self.shape, **self._graph}

    def shown(self, field: np.ndarray) -> np.ndarray:
        """The part of one species' array that a panel shows."""
        field = field.take(self.level, self.cut) if field.ndim == 3 else field
        most = _MOST_PIXELS if field.ndim == 2 else _MOST_POINTS
        for axis, count in enumerate(field.shape):
            field = field.take(spread(count, most), axis) if count > most else field
        return field

    def cell_at(self, at: Place) -> tuple[int, ...]:
        if self.kind == "graph":
            return (int(np.linalg.norm(self._graph["places"] - [at], axis=1).argmin()),)
        shares = dict(zip(self.axes, at, strict=False))
        return tuple(
            self._index(axis, shares[axis]) if axis in shares else self.level
            for axis in range(len(self.shape))
        )

    def place_of(self, cell: tuple[int, ...]) -> list[float]:
        if self.kind == "graph":
            return list(self._graph["places"][cell[0]])
        return [(cell[axis] + 0.5) / self.shape[axis] for axis in self.axes]

    def brush(self, case: Case, at: Place, radius: float) -> np.ndarray:
        """Weights from 1, in the cell that is hit, to 0 at `radius` times the panel's longer side."""
        domain, cell = case.domain, self.cell_at(at)
        if self.kind == "graph":
            places = self._graph["places"]
            squares = ((places - places[[cell[0]]]) ** 2).sum(axis=1) / radius**2
        else:
            lengths = [high - low for low, high in domain.extent(case.parameters)] or self.shape
            reach, squares = (
                radius * max((lengths[axis] for axis in self.axes), default=1),
                np.zeros(self.shape),
            )
            for axis, along in enumerate(np.indices(self.shape, sparse=True)):
                gaps = np.abs(along - cell[axis]) / self.shape[axis]
                wraps = domain.dimension and domain.periodic[axis]
                squares = (
                    squares + ((np.minimum(gaps, 1 - gaps) if wraps else gaps) * lengths[axis] / reach) ** 2
                )
        weights = np.where(squares < 1, np.cos(math.pi / 2 * np.sqrt(squares)) ** 2, 0)
        return weights if domain.evolving is None else weights * domain.evolving


def painted(
    field: np.ndarray, weights: np.ndarray, amount: float, size: float, is_density: bool
) -> np.ndarray:
    """A density loses a share of what is there, so that it stays non-negative. All else moves by a share of `size`."""
    return field * (1 + amount * weights) if is_density and amount < 0 else field + amount * size * weights
