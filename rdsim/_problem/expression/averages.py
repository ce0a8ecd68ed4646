"""Means of an expression over cells. Interval arithmetic shows which cells must be subdivided."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rdsim._numerics.intervals import SWITCHING, Enclosure, Interval
from rdsim._problem.expression.traced import Traced
from rdsim_kernels.ir.graph import SPACE

# Subdivision stops at this many boxes in a round, or at boxes whose corners round to the same numbers.
_MOST_BOXES, _MOST_ROUNDS = 200_000, 44
# This is the two-point Gauss–Legendre rule, in widths of a box.
_GAUSS = (-0.5 / math.sqrt(3), 0.5 / math.sqrt(3))
# Boxes are shrunk by this fraction, which is well above the rounding of their ends.
_INSET = 1e-9

Points = Sequence[np.ndarray] | np.ndarray
"""One array of coordinates for each axis. They broadcast together."""


def _shape(centres: Points) -> tuple[int, ...]:
    return np.broadcast_shapes(*map(np.shape, centres))


class Integrand:
    """A node of a graph, as a function of the coordinates `axes`. Its other inputs are `known` numbers."""

    def __init__(self, traced: Traced, index: int, axes: Sequence[str], known: Mapping[Any, float]) -> None:
        self._graph, self._index, self._axes = traced.graph, index, axes
        self._known = {name: Interval.exactly(np.float64(value)) for name, value in known.items()}
        self._nodes = [
            i for i in sorted(traced.graph.needed([index])) if traced.graph.nodes[i].varies & SPACE
        ]

    def _over(self, centres: Points, widths: np.ndarray | None = None) -> Enclosure:
        boxes = map(Interval.exactly, centres)
        if widths is not None:  # A jump on a face belongs to neither cell.
            boxes = map(lambda x, half: Interval(x - half, x + half), centres, widths / 2 * (1 - _INSET))
        return Enclosure(self._graph, {**self._known, **dict(zip(self._axes, boxes, strict=True))})

    def __call__(self, points: Points) -> np.ndarray:
        return np.broadcast_to(self._over(points)[self._index].low, _shape(points))

    def _is_undecided(self, terms: Enclosure, shape: tuple[int, ...]) -> np.ndarray:
        flags = [terms.unresolved(index) for index in self._nodes]
        flags += [
            terms.pieces(i).width > 0 for i in self._nodes if self._graph.nodes[i].operation in SWITCHING
        ]
        return functools.reduce(
            np.logical_or, (flag for flag in flags if flag is not None), np.zeros(shape, bool)
        )

    def undecided(self, centres: Points, widths: np.ndarray) -> np.ndarray:
        """The boxes in which there may be a jump, a kink or a peak that a few samples would miss."""
        return self._is_undecided(self._over(centres, widths), _shape(centres))

    def spread(self, centres: Points, widths: np.ndarray) -> np.ndarray:
        """A bound on how much the values within each box differ. It is NaN if there is none."""
        return np.broadcast_to(self._over(centres, widths)[self._index].width, _shape(centres))

    def _mean(self, centres: Points, widths: np.ndarray) -> Any:
        offsets = [widths * shift for shift in itertools.product(_GAUSS, repeat=len(widths))]
        return sum(self(list(map(np.add, centres, shift))) for shift in offsets) / len(offsets)

    def cell_means(
        self, centres: Points, widths: np.ndarray, undecided: np.ndarray, enough: float
    ) -> np.ndarray:
        """The `undecided` cells are subdivided until what is in doubt is the share `enough` of the total."""
        shape = undecided.shape
        means = np.where(undecided, 0, self._mean(centres, widths)).ravel()
        cells, share = np.flatnonzero(undecided), 1.0
        boxes = np.array([np.broadcast_to(along, shape)[undecided] for along in centres])
        corners = np.array(list(itertools.product((-0.25, 0.25), repeat=len(widths)))).T
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            if not len(cells):
                break
            boxes = (boxes[:, :, None] + (widths[:, None] * corners)[:, None]).reshape(len(widths), -1)
            cells, widths, share = cells.repeat(corners.shape[1]), widths / 2, share / corners.shape[1]
            terms, parts = self._over(boxes, widths), share * self._mean(boxes, widths)
            undecided = self._is_undecided(terms, cells.shape)
            at_stake = share * np.sum(terms[self._index].width, where=undecided)
            scale = np.abs(means - np.median(means)).sum() + np.abs(parts).sum()
            if (
                not rounds_left
                or undecided.sum() * corners.shape[1] > _MOST_BOXES
                or at_stake <= enough * scale
            ):
                undecided[:] = False
            means += np.bincount(cells[~undecided], parts[~undecided], len(means))
            boxes, cells = boxes[:, undecided], cells[undecided]
        return means.reshape(shape)
