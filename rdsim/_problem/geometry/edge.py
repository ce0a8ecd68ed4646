"""Where the edge of a mask passes through the cells, for conditions that hold there to second order.

A fixed value is imposed where the lines between the cells' centres cross the edge. A flux needs the parts of each cell
and of each face that lie inside. A mask that is given cell by cell has its edge on the faces.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

# So many halvings find a crossing to a billionth of a cell.
_BISECTIONS = 30
# The edge is taken to lie at least this fraction of a cell from a centre, over the root of the cells along the axis.
# That limits the stiffness, and moves the edge on average by no more than the scheme's own error.
_NEAREST = 0.15
# A cell with less than the first fraction inside is dropped. One with less than the second borrows from its neighbours.
_SLIVER, _SMALL = 1e-6, 0.5
# The direction of a pixel mask's edge is averaged over about this many cells.
_SMOOTHING = 1.5

Holds = Callable[[Sequence[np.ndarray]], np.ndarray]
"""From one array of coordinates for each axis to whether those points lie inside."""


class Shape(NamedTuple):
    inside: np.ndarray  # This marks the cells whose centres do.
    holds: Holds | None
    extent: np.ndarray  # [axis, lower or upper]
    periodic: tuple[bool, ...]

    @property
    def spacing(self) -> np.ndarray:
        return (self.extent[:, 1] - self.extent[:, 0]) / self.inside.shape

    def lattice(self, corners: bool) -> np.ndarray:
        """The cells' centres or corners, [axis, *points]."""
        lines = (
            np.linspace(low, high, 2 * count + 1)[1 - corners :: 2]
            for (low, high), count in zip(self.extent, self.inside.shape, strict=True)
        )
        return np.array(np.meshgrid(*lines, indexing="ij"))

    def beside(self, values: np.ndarray, axis: int, step: int, beyond: float) -> np.ndarray:
        """The values of each cell's neighbour."""
        moved = np.roll(values, -step, axis)
        if not self.periodic[axis]:
            np.moveaxis(moved, axis, 0)[-(step > 0)] = beyond
        return moved

    def distance(self, starts: np.ndarray, axis: int, length: np.ndarray | float) -> np.ndarray:
        """The fraction of a move along an axis, from points [axis, point] inside, that stays inside."""
        assert self.holds is not None
        low, points = np.zeros(starts.shape[1]), starts.copy()
        for width in 0.5 ** np.arange(1, _BISECTIONS + 1):
            points[axis] = starts[axis] + (low + width) * length
            low += width * self.holds(list(points))
        return low + 0.5 ** (_BISECTIONS + 1)


class Crossings(NamedTuple):
    """For species with a value on the edge. Arrays are [axis, *cells]."""

    lower: np.ndarray  # This is 1 where the face below a cell leads to another, or to a wall.
    upper: np.ndarray
    conductance: np.ndarray  # It sums the inverse distances to the edge, in cells.
    point: np.ndarray  # Here the cell reads its value on the edge.


class CutCells(NamedTuple):
    """For species with a flux on the edge. Arrays are [axis, *cells] or [*cells], and fractions of a whole."""

    lower: np.ndarray
    upper: np.ndarray
    volume: np.ndarray
    area: np.ndarray  # This is the edge's area within the cell, over the volume of a whole cell.
    point: np.ndarray  # This is the middle of that part of the edge.
    nearest: tuple[
        np.ndarray, ...
    ]  # This index takes a cell whose centre is outside to the nearest one inside.


def find_crossings(shape: Shape) -> Crossings:
    centres, inside = shape.lattice(corners=False), shape.inside
    opened, (conductance, offsets) = np.zeros((2, *centres.shape)), np.zeros((2, *centres.shape))
    for axis, step in itertools.product(range(inside.ndim), (-1, 1)):
        neighbour, length = shape.beside(inside, axis, step, True), np.full(inside.shape, 1.0)
        if (
            shape.holds is not None and not shape.periodic[axis]
        ):  # The edge may pass between a centre and the wall.
            layer, on_wall = -(step > 0), np.moveaxis(centres, axis + 1, 1)[:, -(step > 0)].copy()
            on_wall[axis] = shape.extent[axis, int(step > 0)]
            np.moveaxis(neighbour, axis, 0)[layer], np.moveaxis(length, axis, 0)[layer] = (
                shape.holds(list(on_wall)),
                0.5,
            )
        crossed, move = inside & ~neighbour, step * shape.spacing[axis]
        cells = np.full(crossed.sum(), 0.5)
        if shape.holds is not None:
            cells = length[crossed] * shape.distance(centres[:, crossed], axis, length[crossed] * move)
        weight = 1 / np.maximum(cells, _NEAREST / np.sqrt(inside.shape[axis]))
        opened[int(step > 0), axis] = inside & neighbour
        conductance[axis][crossed] += weight
        offsets[axis][crossed] += weight * cells * move
    weights = shape.spacing.reshape(-1, *[1] * inside.ndim) ** -2
    total = (weights * conductance).sum(axis=0)
    return Crossings(
        opened[0], opened[1], conductance, centres + weights * offsets / np.where(total > 0, total, 1)
    )


def _ends(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """On a lattice of corners, the values at the lower and at the upper end of each step along an axis."""
    return np.delete(values, -1, axis), np.delete(values, 0, axis)


def _smooth_parts(shape: Shape) -> tuple[np.ndarray, ...]:
    """The inner parts of the faces below and above each cell and of the cell itself, and the middle of its edge.

    With the edge taken as flat within a cell, the divergence theorem gives the inner part of a box from those of its
    sides. So segments lead to faces, and faces to cells.
    """
    assert shape.holds is not None
    corners, every = shape.lattice(corners=True), tuple(range(shape.inside.ndim))
    inner = shape.holds(list(corners))

    @functools.cache
    def box(axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For boxes along these axes: their inner parts, their crossings' count, and the sum of those points."""
        if not axes:
            return 1.0 * inner, 0.0 * inner, 0 * corners
        if len(axes) == 1:
            (axis,), spacing = axes, shape.spacing[axes[0]]
            (first, second), (starts, stops) = _ends(inner, axis), _ends(corners, axis + 1)
            crossed, part, points = first != second, 1.0 * first, np.where(first, starts, stops)
            move = np.where(first, spacing, -spacing)[crossed]
            part[crossed] = shape.distance(points[:, crossed], axis, move)
            points[axis][crossed] += part[crossed] * move
            return part, 1.0 * crossed, points * crossed
        sides = {axis: box(tuple(other for other in axes if other != axis)) for axis in axes}
        count = sum(sum(_ends(sides[axis][1], axis)) for axis in axes)
        total = sum(sum(_ends(sides[axis][2], axis + 1)) for axis in axes)
        centre = corners
        for axis in axes:
            centre = np.add(*_ends(centre, axis + 1)) / 2
        offset, part = (
            np.where(count > 0, total / np.maximum(count, 1) - centre, 0),
            np.zeros(centre.shape[1:]),
        )
        for axis in axes:
            lower, upper = _ends(sides[axis][0], axis)
            part += (lower + upper) / 2 + (lower - upper) * offset[axis] / shape.spacing[axis]
        return np.clip(part / len(axes), 0, 1), count, total  # type: ignore[return-value]

    faces = np.array(
        [_ends(box(tuple(other for other in every if other != axis))[0], axis) for axis in every]
    )
    volume, count, total = box(every)
    return (
        faces[:, 0],
        faces[:, 1],
        volume,
        np.where(count > 0, total / np.maximum(count, 1), shape.lattice(False)),
    )


def _pixel_area(shape: Shape, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A staircase is longer than the line that it stands for, so each face counts as far as it faces that line."""
    from scipy import ndimage

    modes, axes = ["wrap" if ring else "nearest" for ring in shape.periodic], range(shape.inside.ndim)
    orders = np.eye(len(axes), dtype=int)
    slopes = [
        ndimage.gaussian_filter(1.0 * shape.inside, _SMOOTHING, orders[axis], mode=modes) for axis in axes
    ]
    normal = np.abs([slope / size for slope, size in zip(slopes, shape.spacing, strict=True)])
    length = np.linalg.norm(normal, axis=0)
    facing = np.where(length > _SLIVER / shape.spacing.min(), normal / np.where(length > 0, length, 1), 1)
    return sum(
        shape.inside * (2 - lower[axis] - upper[axis]) * facing[axis] / shape.spacing[axis] for axis in axes
    )


def cut_cells(shape: Shape) -> CutCells:
    from scipy import ndimage

    inside, axes = shape.inside, range(shape.inside.ndim)
    if shape.holds is None:
        (lower, upper, _, point), volume = find_crossings(shape), 1.0 * inside
        area = _pixel_area(shape, lower, upper)
    else:
        lower, upper, volume, point = _smooth_parts(shape)
        area = np.linalg.norm([(lower[axis] - upper[axis]) / shape.spacing[axis] for axis in axes], axis=0)
        # A part that is thinner than a cell may hold a centre and no corner. Its cells then count as whole.
        volume = np.where(volume > _SLIVER, volume, 1.0 * inside)
        thin = inside & (lower + upper == 0).all(axis=0)
        for axis in axes:
            joined = (
                inside & shape.beside(inside, axis, 1, False) & (thin | shape.beside(thin, axis, 1, False))
            )
            shared = np.minimum(upper[axis], shape.beside(lower[axis], axis, 1, 1))
            upper[axis] = np.maximum(shared, joined) * (volume > 0) * shape.beside(volume > 0, axis, 1, True)
            below = shape.beside(upper[axis], axis, -1, np.nan)
            lower[axis] = np.where(np.isnan(below), lower[axis] * (volume > 0), below)
    # A tiny cell would change very fast. Moving some volume to it from next door keeps the total, and the order.
    for _ in range(2):
        change = np.zeros_like(volume)
        for axis, step in itertools.product(axes, (-1, 1)):
            other, face = shape.beside(volume, axis, step, np.nan), (lower, upper)[step > 0][axis]
            change += np.where(np.minimum(volume, other) < _SMALL, face * (other - volume), 0) / (
                2 * len(axes) + 1
            )
        volume = volume + change
    nearest = ndimage.distance_transform_edt(
        ~inside, shape.spacing, return_distances=False, return_indices=True
    )
    return CutCells(lower, upper, volume, area * (volume > 0), point, tuple(nearest))
