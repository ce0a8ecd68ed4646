"""Growth rate against wavenumber, for one case or several: which states to show, and over what range."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rdsim._base.errors import InputError
from rdsim._base.ranges import read_range
from rdsim._problem.case import CaseSource
from rdsim._studies.stability.analysis import analyze
from rdsim._studies.stability.results import Analysis, Equilibrium

_One = CaseSource | Analysis
Cases = _One | Sequence[_One] | Mapping[str, _One]
# Growth rates that differ by this fraction are equal.
_MARGIN = 1e-9


class Curve(NamedTuple):
    label: str
    k: np.ndarray
    growth: np.ndarray
    modes: np.ndarray  # These wavenumbers of the domain are marked.


def _labelled(cases: Any) -> list[tuple[str, Any]]:
    if isinstance(cases, Mapping) and not {"model", "equations"} & cases.keys():
        return [(str(label), case) for label, case in cases.items()]
    listed = cases if isinstance(cases, list | tuple) else [cases]
    return [(Path(case).stem if isinstance(case, str | os.PathLike) else "", case) for case in listed]


def principal_states(analysis: Analysis) -> list[Equilibrium]:
    """Of the states with most species present, the stable ones if there are any."""
    usable = [found for found in analysis.equilibria if found._relation is not None]
    present = [np.count_nonzero(list(found.state.values())) for found in usable]
    fullest = [found for found, count in zip(usable, present, strict=True) if count == max(present)]
    return ([found for found in fullest if found.stable] or fullest)[:4]


def _reach(found: Equilibrium) -> float:
    """A wavenumber somewhat beyond the features of a relation."""
    edges = [edge for band in found.unstable_k for edge in band if 0 < edge < math.inf]
    if edges:
        return max(edges) * (1.25 if math.isfinite(found.unstable_k[-1][1]) else 5)
    assert found._relation is not None
    (k,), (values,) = found._relation.survey()
    growth = values.real
    margin = _MARGIN * np.abs(growth[0])
    summits = k[1:-1][(growth[1:-1] > growth[:-2] + margin) & (growth[1:-1] >= growth[2:])]
    fallen = k[(growth < growth[0] - 2 * found._relation.rate[0]) & (k > 0)]
    return 2 * summits[0] if len(summits) else fallen[0] if len(fallen) else float(np.median(k))


def dispersion_curves(
    case: Cases, k: tuple[float, float] | None, overrides: Mapping[str, Any] | None
) -> list[Curve]:
    span = None if k is None else read_range("k", k)
    shown: list[tuple[str, Equilibrium]] = []
    for place, (label, source) in enumerate(_labelled(case), 1):
        if isinstance(source, Analysis) and overrides:
            raise InputError("overrides: an analysis cannot be changed. Pass its case instead.")
        analysis = source if isinstance(source, Analysis) else analyze(source, overrides=overrides)
        label, states = label or analysis.name or f"case {place}", principal_states(analysis)
        if not states:
            raise InputError(f"case: {label} has no dispersion relation to plot. {' '.join(analysis.notes)}")
        first = analysis.species[0]
        shown += [
            (label + f", {first} = {found.state[first]:.4g}" * (len(states) > 1), found) for found in states
        ]
    if not shown:
        raise InputError("case: expected at least one case to plot.")
    unstable = [found for _, found in shown if found.unstable_k] or [found for _, found in shown]
    fractions = np.linspace(0, 1, 600)
    grid = span.at(fractions) if span else max(map(_reach, unstable)) * fractions
    curves = []
    for label, found in shown:
        features = [edge for edge in (found.k_max, *np.ravel(found.unstable_k)) if grid[0] < edge < grid[-1]]
        along = np.sort(np.append(grid, features))
        modes = (
            found.modes.fastest if found.modes and found.modes.unstable == len(found.modes.fastest) else []
        )
        marked = np.array([mode["k"] for mode in modes])
        curves.append(Curve(f"{label} ({found.regime})", along, found.growth(along), marked))
    return curves


def growth_range(curves: Sequence[Curve]) -> tuple[float, float]:
    """The rates to show. Short waves decay so fast that, drawn in full, they would flatten the part that matters."""
    top = max(0, *(curve.growth.max() for curve in curves))
    depth = max(top, *(3 * abs(min(curve.growth[0], 0)) for curve in curves))
    dip = min(curve.growth[: curve.growth.argmax() + 1].min() for curve in curves)
    depth = max(depth, min(-dip, 4 * top))
    lowest = min(curve.growth.min() for curve in curves)
    bottom = min(max(lowest, -depth) if depth else lowest, 0)
    return float(bottom - 0.05 * (top - bottom)), float(top + 0.08 * (top - bottom))
