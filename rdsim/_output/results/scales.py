"""How values become colours or heights."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rdsim._base.errors import InputError, nearest
from rdsim._base.ranges import read_range

# A range is round-off below the first fraction of the size. Matplotlib cannot scale sizes below the second.
_FLAT, _UNDERFLOW = 1e-11, 1e-280
# Unless told otherwise, a logarithmic scale ends at this share of its top: tails can fall by hundreds of decades.
_DEEPEST = 1e-12

Limits = tuple[float, float] | Mapping[str, tuple[float, float]]


def finite_range(values: np.ndarray) -> tuple[float, float]:
    """(inf, −inf) if no value is finite."""
    finite = np.isfinite(values)
    return float(values.min(initial=np.inf, where=finite)), float(values.max(initial=-np.inf, where=finite))


def widen(low: float, high: float) -> tuple[float, float]:
    """A range that can serve as a scale. Round-off on a constant field must not look like a pattern."""
    if low > high:
        return 0.0, 1.0
    size = max(abs(low), abs(high))
    if high - low > _FLAT * size and size > _UNDERFLOW:
        return low, high
    margin = 0.05 * size if size > _UNDERFLOW else 1.0
    return low - margin, high + margin


class Extent(NamedTuple):
    """What a scale needs to know of some values."""

    low: float
    high: float
    least_positive: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Extent":
        low, high = finite_range(values)
        return cls(low, high, low if low > 0 else float(values.min(initial=np.inf, where=values > 0)))

    @classmethod
    def joined(cls, extents: Iterable["Extent"]) -> "Extent":
        lows, highs, positives = zip(*extents, strict=True)
        return cls(min(lows), max(highs), min(positives))


class Scale(NamedTuple):
    low: float
    high: float
    logarithmic: bool = False
    # The ends beyond which there are values: "min", "max" or "both", as Matplotlib says.
    exceeded: str = "neither"

    def fraction(self, values: np.ndarray) -> np.ndarray:
        """From 0 to 1 along the scale, and NaN where the value is not finite."""
        inside = np.where(np.isfinite(values), np.asarray(values, float).clip(self.low, self.high), np.nan)
        if self.logarithmic:
            return (np.log(inside) - np.log(self.low)) / (np.log(self.high) - np.log(self.low))
        return (inside - self.low) / (self.high - self.low)

    def levels(self, values: np.ndarray, count: int) -> np.ndarray:
        """The nearest of so many levels, as bytes. A value that is not finite gets `count` itself."""
        scaled = self.fraction(values) * (count - 1) + 0.5
        return np.where(np.isnan(scaled), count, scaled).astype(np.uint8)

    def padded(self, fraction: float = 0.05) -> tuple[float, float]:
        if self.logarithmic:
            factor = self.high**fraction / self.low**fraction
            return self.low / factor, self.high * factor
        margin = fraction * (self.high - self.low)
        return self.low - margin, self.high + margin


def fit_scale(extent: Extent, logarithmic: bool, limits: tuple[float, float] | None = None) -> Scale:
    if limits is not None:
        low, high = limits
    elif not logarithmic:
        low, high = widen(extent.low, extent.high)
    elif extent.high > _UNDERFLOW:
        low, high = widen(max(extent.least_positive, _DEEPEST * extent.high), extent.high)
    else:
        low, high = _DEEPEST, 1.0
    ends = ("neither", "min", "max", "both")
    return Scale(low, high, logarithmic, ends[(extent.low < low) + 2 * (extent.high > high)])


@dataclass(frozen=True)
class Look:
    """The user's choice of scales and colours. `limits` are for all quantities, or for some by name."""

    scale: str = "linear"
    limits: Limits | None = None
    cmap: Any = None

    def check(self, names: Sequence[str]) -> None:
        if self.scale not in ("linear", "log"):
            raise InputError(f'scale: expected "linear" or "log"; found {self.scale!r:.40}.')
        for name in self.limits.keys() - set(names) if isinstance(self.limits, Mapping) else ():
            raise InputError(f"limits: '{name}' is not shown. {nearest(str(name), names)}")
        for name in names:
            self._limits_of(name)

    def _limits_of(self, name: str) -> tuple[float, float] | None:
        given = self.limits.get(name) if isinstance(self.limits, Mapping) else self.limits
        if given is None:
            return None
        low, high, _ = read_range("limits", given)
        if self.scale == "log" and low <= 0:
            raise InputError(f"limits: a logarithmic scale needs positive limits; found {low:g}.")
        return low, high

    def scale_of(self, name: str, extent: Extent) -> Scale:
        limits = self._limits_of(name)
        if self.scale == "log" and limits is None and not extent.high > 0:
            raise InputError(f"scale: {name} is nowhere positive, so it has no logarithmic scale.")
        return fit_scale(extent, self.scale == "log", limits)
