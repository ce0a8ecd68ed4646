"""Checks of the numbers that the Python API is given. `key` heads the error."""

import math
from numbers import Integral
from typing import Any

from rdsim._base.errors import InputError


def number(key: str, value: Any) -> float:
    try:
        result = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result):
        raise InputError(f"{key}: expected a finite number; found {value!r:.80}.")
    return result


def positive(key: str, value: Any) -> float:
    if number(key, value) <= 0:
        raise InputError(f"{key}: expected a positive number; found {value!r:.80}.")
    return float(value)


def whole_number(key: str, value: object, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f" from {least} to {most:,}" if most < math.inf else f", {least} or more"
        raise InputError(f"{key}: expected a whole number{span}; found {value!r:.80}.")
    return int(value)
