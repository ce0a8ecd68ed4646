"""`verify`: an error bar for a run."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rdsim._base.checks import number
from rdsim._base.errors import ComputationError, InputError, warn
from rdsim._base.progress import progress_bar
from rdsim._problem.case import Case, CaseSource, load_case
from rdsim._solve.capabilities import one_device, require
from rdsim._studies.verify.estimate import Estimate, estimate
from rdsim._studies.verify.result import Verification
from rdsim._studies.verify.tuning import tune

# With fewer frames than this, the time at which an estimate fails is found from further runs that save this many.
_LOCATING_FRAMES = 21
_QUANTITIES = ("error", "time_error", "space_error", "time_order", "space_order")


def _last_reliable_time(case: Case, found: Estimate) -> float:
    failing = [index for index, objection in enumerate(found.objections) if objection]
    return float(case.times[failing[0] - 1] if failing else case.times[-1])


def _describe(case: Case, found: Estimate, until: float) -> Verification:
    reason = next(filter(None, found.objections), "")
    in_time, in_space = (
        np.nan_to_num(errors[-1]).argmax() for errors in (found.time_error, found.space_error)
    )
    return Verification(
        error=float(found.error[-1].max()),
        time_error=float(found.time_error[-1].max()),
        space_error=float(found.space_error[-1].max()),
        time_order=float(found.time_order[-1, in_time]),
        space_order=float(found.space_order[-1, in_space]),
        reliable=not reason,
        reliable_until=until,
        reason=reason,
        times=case.times.tolist(),
        species={
            name: {quantity: getattr(found, quantity)[:, index].tolist() for quantity in _QUANTITIES}
            for index, name in enumerate(case.species)
        },
        cost={"cells": int(np.prod(case.domain.shape)), **found.own.statistics},
        warnings=[
            *map(str, found.own.warnings),
            *[f"No estimate holds after t = {until:.6g}: {reason}"] * bool(reason),
        ],
    )


def verify(
    case: CaseSource,
    *,
    overrides: Mapping[str, Any] | None = None,
    to: float | None = None,
    progress: bool = False,
) -> Verification:
    """Estimates the error of a run, by running the case again with tighter tolerances and on finer grids.

    That takes five runs, of which the finest has three or four times the cells along each axis.

    Args:
        case: A `Case`, a TOML file, a catalogue name or a dictionary of a case's keys.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.
        to: An error to reach. Settings that do are then found and tried.
        progress: Whether to show a progress bar.

    Returns:
        A `Verification`, with the errors by species and frame.

    Example:
        >>> found = rdsim.verify("fisher-kpp", overrides={"time.end": 5})
        >>> found.reliable, round(found.space_order)
        (True, 2)
    """
    case = load_case(case, overrides)
    if to is not None and not 0 < number("to", to) < 1:
        raise InputError(f"to: expected a relative error between 0 and 1, such as 1e-3; found {to!r}.")
    require(case, one_device("a verification"))
    count = itertools.count(1)
    with progress_bar("run", 5 if case.domain.dimension > 0 else 3, progress) as show:
        found = estimate(case, lambda: show(next(count)))
    until = _last_reliable_time(case, found)
    if until < case.times[-1] and len(case.times) < _LOCATING_FRAMES:
        failed = float(case.times[np.searchsorted(case.times, until) + 1])
        closer = case.changed({"time.end": failed, "time.frames": _LOCATING_FRAMES})
        until = float(
            np.clip(_last_reliable_time(closer, estimate(closer, lambda: None)), until, closer.times[-2])
        )
    result = _describe(case, found, until)
    if to is not None and result.reliable:
        try:
            tuned = tune(case, found, float(to), lambda: None)
            result = replace(
                result, overrides=tuned.overrides, tuned_error=tuned.error, tuned_cost=tuned.cost
            )
        except ComputationError as error:
            result.warnings.append(
                f"No settings were found that reach an error of {to:g}: {str(error).rstrip('.')}."
            )
    for message in result.warnings:
        warn(message)
    return result
