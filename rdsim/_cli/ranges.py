"""The `--vary` notation: NAME=LO:HI for a range, NAME=LO:HI:N[:log] for a grid, NAME=1,2,5 for a list."""

import math
from collections.abc import Iterable

import numpy as np

from rdsim._base import input_limits
from rdsim._base.errors import InputError
from rdsim._problem.expression import normalise
from rdsim._problem.readers.text import as_number


def _split(options: Iterable[str], form: str, flag: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for option in options:
        name, equals, text = (part.strip() for part in option.partition("="))
        if not (name and equals and text):
            raise InputError(f"{flag}: expected {form}; found '{option:.80}'.")
        if normalise(name) in found:
            raise InputError(f"{flag}: '{name}' is given twice.")
        found[normalise(name)] = text
    return found


def _number(key: str, text: str) -> float:
    value = as_number(text)
    if value is None or not math.isfinite(value):
        raise InputError(f"{key}: '{text:.40}' is not a finite number.")
    return value


def parse_list(key: str, text: str) -> list[float]:
    return [_number(key, part) for part in text.split(",")]


def parse_ranges(options: Iterable[str], flag: str = "--vary") -> dict[str, tuple[float, float]]:
    ranges = {}
    for name, text in _split(options, "NAME=LO:HI", flag).items():
        ends = [_number(f"{flag} {name}", part) for part in text.split(":")]
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise InputError(f"{flag} {name}: expected LO:HI with LO below HI; found '{text:.80}'.")
        ranges[name] = ends[0], ends[1]
    return ranges


def _grid(name: str, text: str) -> np.ndarray:
    if ":" not in text:
        return np.array(parse_list(f"--vary {name}", text))
    parts = text.removesuffix(":log").split(":")
    if len(parts) != 3:
        raise InputError(f"--vary {name}: expected LO:HI:N, LO:HI:N:log or a list 1,2,5; found '{text:.80}'.")
    low, high, count = (_number(f"--vary {name}", part) for part in parts)
    if not (count.is_integer() and 1 <= count <= input_limits.SWEEP_MEMBERS):
        raise InputError(
            f"--vary {name}: N must be a whole number from 1 to {input_limits.SWEEP_MEMBERS:,}; found {parts[2]}."
        )
    if not text.endswith(":log"):
        return np.linspace(low, high, int(count))
    if low <= 0 or high <= 0:
        raise InputError(f"--vary {name}: a log grid needs positive ends; found '{text:.80}'.")
    return np.geomspace(low, high, int(count))


def parse_grids(options: Iterable[str]) -> dict[str, np.ndarray]:
    return {
        name: _grid(name, text)
        for name, text in _split(options, "NAME=LO:HI:N or NAME=1,2,5", "--vary").items()
    }
