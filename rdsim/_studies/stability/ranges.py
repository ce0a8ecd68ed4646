"""Ranges of parameters, and quasi-random samples of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rdsim._base.checks import number
from rdsim._base.errors import InputError, warn
from rdsim._problem.case import Case
from rdsim._problem.expression import normalise
from rdsim._studies.stability.setting import Setting


class Range(NamedTuple):
    low: float
    high: float
    logarithmic: bool

    def at(self, fraction: Any) -> Any:
        """The value at a fraction of the way along, in NumPy or JAX."""
        if self.logarithmic:
            return self.low * (self.high / self.low) ** fraction
        return self.low + fraction * (self.high - self.low)


def read_range(key: str, given: Any, prefer_log: bool = False) -> Range:
    """From (low, high) or (low, high, "log"). `prefer_log` applies to positive ranges of a decade or more."""
    parts = list(given) if isinstance(given, list | tuple | np.ndarray) and np.ndim(given) == 1 else []
    logarithmic = len(parts) == 3 and parts[2] == "log"
    if len(parts) != 2 + logarithmic:
        raise InputError(f'{key}: expected a range (low, high) or (low, high, "log"); found {given!r:.80}.')
    low, high = (number(key, part) for part in parts[:2])
    if not low < high or (logarithmic and low <= 0):
        raise InputError(f"{key}: expected {'0 < ' * logarithmic}low < high; found {given!r:.80}.")
    return Range(low, high, logarithmic or (prefer_log and 0 < 10 * low <= high))


def freed_setting(case: Case, key: str, given: Any) -> tuple[Setting, dict[str, Any]]:
    """The setting in which the keys of `given` can vary, and `given` with their names in one spelling."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{key}: expected at least one parameter, by name; found {given!r:.80}.")
    named = {normalise(str(name)): value for name, value in given.items()}
    setting = Setting(case.freed(named, key))
    for name in (name for name in named if name not in setting.inputs):
        warn(f"{key}: the equations do not use '{name}', so it has no effect on linear stability.")
    return setting, named


def unit_samples(count: int, dimension: int, seed: int = 0) -> np.ndarray:
    """The first points [dimension, sample] of a scrambled Sobol sequence."""
    from scipy.stats import qmc

    sampler = qmc.Sobol(dimension, seed=seed)
    # SciPy warns unless the first draw is a power of two, which matters for quadrature but not here.
    return np.concatenate([sampler.random(1), sampler.random(count - 1)]).T


def spread_over(ranges: Mapping[str, Range], fractions: np.ndarray) -> dict[str, np.ndarray]:
    return {
        name: np.clip(span.at(fraction), span.low, span.high)
        for (name, span), fraction in zip(ranges.items(), fractions, strict=True)
    }
