"""The runs that a verification compares, and the settings that make one more accurate."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from rdsim._base.errors import ComputationError, collect_warnings
from rdsim._base.machine import require_memory
from rdsim._problem.case import Case
from rdsim._problem.expression import Node
from rdsim._solve.integrator import Integrator
from rdsim._studies.verify.restriction import restrict

# Tighter than this, the round-off of many stages shows.
FINEST_RTOL = 1e-12
# A verification holds about this many runs' frames at once.
_HELD_RUNS = 8
# Every reference run drops a given atol, which would hide rare species from all of them alike.
REFERENCE_SETTINGS = {"solver.dtype": "float64", "solver.atol": None}


class Run(NamedTuple):
    frames: np.ndarray  # [time, species, *cells]. They are NaN from a failure on.
    warnings: list[str]
    failure: str
    statistics: dict[str, Any]
    noise_step: float


def compute(case: Case, onto: Case | None = None) -> Run:
    """A run's frames, at the cells of `onto`."""
    onto = onto or case
    shape = (len(case.times), len(case.species), *onto.domain.shape)
    require_memory("time.frames", _HELD_RUNS * 8 * math.prod(shape), "Verify the case with fewer frames.")
    frames, warnings, failure, start = np.full(shape, np.nan), list[str](), "", time.perf_counter()
    with collect_warnings(warnings):
        integrator = Integrator.start(case)
        try:
            for index, state in enumerate(integrator.frames(case.times)):
                frames[index] = restrict(state, case, onto)
        except ComputationError as error:
            failure = str(error)
    return Run(
        frames,
        warnings,
        failure,
        {**integrator.statistics, "seconds": time.perf_counter() - start},
        integrator.plan.noise_step,
    )


def is_given_by_cells(case: Case) -> bool:
    """Whether other `domain.cells` would make it another problem, through noise, arrays or files."""
    starts = case.initial.values()
    random = any(
        not isinstance(start, Node) or any(name.startswith("noise ") for name in start.names)
        for start in starts
    )
    return (
        random
        or bool(case.maps or case.fields("white_noise"))
        or (case.mask is not None and getattr(case.domain, "condition", None) is None)
    )


def finer_grid(case: Case, factor: float) -> dict[str, Any]:
    """The override for at least this many times the cells along each axis, for the same problem."""
    grid = case.domain
    if is_given_by_cells(case) or grid.shape != grid.given_shape:
        return {"domain.refine": math.ceil(grid.shape[0] // grid.given_shape[0] * factor)}
    return {"domain.cells": [math.ceil(count * factor) for count in grid.given_shape]}
