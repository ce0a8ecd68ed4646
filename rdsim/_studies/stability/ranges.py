"""Ranges of parameters, and quasi-random samples of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rdsim._base.errors import InputError, warn
from rdsim._base.ranges import Range
from rdsim._problem.case import Case
from rdsim._problem.expression import normalise
from rdsim._solve.initial import initial_inputs
from rdsim._studies.stability.conserved import conserved_totals
from rdsim._studies.stability.setting import HomogeneousModel


def freed_setting(case: Case, key: str, given: object) -> tuple[HomogeneousModel, dict[str, Any]]:
    """The setting in which the keys of `given` can vary, and `given` with their names in one spelling."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{key}: expected at least one parameter, by name; found {given!r:.80}.")
    named = {normalise(str(name)): value for name, value in given.items()}
    setting = HomogeneousModel(case.freed(named, key))
    for name in (
        name
        for name in named
        if name not in setting.inputs and not (name in initial_inputs(case) and conserved_totals(setting))
    ):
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
