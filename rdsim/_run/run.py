"""Starts or resumes a run, and takes it through its saved times."""

import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rdsim._case import Case, CaseSource, initial_state, load_case
from rdsim._case.values import fill_outside
from rdsim._devices import devices
from rdsim._domain import Grid, Network
from rdsim._errors import ComputationError, InputError, warn
from rdsim._progress import progress_bar
from rdsim._run.frames import MemoryFrames, StoredFrames, define_run, last_frame, stored_times
from rdsim._run.identity import check_same_case, input_digests
from rdsim._run.integration import Integration, restore
from rdsim._run.plan import check_solver, make_plan, survey
from rdsim._store import ZarrWriter, check_target, open_result, provenance

if TYPE_CHECKING:
    import xarray as xr

_DRAWN_EDGES = 5000


def describe(case: Case, kind: str = "run") -> dict[str, Any]:
    """The attributes of a result that follow from its case."""
    attributes = {
        **provenance(kind, case.document, case.species),
        "inputs": input_digests(case),
        "warnings": [],
    }
    if isinstance(case.domain, Grid):
        attributes["bounds"] = [
            [float(low), float(high)] for low, high in case.domain.extent(case.parameters)
        ]
    if isinstance(case.domain, Network) and len(case.domain.edges) <= _DRAWN_EDGES:
        attributes["edges"] = case.domain.edges.tolist()
    return attributes


class _Run:
    """An integration, with what its result should say of it."""

    def __init__(self, case: Case, device: Any, stored: ZarrWriter | None = None) -> None:
        self.case, self.times, self.saved = case, case.times, 0
        self.warnings: list[str] = []
        self._seconds_before = 0.0
        if stored is None:
            state = initial_state(case)
            plan, control = make_plan(case, survey(case, state), device, self._report), None
        else:
            self._continue(stored)
            plan, control = restore(stored.attributes["checkpoint"])
            state = np.stack(
                [fill_outside("output", field, case.mask) for field in last_frame(stored, case.species)]
            )
        self.integration = Integration(case, plan, state, device, control, report=self._report)
        self.machine = {
            "device": f"{device.platform}: {device.device_kind}" if device.platform != "cpu" else "cpu",
            "backend": self.integration.operator.backend,
        }
        if (
            stored is not None
            and (before := {key: stored.attributes[key] for key in self.machine}) != self.machine
        ):
            self._report(
                f"The run began with {before} and goes on with {self.machine}, which rounds differently."
            )

    def _report(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
        warn(message)

    def _continue(self, stored: ZarrWriter) -> None:
        check_same_case(stored.attributes, "run", self.case, free=("time",))
        past = stored_times(stored)
        if self.times[-1] < past[-1]:
            raise InputError(
                f"time.end: the store already reaches t = {past[-1]:g}; found {self.times[-1]:g}."
            )
        self.times, self.saved = np.append(past, self.times[self.times > past[-1] * (1 + 1e-12)]), len(past)
        self.warnings = list(stored.attributes["warnings"])
        self._seconds_before = stored.attributes["statistics"]["seconds"]

    def _so_far(self, seconds: float) -> dict[str, Any]:
        return {
            "statistics": {**self.integration.statistics, "seconds": self._seconds_before + seconds},
            "checkpoint": self.integration.checkpoint(),
            "warnings": list(self.warnings),
        }

    def record(self, frames: MemoryFrames | StoredFrames, progress: bool) -> None:
        frames.attributes.update(self.machine, case=self.case.document, status="incomplete", message="")
        ending: dict[str, Any] = {}
        start, integration = time.perf_counter(), self.integration
        try:
            with progress_bar("t =", self.times[-1], progress, float(integration.control.t)) as show:
                for stop in self.times[self.saved :]:
                    integration.advance_to(stop, show)
                    frames.append(integration.state, self._so_far(time.perf_counter() - start))
            ending = {"status": "complete"}
        except ComputationError as error:
            ending = {"status": "failed", "message": str(error)}
            raise
        finally:
            frames.finish(ending)


def simulate(
    case: Case,
    output: str | os.PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """`run` to a store, without importing xarray to open it. Returns the store's attributes."""
    device = devices(case.solver.device)[0]
    check_solver(case, device)
    fresh = None if check_target(Path(output), overwrite, resume) else _Run(case, device)
    with ZarrWriter(output, overwrite=overwrite, resume=fresh is None) as store:
        if fresh is not None:
            store.attributes.update(describe(case))
            define_run(store, case)
        job = fresh or _Run(case, device, store)
        job.record(StoredFrames(store, case, job.times), progress)
        return store.attributes


def run(
    case: CaseSource,
    output: str | os.PathLike | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> "xr.Dataset":
    """Simulates a case. The result has one variable per species, over (time, x, y, z) or (time, patch).

    With `output`, frames stream to that Zarr store; otherwise they are kept in memory. `resume` goes on
    from a store's last frame, also to a later `time.end`. If the computation fails, the
    `ComputationError` carries the frames so far as `result`.
    """
    case = load_case(case, overrides)
    frames = None
    try:
        if output is not None:
            simulate(case, output, overwrite=overwrite, resume=resume, progress=progress)
            return open_result(output)
        if resume:
            raise InputError("resume: give the output store to go on from.")
        device = devices(case.solver.device)[0]
        check_solver(case, device)
        frames = MemoryFrames(case, describe(case))
        _Run(case, device).record(frames, progress)
        return frames.dataset()
    except ComputationError as error:
        if frames is not None or (output is not None and os.path.exists(output)):
            error.result = frames.dataset() if frames is not None else open_result(str(output))
        raise
