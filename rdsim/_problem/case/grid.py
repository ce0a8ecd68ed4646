"""The [domain] section, made into a grid and its mask."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from rdsim._base.errors import InputError
from rdsim._problem.case.schema import GridSection
from rdsim._problem.case.values import formula, is_data, read_data, require_room
from rdsim._problem.expression import ZERO, Scope
from rdsim._problem.expression.point import AxisCells, bound_names
from rdsim._problem.geometry import Grid, MaskedGrid
from rdsim._problem.geometry.grid import SYMMETRIES
from rdsim._problem.readers.geotiff import is_geotiff
from rdsim._problem.readers.maps import IMAGES

_DEFAULT_CELLS = {1: 256, 2: 128, 3: 32}


def grid_axes(section: GridSection) -> tuple[str, ...]:
    axes = tuple(axis for axis in "xyz" if getattr(section, axis) is not None)
    if not axes or axes != tuple("xyz"[: len(axes)]):
        raise InputError(
            f"domain: give x, or x and y, or x, y and z, such as x = [0, 1]; found {list(axes)}."
        )
    return axes


def grid_cells(section: GridSection) -> tuple[AxisCells, ...]:
    axes = grid_axes(section)
    cells = section.cells or _DEFAULT_CELLS[len(axes)]
    shape = (cells,) * len(axes) if isinstance(cells, int) else tuple(cells)
    if len(shape) != len(axes):
        raise InputError(f"domain.cells: found {list(shape)}, but the domain has the axes {list(axes)}.")
    periodic = section.periodic
    if not isinstance(periodic, list):
        periodic = [periodic] if isinstance(periodic, str) else list(axes) * periodic
    for axis in periodic:
        if axis not in axes:
            raise InputError(f"domain.periodic: the domain has no axis {axis!r:.40}; it has {list(axes)}.")
    curved, pairs = ("none", *SYMMETRIES).index(section.symmetry), zip(axes, shape, strict=True)
    if curved and (len(axes) + curved > 3 or "x" in periodic):
        others = "and y may be the axis" if curved == 1 else "and there is no other axis"
        raise InputError(
            f'domain.symmetry: with "{section.symmetry}", x is the radius, which is not periodic, {others}.'
        )
    return tuple(
        AxisCells(axis, count * section.refine, axis in periodic, curved * (axis == "x"))
        for axis, count in pairs
    )


def bound_texts(section: GridSection) -> dict[str, tuple[str, str]]:
    """The bounds as definitions (name → (key, text)), so that `point()` can refer to them."""
    return {
        name: (f"domain.{axis}", formula(f"domain.{axis}", bound))
        for axis in grid_axes(section)
        for name, bound in zip(bound_names(axis), getattr(section, axis), strict=True)
    }


def build_grid(
    section: GridSection, scope: Scope, parameters: Collection[str], smooth: bool, start: float
) -> Grid:
    axes, shape, periodic, (curved, *_) = zip(*grid_cells(section), strict=True)
    bounds = {
        name: scope.pointwise(key, text, {*parameters, "t"})
        for name, (key, text) in bound_texts(section).items()
    }
    pairs = tuple((bounds[lower], bounds[upper]) for lower, upper in map(bound_names, axes))
    grid = Grid(shape, pairs, periodic, section.refine, smooth and section.refine > 1, curved)
    if grid.grows:
        grid = replace(grid, start=start)
        if curved and pairs[0][0] is not ZERO:
            raise InputError(
                "domain.x: a symmetric domain grows uniformly only about its centre. Let x start at 0."
            )
    return grid if section.mask is None else _cut_out(grid, section.mask, scope, parameters)


def _cut_out(grid: Grid, value: object, scope: Scope, parameters: Collection[str]) -> MaskedGrid:
    """The mask is a condition, or the cells inside: bright ones in an image, non-zero ones in an array."""
    key = "domain.mask"
    if not is_data(value):
        require_room(key, grid)
        return MaskedGrid(
            **vars(grid), condition=scope.pointwise(key, formula(key, value), {*parameters, *grid.axes})
        )
    values = read_data(key, value, grid)
    source = value if isinstance(value, Mapping) else {"file": value if isinstance(value, str) else ""}
    picture = Path(source["file"]).suffix.lower() in IMAGES
    # A GeoTIFF holds values, unless it was read as a picture, whose shades lie between 0 and 1.
    picture = picture and not (
        is_geotiff(key, Path(source["file"])) and not ((values >= 0) & (values <= 1)).all()
    )
    shaded = picture or source.get("resample") == "linear"
    return MaskedGrid(**vars(grid), mask=values >= 0.5 if shaded else np.nan_to_num(values) != 0)
