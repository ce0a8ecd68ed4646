"""`critical_value`: where the coexistence state gains or loses stability as one parameter moves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rdsim._base.checks import number
from rdsim._base.errors import ComputationError, InputError, warn
from rdsim._base.ranges import read_range
from rdsim._problem.case import CaseSource, load_case
from rdsim._studies.stability.points import domain_wavenumbers, evaluate_points
from rdsim._studies.stability.ranges import freed_setting
from rdsim._studies.stability.regimes import Regime
from rdsim._studies.stability.setting import HomogeneousModel

# The range is scanned at this many values. A crossing is then narrowed 32-fold, nine times, to round-off.
_SCAN, _SECTIONS, _LEVELS = 2001, 33, 9
# With delays or kernels, each value takes about a hundred times as long.
_GENERAL_SCAN = 301
# Bisection ends at the first relative width. A jump above the second fraction of the rise is no onset.
_LOCATED, _CONTINUOUS = 1e-12, 1e-2
# Without a range, the scan starts at this fraction of the present value.
_LOWEST = 1e-3


def _growth(setting: HomogeneousModel, name: str, values: np.ndarray, modes: np.ndarray | None) -> np.ndarray:
    """The greatest growth rate; NaN where there is no state. The rounding at a neutral state is not growth."""
    verdict = evaluate_points(setting, {name: values}, modes, grid=True).verdict
    return np.where((verdict.regime == Regime.NEUTRAL) & (verdict.k_max == 0), 0, verdict.growth_max)


def _changes(growth: np.ndarray) -> np.ndarray:
    known = ~np.isnan(growth)
    return np.flatnonzero(np.diff(growth > 0) & known[:-1] & known[1:])


def _refine(
    setting: HomogeneousModel, name: str, ends: np.ndarray, rise: float, modes: np.ndarray | None
) -> float | None:
    """The crossing between two values; None if growth only jumps there, from one state to another."""
    for _ in range(_LEVELS):
        values = np.linspace(ends[0], ends[1], _SECTIONS)
        growth = _growth(setting, name, values, modes)
        if not len(changes := _changes(growth)):
            return None
        ends, jump = values[changes[0] :][:2], np.ptp(growth[changes[0] :][:2])
        if ends[1] - ends[0] <= _LOCATED * np.abs(ends).max():
            break
    # Into ill-posedness the growth rate leaps to infinity, and that is a true threshold.
    return float(ends.mean()) if jump <= _CONTINUOUS * rise or np.isinf(jump) else None


def critical_value(
    case: CaseSource,
    parameter: str,
    *,
    within: tuple[float, float] | None = None,
    k: float | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> float:
    """Finds the onset of a Turing, wave or Hopf instability of the coexistence state.

    Args:
        case: A `Case`, a TOML file, a catalogue name or a dictionary of a case's keys.
        parameter: The name of the parameter that moves.
        within: The range to search; by default, a factor of 1000 either way from the case's value.
        k: A wavenumber, for the onset of that one mode.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.

    Returns:
        The value, nearest to the case's, at which the greatest growth rate passes zero.

    Example:
        >>> onset = rdsim.critical_value("bd-cross", "D1")
        >>> 0.01 < onset < 0.1
        True
    """
    setting, named = freed_setting(load_case(case, overrides), "parameter", {parameter: None})
    (name,) = named
    now, count = setting.values[name], _SCAN if setting.extended is None else _GENERAL_SCAN
    if within is not None:
        values = read_range("within", within, prefer_log=True).at(np.linspace(0, 1, count))
    elif now == 0:
        raise InputError(
            f"within: {name} is 0, which gives no scale. Give a range for {name}, as in `within=(0, 1)`."
        )
    else:
        values = np.sort(now * np.geomspace(_LOWEST, 1e3, count))
    setting = setting.over({name: values})
    modes = domain_wavenumbers(setting) if k is None else np.array([number("k", k)])
    growth = np.full(count, np.nan)
    # Long delays are dear, so the values near the case's own are tried first.
    for reach in (count // 10, count // 4, count) if within is None and setting.extended else (count,):
        chosen = np.abs(np.arange(count) - count // 2) <= reach
        growth[chosen] = _growth(setting, name, values[chosen], modes)
        if len(changes := _changes(growth)):
            break
    found: list[float] = []
    for index in changes[np.argsort(np.abs(changes + 0.5 - np.interp(now, values, np.arange(count))))][:8]:
        crossing = _refine(setting, name, values[index : index + 2], np.ptp(growth[index : index + 2]), modes)
        found += [] if crossing is None else [crossing]
        if found and within is None:
            break
    if not found:
        state = (
            "there is no coexistence state"
            if np.isnan(growth).all()
            else "the growth rate does not pass zero"
        )
        raise ComputationError(
            f"for {name} from {values[0]:.6g} to {values[-1]:.6g}, {state}. Try another range "
            f"for {name}, as in `within=(LO, HI)`, or see the whole picture with `rdsim.linear_sweep`."
        )
    if len(found) > 1:
        warn(
            f"Stability also changes at {name} = {', '.join(f'{value:.8g}' for value in sorted(found[1:]))}."
        )
    return found[0]
