"""The [time] section, made into the saved times."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rdsim._base import input_limits
from rdsim._base.errors import InputError
from rdsim._problem.case.schema import Formula, Time, convert
from rdsim._problem.expression import Scope, evaluate

# A case that gives no times runs this long, and saves a frame at every hundredth of the way.
_DEFAULT_END = 10.0
_DEFAULT_FRAMES = 101


def _moment(key: str, given: Formula, scope: Scope) -> float:
    value = given if isinstance(given, float) else evaluate(scope.pointwise(key, given, ()), {})
    if not math.isfinite(value):
        raise InputError(f"{key}: expected a finite number; found {given!r:.80}.")
    return value


def _listed(saved: list[float], start: float, end: float) -> np.ndarray:
    """The listed times, with the start and the end added where the list lacks them."""
    for index in np.flatnonzero(np.diff(saved) <= 0)[:1]:
        raise InputError(
            f"time.save: times must increase; found {saved[index + 1]:g} after {saved[index]:g}."
        )
    if saved[0] < start or saved[-1] > end:
        raise InputError(
            f"time.save: the times run from {saved[0]:g} to {saved[-1]:g}, which is not within "
            f"time.start = {start:g} and time.end = {end:g}."
        )
    return np.unique([start, *saved, end])


def read_times(table: Mapping[str, Any], scope: Scope) -> tuple[np.ndarray, dict[str, Any]]:
    """The saved times, and the section with its defaults spelled out."""
    if isinstance(table.get("save"), np.ndarray | range):
        table = {**table, "save": np.asarray(table["save"]).tolist()}
    time = convert("time", table, Time)
    start, saved = _moment("time.start", time.start, scope), None
    if time.save is not None:
        if time.frames is not None:
            raise InputError("time.save: it takes the place of time.frames. Remove one of them.")
        if not 0 < len(time.save) <= input_limits.FRAMES:
            raise InputError(
                f"time.save: expected 1 to {input_limits.FRAMES:,} times; found {len(time.save):,}."
            )
        saved = [_moment("time.save", entry, scope) for entry in time.save]
    default_end = max(saved) if saved else _DEFAULT_END
    end = default_end if time.end is None else _moment("time.end", time.end, scope)
    if not start < end:
        wanted = f"a time after time.start = {start:g}" if start else "a positive number"
        raise InputError(
            f"time.{'save' if saved and time.end is None else 'end'}: expected {wanted}; found {end:g}."
        )
    resolved = {**({"start": start} if start else {}), "end": end}
    if saved:
        return _listed(saved, start, end), {**resolved, "save": saved}
    frames = time.frames or _DEFAULT_FRAMES
    # k·span/n, rather than k·(span/n), gives the same times when a run is extended at the same spacing.
    times = np.append(start + np.arange(frames - 1) * (end - start) / (frames - 1), end)
    if not (np.diff(times) > 0).all():
        raise InputError(f"time.frames: {frames:,} times from {start!r} to {end!r} cannot be told apart.")
    return times, {**resolved, "frames": frames}
