"""The [boundary] section, made into walls."""

from collections.abc import Collection, Mapping
from typing import Any

from rdsim._base.errors import InputError, nearest
from rdsim._problem.case.schema import Condition, Formula, convert
from rdsim._problem.case.values import formula
from rdsim._problem.expression import Scope
from rdsim._problem.geometry import Geometry, Wall
from rdsim._problem.model import AbstractModel


def _sides(key: str, side: str, grid: Geometry) -> list[tuple[int, bool]]:
    """`x_min` is one wall, `x` the two across that axis, and `all` every wall there is."""
    known: dict[str, list[tuple[int, bool]]] = {"all": []}
    for index, axis in enumerate(grid.axes):
        lower, upper = (index, False), (index, True)
        known |= {axis: [lower, upper], f"{axis}_min": [lower], f"{axis}_max": [upper]}
        known["all"] += [] if grid.periodic[index] else [lower, upper]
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
    model: AbstractModel,
    scope: Scope,
    parameters: Collection[str],
) -> tuple[Wall, ...]:
    walls: dict[tuple, Wall] = {}
    for name, sides in boundary.items():
        if name not in model.species:
            raise InputError(f"boundary.{name}: no such species. {nearest(name, model.species)}")
        if not domain.dimension:
            raise InputError(f"boundary.{name}: only a [domain] has walls. On a network, use network.fixed.")
        species = model.species.index(name)
        # The most specific comes last.
        for side in sorted(sides, key=lambda side: (side != "all", len(side))):
            key = f"boundary.{name}.{side}"
            places = _sides(key, side, domain)
            condition = convert(key, sides[side], Condition)
            kind, text = _kind(key, condition)
            if kind != "flux" and not model.transported[species]:
                raise InputError(
                    f"{key}: {name} does not move, so a {kind} at the wall would have no effect."
                )
            allowed = {*parameters, *domain.axes, "t", *(() if kind == "value" else model.species)}
            node = scope.pointwise(f"{key}.{kind}", formula(key, text), allowed)
            if "point" in node.kinds:
                raise InputError(f"{key}.{kind}: point() is a mass in the domain. Put it in the equation.")
            walls |= {(species, *place): Wall(species, *place, kind, node, key) for place in places}
    return tuple(walls[place] for place in sorted(walls))
