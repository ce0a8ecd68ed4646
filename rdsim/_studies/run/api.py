"""Starts or resumes a run, and takes it through its saved times."""

import os
import time
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from rdsim._base.devices import devices
from rdsim._base.errors import ComputationError, InputError, warn
from rdsim._base.progress import progress_bar
from rdsim._problem.case import Case, CaseSource, load_case
from rdsim._solve.initial import initial_state
from rdsim._solve.integrator.checkpoint import Checkpoint
from rdsim._solve.integrator.extras import needs_extras
from rdsim._solve.integrator.integrator import Integrator
from rdsim._solve.integrator.plan import anticipate, check_solver
from rdsim._store import ZarrWriter, check_target, open_result, provenance
from rdsim._store.format import FORMAT_VERSION
from rdsim._store.identity import check_same_case, input_digests
from rdsim._studies.run import hosts
from rdsim._studies.run.frames import MemoryFrames, StoredFrames, StoredRun, define_run
from rdsim._studies.run.times import extended_times

if TYPE_CHECKING:
    import xarray as xr


def describe(case: Case, kind: str = "run") -> dict[str, Any]:
    """The attributes of a result that follow from its case."""
    return {
        **provenance(kind, case.document, case.species),
        "inputs": input_digests(case),
        "warnings": [],
        **case.domain.attributes(case.parameters),
    }


class _Run:
    """An integrator, with what its result should say of it."""

    def __init__(self, case: Case, stored: StoredRun | None = None) -> None:
        device = devices(case.solver.device)[0]
        check_solver(case, device)
        self.case, self.times, self.saved = case, case.times, 0
        self._warnings: tuple[str, ...] = ()
        self._seconds_before = 0.0
        if stored is not None:
            self._continue(stored)
        else:
            anticipate(case, device)
        read = partial(initial_state if stored is None else stored.last_frame, case)
        sharded = case.solver.shards > 1
        pieces = hosts.local_rows(case) if sharded else []
        state = hosts.together(lambda: {rows: read(rows) for rows in pieces} if sharded else read(None))
        checkpoint, extras = None, stored.extras() if stored is not None and needs_extras(case) else None
        if stored is not None:
            checkpoint = Checkpoint.from_plain(
                stored.attributes["checkpoint"], case, partial(stored.extremes, case)
            )
        self.integrator = Integrator(case, state, device, self._report, checkpoint, hosts.largest, extras)
        self._machine = self.integrator.machine
        if (
            stored is not None
            and (before := {key: stored.attributes[key] for key in self._machine}) != self._machine
        ):
            self._report(
                f"The run began with {before} and goes on with {self._machine}, which rounds differently."
            )

    def _report(self, message: str) -> None:
        self._warnings += (str(message),) * (message not in self._warnings)
        warn(message)

    def _continue(self, stored: StoredRun) -> None:
        check_same_case(stored.attributes, "run", self.case, free=("time",))
        past = stored.times()
        self.times, self.saved = extended_times(past, self.times), len(past)
        self._warnings = tuple(stored.attributes["warnings"])
        self._seconds_before = stored.attributes["statistics"]["seconds"]

    def record(self, frames: MemoryFrames | StoredFrames | hosts.ShardedFrames, progress: bool) -> None:
        frames.attributes.update(
            self._machine,
            format_version=FORMAT_VERSION,
            case=self.case.document,
            status="incomplete",
            message="",
        )
        ending: dict[str, Any] = {}
        start, integrator = time.perf_counter() - self._seconds_before, self.integrator
        try:
            with progress_bar(
                "t =", self.times[-1], progress, float(integrator.control.t), self.times[0]
            ) as show:
                for state in integrator.frames(self.times[self.saved :], show):
                    seconds = time.perf_counter() - start
                    if isinstance(frames, StoredFrames) and needs_extras(self.case):
                        frames.next_extras = integrator.extras()
                    frames.append(
                        state, partial(_as_of, self.case, integrator.checkpoint, seconds, self._warnings)
                    )
            ending = {"status": "complete"}
        except ComputationError as error:
            ending = {"status": "failed", "message": str(error)}
            raise
        finally:
            frames.finish(ending)


def _as_of(case: Case, checkpoint: Checkpoint, seconds: float, warnings: tuple[str, ...]) -> dict[str, Any]:
    least = checkpoint.control.magnitudes.least
    return {
        "statistics": {**checkpoint.statistics, "seconds": seconds},
        "least": dict(zip(case.species, least.tolist(), strict=True)) if np.isfinite(least).all() else {},
        "checkpoint": checkpoint.plain(),
        "warnings": list(warnings),
    }


def store_moment(integrator: Integrator, case: Case, path: Path, warnings: Sequence[str]) -> None:
    """Writes a store of one frame, the integrator's present state, from which `case` can be resumed."""
    with ZarrWriter(path, overwrite=False, resume=False) as store:
        store.attributes.update(describe(case), **integrator.machine)
        define_run(store, case)
        frames = StoredFrames(store, case, np.array([integrator.control.t], float))
        frames.attributes.update(status="incomplete", message="")
        frames.next_extras = integrator.extras()
        frames.append(integrator.state, partial(_as_of, case, integrator.checkpoint, 0.0, tuple(warnings)))
        frames.finish({})


def simulate(
    case: Case,
    output: str | os.PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """`run` to a store, without importing xarray to open it. Returns the store's attributes."""
    path, leads = Path(output), jax.process_index() == 0
    exists = hosts.together(lambda: check_target(path, overwrite, resume))
    resume = exists and StoredRun(path).has_frames()
    # A new run is checked before anything is written; a stored one is read once it is locked.
    fresh = None if resume else _Run(case)
    store = hosts.together(
        lambda: (
            ZarrWriter(path, overwrite=not resume and (overwrite or exists), resume=resume) if leads else None
        )
    )
    with store or nullcontext():
        job = fresh or _Run(case, StoredRun(path))
        if store and fresh:
            store.attributes.update(describe(case))
            define_run(store, case)
        frames = (
            StoredFrames(store, case, job.times)
            if store and case.solver.shards == 1
            else hosts.ShardedFrames(store, path, case, job.times, job.saved)
        )
        job.record(frames, progress and leads)
    hosts.together(lambda: None)
    return StoredRun(path).attributes


def run(
    case: CaseSource,
    output: str | os.PathLike | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> "xr.Dataset":
    """Simulates a case.

    Args:
        case: A `Case`, a TOML file, a catalogue name or a dictionary of a case's keys.
        output: A Zarr store to which frames are written as they come. Without it they stay in memory.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.
        overwrite: Whether to replace an existing output.
        resume: Whether to go on from the store's last frame, also to a later `time.end`.
        progress: Whether to show a progress bar.

    Returns:
        An `xarray.Dataset` with one variable per species, over (time, x, y, z) or (time, patch).

    Raises:
        ComputationError: If the computation fails. Its `result` holds the frames so far.

    Example:
        >>> case = rdsim.Case(equations={"u": "u*(1 - u)"}, initial={"u": 0.5}, time={"end": 1, "frames": 3})
        >>> rdsim.run(case).u.values.round(3).tolist()
        [0.5, 0.622, 0.731]
    """
    case = load_case(case, overrides)
    if output is None and (resume or jax.process_count() > 1):
        raise InputError("output: resuming, and running in several processes, need an output store.")
    frames = None
    try:
        if output is not None:
            simulate(case, output, overwrite=overwrite, resume=resume, progress=progress)
            return open_result(output)
        job = _Run(case)
        frames = MemoryFrames(case, describe(case))
        job.record(frames, progress)
        return frames.dataset()
    except ComputationError as error:
        if frames is not None:
            error.result = frames.dataset()
        elif output is not None and os.path.exists(output):
            error.result = open_result(output)
        raise
