"""The [network] section, made into patches and weighted edges."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from rdsim._base import input_limits
from rdsim._base.errors import InputError, nearest
from rdsim._problem.case.schema import NetworkSection
from rdsim._problem.geometry import Network
from rdsim._problem.readers import edges as edge_lists


def _edge_weights(given: object, edges: edge_lists.EdgeList, species: tuple[str, ...]) -> np.ndarray:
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
    patches = counted or int(min(highest + 1, input_limits.PATCHES))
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
