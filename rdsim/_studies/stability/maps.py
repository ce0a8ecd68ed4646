"""`linear_sweep`: maps of linear stability over grids or samples of parameters."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rdsim._base import input_limits
from rdsim._base.checks import whole_number
from rdsim._base.errors import InputError, warn
from rdsim._base.machine import require_memory
from rdsim._base.names import free_name
from rdsim._base.progress import progress_bar
from rdsim._base.ranges import read_range
from rdsim._problem.case import CaseSource, load_case
from rdsim._store import check_target, provenance, save_dataset
from rdsim._studies.stability.expansion.planforms import PATTERNS, predicted_pattern
from rdsim._studies.stability.points import Points, at_each_point, domain_wavenumbers, evaluate_points
from rdsim._studies.stability.ranges import freed_setting, spread_over, unit_samples
from rdsim._studies.stability.regimes import Regime
from rdsim._studies.stability.setting import HomogeneousModel

if TYPE_CHECKING:
    import xarray as xr

_DESCRIPTIONS = {
    "regime": "class of the coexistence state",
    "turing": "stable kinetics, and a stationary mode grows fastest",
    "stable": "the kinetics are stable",
    "growth_max": "growth rate of the fastest mode",
    "k_max": "wavenumber of the fastest mode",
    "coexistence_states": "number of equilibria with all species present",
}


def grid_axis(name: str, given: object) -> np.ndarray:
    if isinstance(given, tuple) and len(given) == 2:
        raise InputError(
            f"vary.{name}: {given!r:.80} is a range, which needs `samples`. For a grid, give a list or an array."
        )
    try:
        values = np.array(given, float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        values = np.array([])
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError(f"vary.{name}: expected a list of finite numbers; found {given!r:.80}.")
    if len(np.unique(values)) < len(values):
        raise InputError(f"vary.{name}: a value is given twice in {given!r:.80}.")
    return values


def as_dataset(
    setting: HomogeneousModel, varied: Mapping[str, np.ndarray], points: Points, grid: bool
) -> "xr.Dataset":
    import xarray as xr

    stored: dict[str, str] = {}
    for name in (*setting.species, *varied):
        stored[name] = free_name(name, {*_DESCRIPTIONS, "sample", *stored.values()})
    verdict, varied = points.verdict, {stored[name]: values for name, values in varied.items()}
    dimensions = tuple(varied) if grid else ("sample",)
    shape = tuple(map(len, varied.values())) if grid else (-1,)
    fields = (verdict.regime, verdict.regime == Regime.TURING, *verdict[1:4], points.counts)
    variables = {
        name: (dimensions, values.reshape(shape), {"long_name": description})
        for (name, description), values in zip(_DESCRIPTIONS.items(), fields, strict=True)
    }
    for name, values in zip(setting.species, points.state, strict=True):
        variables[stored[name]] = (dimensions, values.reshape(shape), {"long_name": f"{name} at equilibrium"})
    coordinates = {name: (name if grid else "sample", values) for name, values in varied.items()}
    attributes = {
        **provenance("map", setting.case.document, setting.species),
        "varied": list(varied),
        "variables": stored,
    }
    dataset = xr.Dataset(variables, coordinates, attributes)
    dataset["regime"].attrs.update(
        flag_values=[int(regime) for regime in Regime],
        flag_meanings=" ".join(regime.label for regime in Regime),
    )
    return dataset


def _patterns(
    setting: HomogeneousModel, varied: Mapping[str, np.ndarray], points: Points, grid: bool, progress: bool
) -> np.ndarray:
    if setting.network:
        raise InputError("patterns: a network has no stripes or hexagons. Leave this out.")
    verdict, codes = points.verdict, np.zeros(len(points.counts), np.int8)
    places = at_each_point(varied, grid)
    chosen = np.flatnonzero(verdict.regime == Regime.TURING)
    with progress_bar("patterns", len(chosen), progress) as show:
        for done, i in enumerate(chosen, 1):
            values = setting.completed({name: own[i] for name, own in places.items()})
            codes[i] = PATTERNS.index(
                predicted_pattern(
                    setting, values, points.state[:, i], verdict.k_max[i], verdict.growth_max[i]
                )
            )
            show(done)
    return codes


def linear_sweep(
    case: CaseSource,
    vary: Mapping[str, Any],
    output: str | os.PathLike | None = None,
    *,
    samples: int | None = None,
    patterns: bool = False,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> "xr.Dataset":
    """Maps the linear stability of the coexistence state over parameter values.

    Args:
        case: A `Case`, a TOML file, a catalogue name or a dictionary of a case's keys.
        vary: The values of each parameter, which form a grid. With `samples`, (low, high) or (low, high, "log").
        output: A Zarr store for the map.
        samples: The number of quasi-random points that fill the ranges.
        patterns: Whether to add `pattern`: what amplitude equations predict at each Turing point.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.
        overwrite: Whether to replace an existing output.
        progress: Whether to show a progress bar.

    Returns:
        An `xarray.Dataset` of `regime`, `turing`, `stable`, `growth_max`, `k_max`, `coexistence_states`, and the
        equilibrium as one variable per species. With no coexistence state the numbers are NaN. Of several states, they
        describe a Turing-unstable one if there is one, and otherwise a stable one.

    Example:
        >>> rdsim.linear_sweep("bd-cross", {"D1": [0.01, 1]}).turing.values.tolist()
        [True, False]
    """
    setting, named = freed_setting(load_case(case, overrides), "vary", vary)
    if samples is None:
        varied = {name: grid_axis(name, given) for name, given in named.items()}
        count = math.prod(map(len, varied.values()))
        if count > input_limits.MAP_POINTS:
            raise InputError(
                f"vary: the grid has {count:,} points; the limit is {input_limits.MAP_POINTS:,}. "
                "Use fewer values, or samples."
            )
    else:
        count = whole_number("samples", samples, 1, input_limits.MAP_POINTS)
        ranges = {name: read_range(f"vary.{name}", given) for name, given in named.items()}
    require_memory("vary", count * (64 + 24 * len(setting.species) + 16 * len(named)), "Use fewer points.")
    if output is not None:
        check_target(Path(output), overwrite)
    if samples is not None:
        varied = spread_over(ranges, unit_samples(count, len(ranges)))
    setting = setting.over(varied)
    wavenumbers = domain_wavenumbers(setting)
    with progress_bar("points", count, progress) as show:
        points = evaluate_points(setting, varied, wavenumbers, samples is None, show)
    if not points.counts.any():
        advice = " If species may be zero or negative, say which are not: densities = [...]."
        advice *= setting.case.densities is None and not setting.signed.all()
        warn(f"No point of the map has an equilibrium with all species positive.{advice}")
    dataset = as_dataset(setting, varied, points, samples is None)
    if patterns:
        codes = _patterns(setting, varied, points, samples is None, progress).reshape(dataset["regime"].shape)
        meanings = " ".join(name.replace(" ", "-") for name in PATTERNS)
        legend = {
            "long_name": "predicted pattern",
            "flag_values": list(range(len(PATTERNS))),
            "flag_meanings": meanings,
        }
        name = dataset.attrs["variables"]["predicted pattern"] = free_name(
            "pattern", {*map(str, dataset.variables)}
        )
        dataset[name] = dataset["regime"].dims, codes, legend
    if output is not None:
        save_dataset(dataset, output, overwrite)
    return dataset
