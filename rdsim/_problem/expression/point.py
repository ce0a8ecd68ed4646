"""`point(x0, y0)`: a unit mass, shared among the cells around it so that its centre stays where it is."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

from rdsim._problem.expression.nodes import ONE, ZERO, Node, call, name, number


class AxisCells(NamedTuple):
    """An axis of a grid. Its bounds are the definitions that `bound_names` names."""

    axis: str
    cells: int
    periodic: bool
    curved: int = 0  # A radius has this many further directions around it: 1 in a cylinder, and 2 in a ball.


def bound_names(axis: str) -> tuple[str, str]:
    """No user's name can contain a space."""
    return f"lower {axis}", f"upper {axis}"


def shell_area(curved: int, radius: Any, thickness: Any = 0.0) -> Any:
    """The mean area of the circles or the spheres within a shell."""
    return 2 * math.pi * radius if curved == 1 else 4 * math.pi * (radius**2 + thickness**2 / 12)


def _shell_area(curved: int, radius: Node, thickness: Node) -> Node:
    if curved == 1:
        return call("*", number(2 * math.pi), radius)
    squares = call("+", call("*", radius, radius), call("/", call("*", thickness, thickness), number(12)))
    return call("*", number(4 * math.pi), squares)


def _density(along: AxisCells, low: Node, high: Node, place: Node) -> Node:
    """The hat function of linear interpolation, over the cell size."""
    length = call("-", high, low)
    spacing, centre = call("/", length, number(along.cells)), name(along.axis)

    def hat(distance: Node) -> Node:
        return call("max", ZERO, call("-", ONE, call("/", call("abs", distance), spacing)))

    if along.periodic:
        ahead = call("mod", call("-", centre, place), length)
        return call("/", call("+", hat(ahead), hat(call("-", length, ahead))), spacing)
    # Mirror images in the two walls return what would fall beyond them.
    images = [place, *(call("-", call("+", wall, wall), place) for wall in (low, high))]
    weight = reduce(lambda total, part: call("+", total, part), (hat(call("-", centre, at)) for at in images))
    within = call("and", call("<=", low, place), call("<=", place, high))
    volume = call("*", spacing, _shell_area(along.curved, centre, spacing)) if along.curved else spacing
    return call("*", within, call("/", weight, volume))


def point_on_grid(grid: Sequence[AxisCells], bounds: Sequence[Sequence[Node]], place: Sequence[Node]) -> Node:
    factors = (
        _density(along, low, high, at) for along, (low, high), at in zip(grid, bounds, place, strict=True)
    )
    return call("point", reduce(lambda product, factor: call("*", product, factor), factors), *place)


def point_on_network(patch: Node) -> Node:
    return call("point", call("==", name("patch"), patch), patch)
