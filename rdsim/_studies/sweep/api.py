"""Starts, resumes or extends a sweep, and accounts for its members."""

import os
import shutil
import time
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from rdsim._base.checks import whole_number
from rdsim._base.devices import devices
from rdsim._base.errors import ComputationError, InputError, collect_warnings, warn
from rdsim._base.machine import require_memory
from rdsim._base.progress import progress_bar
from rdsim._problem.case import CaseSource, load_case
from rdsim._solve.integrator import check_solver
from rdsim._solve.operator import build_operator
from rdsim._solve.stepper.state import pack, start_control
from rdsim._store import ZarrWriter, check_target, open_result
from rdsim._studies.sweep.blocks import with_blocks
from rdsim._studies.sweep.cluster import connect, run_on_cluster
from rdsim._studies.sweep.local import lane_count, plan_lanes, run_locally
from rdsim._studies.sweep.member import starting_state
from rdsim._studies.sweep.results import MemoryResults, Results
from rdsim._studies.sweep.resume import resumed_study
from rdsim._studies.sweep.stored import StoredResults
from rdsim._studies.sweep.study import Study, plan_study

if TYPE_CHECKING:
    import xarray as xr

# With `steady=True`, a member is at rest once it would change by less than this.
STEADY_TOLERANCE = 1e-6
# A commit rewrites the summaries, so commits are at least this far apart.
_COMMIT_SECONDS = 0.1
# The workers of a cluster come and go, so blocks are cut as for this many.
_CLUSTER_LANES = 64


def _check_startable(study: Study, local: bool) -> None:
    """A fault that all members share is bad input, to be refused before anything is written."""
    case, device = study.case, devices(study.case.solver.device if local else "cpu")[0]
    check_solver(case, device)
    with jax.enable_x64():
        build_operator(case, device=device if local else None, threads=1)
    require_memory(
        "time.frames", 2 * study.member_bytes, "A member's frames are held until it ends: save fewer."
    )
    errors = []
    for member in [*np.linspace(0, study.size - 1, min(study.size, 32)).astype(int), None]:
        try:
            with collect_warnings([]):
                starting_state(case if member is None else study.member_case(member))
            return
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _check_room(study: Study, output: Path, stored_frames: int) -> None:
    folder = next(folder for folder in output.absolute().parents if folder.exists())
    checkpoint = 0 if study.block else pack(start_control(0.0, len(study.case.species))).nbytes
    per_frame = study.frame_bytes * len(study.case.species) + checkpoint
    needed, free = study.size * (len(study.times) - stored_frames) * per_frame, shutil.disk_usage(folder).free
    if needed > free:
        warn(
            f"The sweep will take {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free. Lower time.frames."
        )


def _account(study: Study, results: Results, seconds: float) -> None:
    """Brings the attributes up to date."""
    status = results.summaries["status"]
    counts = {name: int((status == name).sum()) for name in ("complete", "steady", "failed", "pending")}
    machines, noted = sorted(results.machines), np.array(results.with_messages(), int)
    failed, warned = (
        noted[np.isin(status.flat[noted], kinds)] for kinds in (["failed"], ["complete", "steady"])
    )
    variable = results.attributes["variables"]["message"]
    results.attributes.update(
        status="incomplete"
        if counts["pending"]
        else "failed"
        if counts["failed"] == study.size
        else "complete",
        device=", ".join(device for device, _ in machines),
        backend=", ".join(backend for _, backend in machines),
        statistics={
            "members": study.size,
            **counts,
            "steps": int(results.summaries["steps"].sum()),
            "seconds": seconds,
        },
        warnings=[
            f"{len(members):,} of {study.size:,} members {what}; see the variable "
            f"'{variable}'. At {study.label(members[0])}: {results.message(members[0])}"
            for members, what in ((failed, "failed"), (warned, "gave warnings"))
            if len(members)
        ],
    )


def sweep(
    case: CaseSource,
    vary: Mapping[str, Any],
    output: str | os.PathLike | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    seeds: int | None = None,
    species: str | None = None,
    steady: bool | float = False,
    workers: int | None = None,
    batch: int | None = None,
    scheduler: Any = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> "xr.Dataset":
    """Simulates a case at every combination of some parameters' values.

    A member that fails is recorded, and the rest go on.

    Args:
        case: A `Case`, a TOML file, a catalogue name or a dictionary of a case's keys.
        vary: The values of each parameter, such as `{"D1": [0.01, 0.02]}`.
        output: A Zarr store. Without it the result stays in memory.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.
        seeds: Every member is repeated with this many seeds.
        species: Whose pattern is described; by default, the first.
        steady: Whether to stop members that have come to rest, or the relative tolerance for that.
        workers: The number of threads; by default, one per core or GPU.
        batch: The number of members that share a compiled call.
        scheduler: A Dask address, cluster or client to run on.
        overwrite: Whether to replace an existing output.
        resume: Whether to compute what the store lacks, also up to a later `time.end`.
        progress: Whether to show a progress bar.

    Returns:
        An `xarray.Dataset` with one variable per species, over (swept parameters…, time, x, y, z), and for each member
        its `status`, `outcome`, `amplitude` and `wavelength`.

    Example:
        >>> case = rdsim.Case(equations={"u": "-k*u"}, parameters={"k": 1}, initial={"u": 1}, time={"end": 1})
        >>> rdsim.sweep(case, {"k": [1, 2]}).u.values[:, -1].round(3).tolist()
        [0.368, 0.135]
    """
    for name, count in (("workers", workers), ("batch", batch)):
        if count is not None:
            whole_number(name, count, 1)
    if workers and scheduler is not None:
        raise InputError("workers: a Dask cluster has its own workers. Leave this out, or the scheduler.")
    tolerance = None if steady is False or steady is None else STEADY_TOLERANCE if steady is True else steady
    study = plan_study(load_case(case, overrides), vary, seeds, species, tolerance)
    if output is None and resume:
        raise InputError("resume: give the output store to go on from.")
    resuming = output is not None and check_target(Path(output), overwrite, resume)

    with ExitStack() as stack:
        # A new sweep is checked before anything is written; a stored one is read once it is locked.
        store = (
            stack.enter_context(ZarrWriter(output, resume=True)) if output is not None and resuming else None
        )
        if store:
            study = resumed_study(study, store)
        else:
            study = with_blocks(study, lane_count(study, workers) if scheduler is None else _CLUSTER_LANES)
        _check_startable(study, scheduler is None)
        lanes = plan_lanes(study, workers, batch) if scheduler is None else []
        if output is not None:
            _check_room(study, Path(output), store.layout("time")["shape"][0] if store else 0)
        client = None if scheduler is None else stack.enter_context(connect(scheduler))
        if output is not None and not store:
            store = stack.enter_context(ZarrWriter(output, overwrite=overwrite))
        results = StoredResults(study, store) if store else MemoryResults(study)
        missing: Any = np.flatnonzero(results.summaries["status"] == "pending")
        done, start = (
            study.size - len(missing),
            time.perf_counter() - results.attributes["statistics"]["seconds"],
        )
        missing = study.tasks(missing)
        show = stack.enter_context(progress_bar("member", study.size, progress, done))
        committed, due = 0, 0.0

        def tick() -> None:
            nonlocal committed, due
            if (delivered := results.delivered) > committed and time.monotonic() > due:
                results.attributes["statistics"]["seconds"] = time.perf_counter() - start
                results.commit()
                committed, due = delivered, time.monotonic() + _COMMIT_SECONDS
            show(done + delivered)

        try:
            if client is None:
                run_locally(lanes, missing, results.recall, results.deliver, tick)
            elif len(missing):
                run_on_cluster(client, study, missing, batch, results.recall, results.deliver, tick)
        finally:
            _account(study, results, time.perf_counter() - start)
            results.commit()

    dataset = results.dataset() if isinstance(results, MemoryResults) else open_result(str(output))
    if dataset.attrs["status"] == "failed":
        error = ComputationError(dataset.attrs["warnings"][0])
        error.result = dataset
        raise error
    for message in dataset.attrs["warnings"]:
        warn(message)
    return dataset
