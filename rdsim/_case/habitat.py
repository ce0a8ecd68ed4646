"""The [domain], [network] and [boundary] sections, made into domains, masks and walls."""

import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rdsim import _limits
from rdsim._case.schema import Condition, GridSection, NetworkSection, convert
from rdsim._case.values import formula, is_data, read_data, require_room
from rdsim._domain import Domain, Grid, Network, Wall
from rdsim._errors import InputError, nearest
from rdsim._expression import Node, Scope, evaluate
from rdsim._files import edges as edge_lists
from rdsim._files.maps import IMAGES
from rdsim._model import AbstractModel

_DEFAULT_CELLS = {1: 256, 2: 128, 3: 32}


def grid_axes(section: GridSection) -> tuple[str, ...]:
    axes = tuple(axis for axis in "xyz" if getattr(section, axis) is not None)
    if not axes or axes != tuple("xyz"[: len(axes)]):
        raise InputError(
            f"domain: give x, or x and y, or x, y and z, such as x = [0, 1]; found {list(axes)}."
        )
    return axes


def build_grid(section: GridSection, scope: Scope, parameters: Collection[str]) -> Grid:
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

    def bound(axis: str, side: int) -> Node:
        key = f"domain.{axis}"
        return scope.pointwise(key, formula(key, getattr(section, axis)[side]), parameters)

    bounds = tuple((bound(axis, 0), bound(axis, 1)) for axis in axes)
    return Grid(shape, bounds, tuple(axis in periodic for axis in axes))


def check_extent(grid: Grid, parameters: Mapping[str, float]) -> None:
    for axis, (low, high) in zip(grid.axes, grid.extent(parameters), strict=True):
        if not (low < high and math.isfinite(high - low)):
            raise InputError(
                f"domain.{axis}: expected finite bounds, the lower first; found [{low}, {high}]."
            )


def read_mask(value: Any, grid: Grid, scope: Scope, parameters: Collection[str]) -> Node | np.ndarray:
    """A condition to evaluate, or the cells inside: bright ones in an image, non-zero ones in an array."""
    key = "domain.mask"
    if not is_data(value):
        return scope.pointwise(key, formula(key, value), {*parameters, *grid.axes})
    values = read_data(key, value, grid)
    source = value if isinstance(value, Mapping) else {"file": value if isinstance(value, str) else ""}
    if Path(source["file"]).suffix.lower() in IMAGES or source.get("resample") == "linear":
        return values >= 0.5
    return np.nan_to_num(values) != 0


def evaluate_mask(source: Node | np.ndarray, grid: Grid, parameters: Mapping[str, float]) -> np.ndarray:
    if isinstance(source, Node):
        require_room("domain.mask", grid)
        centres = dict(zip(grid.axes, grid.centres(parameters), strict=True))
        values = np.broadcast_to(evaluate(source, {**parameters, **centres}), grid.shape)
        if not np.isin(values, (0, 1)).all():
            raise InputError(
                'domain.mask: expected a condition that is true inside, such as "x^2 + y^2 < 1".'
            )
        inside = values == 1
    else:
        inside = source
    if not inside.any():
        raise InputError("domain.mask: the mask is empty; no cell centre lies inside it.")
    return inside


def _edge_weights(given: Any, edges: edge_lists.EdgeList, species: tuple[str, ...]) -> np.ndarray:
    """The edges' own weights, times the factors in `network.weights`."""
    weights = edges.weights.astype(float)
    factors = given if isinstance(given, Mapping) else dict.fromkeys(species, 1 if given is None else given)
    for name, factor in factors.items():
        if name not in species:
            raise InputError(f"network.weights.{name}: no such species. {nearest(name, species)}")
        try:
            weights[species.index(name)] *= np.broadcast_to(np.asarray(factor, float), len(edges.ends))
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"network.weights: expected one number, or one for each of the {len(edges.ends)} edges; "
                f"found {factor!r:.80}."
            ) from None
    for values in (edges.weights, weights):
        for row, edge in np.argwhere(~(np.isfinite(values) & (values >= 0)))[:1]:
            raise InputError(
                f"network: the edge {edges.ends[edge].astype(int).tolist()} has weight {values[row, edge]:g} "
                f"for {species[row]}. Weights must be finite and not negative."
            )
    return weights


def _check_ends(ends: np.ndarray, patches: int) -> None:
    for edge, side in np.argwhere(~((ends >= 0) & (ends < patches) & (ends == np.floor(ends))))[:1]:
        raise InputError(
            f"network.edges: the edge [{ends[edge, 0]:g}, {ends[edge, 1]:g}] names patch {ends[edge, side]:g}, "
            f"which does not exist. Patches are numbered 0 to {patches - 1}."
        )
    for edge in np.flatnonzero(ends[:, 0] == ends[:, 1])[:1]:
        raise InputError(f"network.edges: an edge joins patch {ends[edge, 0]:g} to itself. Remove it.")
    pairs, counts = np.unique(np.sort(ends.astype(np.int64)) @ [patches, 1], return_counts=True)
    for pair in pairs[counts > 1][:1]:
        raise InputError(
            f"network.edges: patches {pair // patches} and {pair % patches} are joined more than once. "
            "Edges are undirected: list each pair once."
        )


def build_network(section: NetworkSection, species: tuple[str, ...]) -> Network:
    key, given = "network.edges", section.edges if section.file is None else section.file
    if given is None or (section.file is not None and section.edges is not None):
        raise InputError("network: give either edges = [[0, 1], …] or a file of edges.")
    if isinstance(given, Mapping) and list(given) == ["file"]:
        given = str(given["file"])
    if isinstance(given, str):
        edges = edge_lists.from_file(key, Path(given), species)
    elif hasattr(given, "tocoo"):
        edges = edge_lists.from_matrix(key, given, species)
    else:
        edges = edge_lists.from_rows(key, given, species)
    counted = section.patches or edges.patches
    highest = np.nan_to_num(edges.ends, posinf=0).max(initial=0)
    patches = counted or int(min(highest + 1, _limits.PATCHES))
    _check_ends(edges.ends, patches)
    ends = edges.ends.astype(np.int32)
    if not counted and len(ends) and len(named := np.unique(ends)) < patches:
        raise InputError(
            f"{key}: the edges name patch {patches - 1}, but patch {np.argmax(named != np.arange(len(named)))} "
            "has no edge. Number patches from 0 without gaps, or set network.patches to keep isolated ones."
        )
    for patch in section.fixed:
        if not 0 <= patch < patches:
            raise InputError(f"network.fixed: patch {patch} does not exist; they are 0 to {patches - 1}.")
    fixed = np.isin(np.arange(patches), section.fixed)
    return Network(patches, ends, _edge_weights(section.weights, edges, species), fixed)


def _sides(key: str, side: str, grid: Grid) -> list[tuple[int, bool]]:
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


def build_walls(
    boundary: Mapping[str, Mapping[str, Any]],
    domain: Domain,
    model: AbstractModel,
    scope: Scope,
    parameters: Collection[str],
) -> tuple[Wall, ...]:
    walls: dict[tuple, Wall] = {}
    for name, sides in boundary.items():
        if name not in model.species:
            raise InputError(f"boundary.{name}: no such species. {nearest(name, model.species)}")
        if not isinstance(domain, Grid):
            raise InputError(f"boundary.{name}: only a [domain] has walls. On a network, use network.fixed.")
        species = model.species.index(name)
        for side in sorted(sides, key=lambda side: (side != "all", len(side))):  # the most specific last
            key = f"boundary.{name}.{side}"
            places = _sides(key, side, domain)
            condition = convert(key, sides[side], Condition)
            if (condition.value is None) == (condition.flux is None):
                raise InputError(f'{key}: give either {{ value = "…" }} or {{ flux = "…" }}.')
            if condition.flux is None and not model.transported[species]:
                raise InputError(f"{key}: {name} does not move, so a value at the wall would have no effect.")
            kind: Any = "value" if condition.flux is None else "flux"
            allowed = {*parameters, *domain.axes, "t", *(model.species if kind == "flux" else ())}
            node = scope.pointwise(f"{key}.{kind}", formula(key, getattr(condition, kind)), allowed)
            walls |= {(species, *place): Wall(species, *place, kind, node) for place in places}
    return tuple(walls[place] for place in sorted(walls))
