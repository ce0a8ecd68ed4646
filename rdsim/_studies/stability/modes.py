"""Which modes of a given domain are unstable."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rdsim._problem.geometry import Grid
from rdsim._studies.stability.bands import Spectrum
from rdsim._studies.stability.graphs import Graph

# Only this many of the fastest modes are listed.
_LISTED = 50
# No more modes than this are enumerated, which bounds the memory.
_ENUMERATED = 4_000_000
# The matrices whose eigenvalues are taken have at most this many entries in all.
_WORK = 4_000_000


class Modes(NamedTuple):
    """`unstable` counts the growing modes, where that is known; `fastest` lists the first of them."""

    unstable: int | None
    fastest: list[dict[str, Any]]


def _listed(indices: Any, k: np.ndarray, growth: np.ndarray) -> list[dict[str, Any]]:
    return [
        {
            "index": indices[i].tolist() if indices is not None else None,
            "k": float(k[i]),
            "growth": float(growth[i]),
        }
        for i in np.argsort(-growth, kind="stable")[:_LISTED]
    ]


def grid_modes(values: Mapping[str, Any], grid: Grid, spectrum: Spectrum) -> Modes | None:
    """Cosines between walls, and waves along periodic axes, up to what the cells can hold. None if too many.

    Wavenumbers are those of the equations; on a grid, short waves are damped a little less.
    """
    if not spectrum.bands:
        return Modes(0, [])
    relation, units = spectrum.relation, grid.lowest_wavenumbers(values)
    numbers: list[np.ndarray] = []
    for unit, highest, periodic in zip(units, grid.highest_modes, grid.periodic, strict=True):
        last = int(min(highest, spectrum.bands[-1][1] / unit))
        # Drift tells (m, n) from (m, −n). (−m, −n) is always the same mode as (m, n).
        mirrored = periodic and relation.drifts and any(grid.periodic[: len(numbers)])
        numbers.append(np.arange(-last if mirrored else 0, last + 1))
    if math.prod(map(len, numbers)) > _ENUMERATED:
        return None
    indices = np.stack(np.meshgrid(*numbers, indexing="ij"), axis=-1).reshape(-1, len(numbers))
    if relation.drifts:
        waves = indices * np.array(grid.periodic)
        indices = indices[waves[np.arange(len(waves)), (waves != 0).argmax(axis=1)] >= 0]
    k = np.linalg.norm(indices * units, axis=1)
    inside = np.any([(k >= low) & (k < high) for low, high in spectrum.bands], axis=0)
    indices, k, most = indices[inside], k[inside], _WORK // relation.jacobian[0].size
    if relation.drifts and len(k) > most:
        return None
    chosen = np.argsort(np.abs(k - min(spectrum.k[0], k.max(initial=0))), kind="stable")[:most]
    growth = relation.at_wavevectors(indices[chosen] * units).real
    grows = growth > relation.noise(k[None, chosen])[0]
    chosen = chosen[grows]
    return Modes(len(k) - int((~grows).sum()), _listed(indices[chosen], k[chosen], growth[grows]))


def graph_wavenumbers(graph: Graph, spectrum: Spectrum) -> tuple[np.ndarray, bool]:
    """The network's wavenumbers, and whether the fastest of them is exact."""
    k, peak = graph.wavenumbers, spectrum.k[0]
    if graph.complete or not k[0] < peak < k[-1]:
        return k, graph.complete or peak == 0 == k[0]
    nearest = graph.nearest(peak)
    if nearest is None:
        return k, False
    return np.sort(np.append(k[(k < nearest.min()) | (k > nearest.max())], nearest)), True


def graph_modes(graph: Graph, k: np.ndarray, spectrum: Spectrum) -> Modes:
    growth = spectrum.relation.eigenvalue(k[None])[0].real
    grows = np.flatnonzero(growth > spectrum.relation.noise(k[None])[0])
    if graph.complete:
        return Modes(len(grows), _listed(grows[:, None], k[grows], growth[grows]))
    return Modes(None if len(grows) else 0, _listed(None, k[grows], growth[grows])[:1])
