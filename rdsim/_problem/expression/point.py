"""`point(x0, y0)`: a unit mass, shared among the cells around it so that its centre stays where it is."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from rdsim._problem.expression.nodes import ONE, ZERO, Node, call, name, number


class AxisCells(NamedTuple):
    """An axis of a grid. Its bounds are the definitions that `bound_names` names."""

    axis: str
    cells: int
    periodic: bool


def bound_names(axis: str) -> tuple[str, str]:
    """No user's name can contain a space."""
    return f"lower {axis}", f"upper {axis}"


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
    return call("*", within, call("/", weight, spacing))


def point_on_grid(grid: Sequence[AxisCells], bounds: Sequence[Sequence[Node]], place: Sequence[Node]) -> Node:
    factors = (
        _density(along, low, high, at) for along, (low, high), at in zip(grid, bounds, place, strict=True)
    )
    return call("point", reduce(lambda product, factor: call("*", product, factor), factors), *place)


def point_on_network(patch: Node) -> Node:
    return call("point", call("==", name("patch"), patch), patch)
