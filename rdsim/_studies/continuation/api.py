"""`rdsim.continuation`"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rdsim._base.checks import number, whole_number
from rdsim._base.errors import InputError, warn
from rdsim._problem.case import CaseSource, load_case
from rdsim._store import check_target, save_dataset
from rdsim._studies.continuation.diagram import Diagram
from rdsim._studies.continuation.refusals import Options
from rdsim._studies.continuation.request import make_setting, read_start
from rdsim._studies.continuation.self_check import unexplained
from rdsim._studies.continuation.setting import ContinuationContext
from rdsim._studies.continuation.study import Study
from rdsim._studies.continuation.watching import INTERRUPTED, Watch


def _collect_warnings(setting: ContinuationContext) -> None:
    for index, branch in enumerate(setting.branches):
        for row, end in zip((branch.rows[0], branch.rows[-1]), branch.ends, strict=True):
            if not (end.complete or row.negative or end.reason == INTERRUPTED):
                setting.warn(
                    f"Branch {index} ({branch.kind}) stops at {setting.where(row.parameters)}: {end.reason}."
                )
        for row, change in unexplained(setting, branch) if len(setting.names) == 1 else ():
            setting.warn(
                f"Branch {index} ({branch.kind}) {change} near {setting.where(row.parameters)}, but no point was "
                "located there. Narrow the range around it."
            )
        for row in branch.rows:
            if row.details.get("approximate") and not row.negative:
                setting.warn(
                    f"The {row.kind} point near {setting.where(row.parameters)} is only approximate."
                )


def continuation(
    case: CaseSource,
    vary: Mapping[str, tuple[float, float]],
    output: str | os.PathLike | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    cycles: bool = True,
    patterns: int | None = None,
    modes: int | None = None,
    steps: int | None = None,
    start: Any = None,
    period: float | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Diagram:
    """Follows equilibria, cycles and patterns over the range of one parameter, or bifurcation curves over two.

    Args:
        case: A `Case`, a TOML file, a catalogue name or a dictionary of a case's keys.
        vary: (low, high) for one or two parameters.
        output: A Zarr store for the branches.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.
        cycles: Whether to follow cycles and loops.
        patterns: The most branches of patterns to follow.
        modes: The most spatial modes to test.
        steps: The most steps along a branch in each direction.
        start: A run, or a dictionary of fields, whose steady state is followed too.
        period: That of the forcing, where it cannot be read off the equations.
        overwrite: Whether to replace an existing output.
        progress: Whether to show a progress bar.

    Returns:
        A `Diagram` of the branches and their special points. After Ctrl-C, what was found is stored, and is the
        `result` of the `KeyboardInterrupt`.

    Example:
        >>> harvest = rdsim.Case(equations={"u": "u*(1 - u) - h"}, parameters={"h": 0.1})
        >>> (fold,) = rdsim.continuation(harvest, {"h": (0.1, 0.3)}).points
        >>> fold["kind"], round(fold["parameters"]["h"], 6)
        ('fold', 0.25)
    """
    for key, value, lowest in (("patterns", patterns, 0), ("modes", modes, 0), ("steps", steps, 1)):
        if value is not None:
            whole_number(key, value, lowest)
    setting = make_setting(load_case(case, overrides), vary, steps)
    given = None if start is None else read_start(setting, start)
    if output is not None:
        check_target(Path(output), overwrite)

    if period is not None and not number("period", period) > 0:
        raise InputError(f"period: expected a positive number; found {period}.")
    watch = Watch(progress)
    # Trial steps may overflow or leave a model's domain; each is checked, and shortened if so.
    with (
        jax.enable_x64(),
        jax.default_device(jax.devices("cpu")[0]),
        np.errstate(all="ignore"),
        watch.active(),
    ):
        Study(setting, Options(cycles, patterns, modes, given, period, watch.report)).run()
    if watch.signal is not None:
        setting.warn("The continuation was interrupted, so branches and points are missing.")
    setting.branches = [
        branch for branch in setting.branches if len(branch.rows) > 2 * (branch.ends[1].reason == INTERRUPTED)
    ]
    _collect_warnings(setting)
    diagram = Diagram(setting)
    if output is not None:
        save_dataset(diagram.dataset, output, overwrite)
    for message in setting.warnings:
        warn(message)
    watch.pass_on(diagram)
    return diagram
