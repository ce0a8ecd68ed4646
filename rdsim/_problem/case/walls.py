"""The [boundary] section, made into walls."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from rdsim._base.errors import InputError, nearest
from rdsim._problem.case.schema import Condition, Formula, convert
from rdsim._problem.case.values import formula
from rdsim._problem.expression import ZERO, Scope
from rdsim._problem.geometry import EDGE, Geometry, Grid, MaskedGrid, Wall


def _sides(key: str, side: str, grid: Geometry) -> list[tuple[int, bool]]:
    """`x_min` is one wall, `x` the two across that axis, and `all` every wall there is. `edge` is the mask's."""
    if side == "edge":
        if not isinstance(grid, MaskedGrid) or grid.grows:
            problem = "a growing domain has only walls" if grid.grows else "only a domain.mask has an edge"
            raise InputError(f"{key}: {problem}. For the walls of the box, write all.")
        return [(EDGE, False)]
    known: dict[str, list[tuple[int, bool]]] = {"all": []}
    for index, axis in enumerate(grid.axes):
        lower, upper = (index, False), (index, True)
        known |= {axis: [lower, upper], f"{axis}_min": [lower], f"{axis}_max": [upper]}
        known["all"] += [] if grid.periodic[index] else [lower, upper]
    if isinstance(grid, Grid) and grid.curved and grid.bounds[0][0] is ZERO:
        if side == "x_min":
            raise InputError(
                f"{key}: the centre of a symmetric domain is no wall. For a source there, use point()."
            )
        known["all"].remove((0, False))
        known["x"].remove((0, False))
    if side not in known:
        raise InputError(f"{key}: the domain has no such side. Choose from: {', '.join(known)}.")
    if not known[side] or grid.periodic[known[side][0][0]]:
        raise InputError(f"{key}: a periodic axis has no boundary. Remove this, or change domain.periodic.")
    return known[side]


def _kind(key: str, condition: Condition) -> tuple[Any, Formula]:
    texts = {"value": condition.value, "flux": condition.flux, "gradient": condition.gradient}
    given = [(kind, text) for kind, text in texts.items() if text is not None]
    given += [("outflow", 0)] * condition.outflow
    if len(given) != 1:
        raise InputError(
            f'{key}: give either {{ value = "…" }}, {{ flux = "…" }}, {{ gradient = "…" }} or {{ outflow = true }}.'
        )
    return given[0]


def build_walls(
    boundary: Mapping[str, Mapping[str, Any]],
    domain: Geometry,
    transported: Mapping[str, bool],
    scope: Scope,
    parameters: Collection[str],
) -> tuple[Wall, ...]:
    """`transported` tells of each species whether it moves."""
    walls: dict[tuple, Wall] = {}
    names = tuple(transported)
    for name, sides in boundary.items():
        if name not in names:
            raise InputError(f"boundary.{name}: no such species. {nearest(name, names)}")
        if not domain.dimension:
            raise InputError(f"boundary.{name}: only a [domain] has walls. On a network, use network.fixed.")
        species = names.index(name)
        # The most specific comes last.
        for side in sorted(sides, key=lambda side: (side != "all", len(side))):
            key = f"boundary.{name}.{side}"
            places = _sides(key, side, domain)
            condition = convert(key, sides[side], Condition)
            kind, text = _kind(key, condition)
            if kind != "flux" and not transported[name]:
                raise InputError(
                    f"{key}: {name} does not move, so a {kind} at the wall would have no effect."
                )
            if side == "edge" and kind not in ("value", "flux"):
                raise InputError(f'{key}: the edge of a mask takes {{ value = "…" }} or {{ flux = "…" }}.')
            allowed = {*parameters, *domain.axes, "t", *(() if kind == "value" else names)}
            node = scope.pointwise(f"{key}.{kind}", formula(key, text), allowed)
            if "point" in node.kinds:
                raise InputError(f"{key}.{kind}: point() is a mass in the domain. Put it in the equation.")
            walls |= {(species, *place): Wall(species, *place, kind, node, key) for place in places}
    return tuple(walls[place] for place in sorted(walls))


def with_edge(domain: Geometry, walls: Sequence[Wall], transported: Sequence[bool]) -> Geometry:
    """The domain, told what these conditions need to know of the edge of its mask."""
    kinds = {wall.species: wall.kind for wall in walls if wall.axis == EDGE}
    if not kinds:
        return domain
    assert isinstance(domain, MaskedGrid)
    found = {
        kinds.get(species, "flux") for species, moves in enumerate(transported) if moves or species in kinds
    }
    return replace(domain, edged=("value" in found, "flux" in found))
