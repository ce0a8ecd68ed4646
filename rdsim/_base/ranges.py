"""The range of a parameter, as every study takes it."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from rdsim._base.errors import InputError


class Range(NamedTuple):
    low: float
    high: float
    logarithmic: bool

    def at(self, fraction: Any) -> Any:
        """The value at a fraction of the way along, in NumPy or JAX."""
        if self.logarithmic:
            return self.low * (self.high / self.low) ** fraction
        return self.low + fraction * (self.high - self.low)


def read_range(key: str, given: object, prefer_log: bool = False, unbounded: bool = False) -> Range:
    """From (low, high) or (low, high, "log").

    `prefer_log` makes positive ranges of a decade or more logarithmic. `unbounded` admits infinite ends.
    """
    try:
        parts = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
        logarithmic = len(parts) == 3 and str(parts[2]) == "log"
        if any(isinstance(part, bool) for part in parts):
            raise TypeError
        low, high = map(float, parts[:2] if logarithmic else parts)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f'{key}: expected a range (low, high) or (low, high, "log"); found {given!r:.80}.'
        ) from None
    if not (unbounded or math.isfinite(high - low)):
        raise InputError(f"{key}: expected finite numbers; found {given!r:.80}.")
    if not low < high or (logarithmic and low <= 0):
        raise InputError(f"{key}: expected {'0 < ' * logarithmic}low < high; found {given!r:.80}.")
    return Range(low, high, logarithmic or (prefer_log and 0 < 10 * low <= high))
