"""Each branch checks itself: where it turns, or its count of unstable directions changes, it must have a point."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from rdsim._studies.continuation.cycle_events import NEUTRAL
from rdsim._studies.continuation.records import Branch, Row
from rdsim._studies.continuation.setting import ZERO, ContinuationContext

# The parameter has turned or moved only if it does so by this share of its scale. A canard or a loop does by less.
_MOVED = 1e-5


def _turning_points(values: np.ndarray, least: float) -> Iterator[tuple[int, int]]:
    """For each turn, the first and the last sample that are as good as at it."""
    heading, furthest = 0.0, 0
    for index, value in enumerate(values):
        change = value - values[furthest]
        if change * heading < -least:
            level = np.abs(values - values[furthest]) <= least
            before = np.flatnonzero(~level[:furthest])
            yield int(before[-1]) if len(before) else 0, index
        if change * heading > 0 or abs(change) > least:
            heading, furthest = np.sign(change), index


def _is_counted(setting: ContinuationContext, row: Row) -> bool:
    """Bifurcations that would make an absent density negative are not listed, and a neutral state has no count."""
    absent = (setting.declared & (row.summary[2] < ZERO * setting.sizes)).any()
    return not (row.negative or absent) and (row.stable or row.unstable > 0)


def _count(row: Row) -> int:
    """Of the waves that grow on a uniform cycle, only the first has a point, so together they count as one."""
    is_by_waves = (np.abs(row.details.get("multipliers", np.inf)) <= np.exp(NEUTRAL)).all()
    return min(row.unstable, 1) if is_by_waves else row.unstable


def unexplained(setting: ContinuationContext, branch: Branch) -> Iterator[tuple[Row, str]]:
    """The places at which a point is missing, and what happens there. There is one parameter."""
    rows, values = branch.rows, np.array([row.parameters[0] for row in branch.rows])
    least = _MOVED * setting.parameter_scale(0, float(np.median(values)))
    for first, last in _turning_points(values, least):
        at_end = first <= 1 or last >= len(rows) - 1
        if not (at_end or any(row.kind or row.negative for row in rows[first : last + 1])):
            yield rows[first + 1], "turns"
    for index, (a, b) in enumerate(pairwise(rows[1:-1]), 1):
        changes = _count(a) != _count(b) and abs(values[index + 1] - values[index]) > least
        if changes and not (a.kind or b.kind) and _is_counted(setting, a) and _is_counted(setting, b):
            yield a, f"goes from {a.unstable} to {b.unstable} unstable directions"
