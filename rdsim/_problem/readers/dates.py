"""Calendar dates in tables, and the times that they stand for."""

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np

_ISO = re.compile(r"(\d{4})[-/](\d{1,2})(?:[-/](\d{1,2})(?:[T ](\d{1,2}):(\d\d)(?::(\d\d))?)?)?")
_LOCAL = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4})")
# Dates that are typically this many days apart are counted in years.
_SEASON = 180
UNITS = {"days": 1, "weeks": 7, "years": None}


def is_date(cell: str) -> bool:
    return bool(_ISO.fullmatch(cell) or _LOCAL.fullmatch(cell))


def _read(cell: str, day_first: bool) -> datetime:
    if match := _ISO.fullmatch(cell):
        year, month, day, hour, minute, second = (
            int(part or index == 2) for index, part in enumerate(match.groups())
        )
        return datetime(year, month, day, hour, minute, second)
    if not (match := _LOCAL.fullmatch(cell)):
        raise ValueError
    first, later = int(match[1]), int(match[3])
    return datetime(int(match[4]), *((later, first) if day_first or match[2] == "." else (first, later)))  # type: ignore[arg-type]


def read_dates(cells: Sequence[str]) -> list[datetime]:
    """Raises `ValueError` with the cause, also if day and month could be either way round."""
    readings, failed = [], ""
    for day_first in (True, False):
        try:
            readings.append([_read(failed := cell, day_first) for cell in cells])
        except ValueError:
            continue
    if not readings:
        raise ValueError(f"{failed[:40]!r} is not a date like the others. Write dates as 2024-03-31.")
    if readings[0] != readings[-1]:
        raise ValueError("the dates could have the day or the month first. Write them as 2024-03-31.")
    return readings[0]


def as_times(dates: Sequence[datetime], unit: str | None) -> tuple[np.ndarray, str]:
    """Calendar years with their fractions, or days or weeks from 1 January of the first year. Also gives the unit."""
    origin = datetime(min(dates).year, 1, 1)
    days = np.array([(date - origin).total_seconds() / 86400 for date in dates])
    gaps = np.diff(np.unique(days))
    unit = unit or ("years" if len(gaps) and np.median(gaps) >= _SEASON else "days")
    if (length := UNITS[unit]) is not None:
        return days / length, f"{unit} since {origin.date()}"
    starts = [(datetime(date.year, 1, 1), datetime(date.year + 1, 1, 1)) for date in dates]
    return np.array(
        [
            date.year + (date - first) / (last - first)
            for date, (first, last) in zip(dates, starts, strict=True)
        ]
    ), unit
