"""Whether a stored sweep is the one that is asked for, and over which times it goes on."""

import itertools
from dataclasses import replace
from typing import NoReturn

import numpy as np

from rdsim._base.errors import InputError
from rdsim._problem.case.document import digest
from rdsim._store import ZarrWriter
from rdsim._store.identity import check_same_case, initial_arrays
from rdsim._studies.run.times import extended_times, read_times
from rdsim._studies.sweep.layout import describe_sweep
from rdsim._studies.sweep.study import Study


def _refuse(difference: str) -> NoReturn:
    raise InputError(
        f"resume: the stored sweep differs: {difference}. Restore that, or write to another output."
    )


def _first_frames_differ(study: Study, store: ZarrWriter, name: str, array: np.ndarray) -> bool:
    """Format version 1 has no checksum of an initial file, but every stored member began with its content."""
    ending = ".0" * (1 + len(study.case.domain.shape))
    for file in itertools.islice((store.path / name).glob(f"[0-9]*{ending}"), 1):
        frame = store.read_chunk(name, list(map(int, file.name.split("."))))[(0,) * (len(study.axes) + 1)]
        return bool(np.any((frame != array.astype(frame.dtype)) & ~np.isnan(frame)))
    return False


def _check_initial_files(study: Study, store: ZarrWriter) -> None:
    for name, array in initial_arrays(study.case).items():
        before = store.attributes["inputs"].get(f"initial.{name}")
        if before != digest(array) if before else _first_frames_differ(study, store, name, array):
            _refuse(f"the content of initial.{name} has changed")


def resumed_study(study: Study, store: ZarrWriter) -> Study:
    """The study over the stored times and its own later ones. Any other difference is refused."""
    stored, described = store.attributes, describe_sweep(study)
    free = ("solver.seed" if name == study.seed_axis else f"parameters.{name}" for name in study.axes)
    if stored.get("kind") == "sweep" and stored["swept"] != list(study.axes):
        _refuse(f"it varies {', '.join(stored['swept'])}, and not {', '.join(study.axes)}")
    check_same_case(stored, "sweep", study.case, ("time", *free))
    _check_initial_files(study, store)
    for name, values in study.axes.items():
        if not np.array_equal(before := store.read_chunk(name, [0]), values):
            was, now = (np.array2string(v, threshold=8, precision=12) for v in (before, values))
            _refuse(f"{name} took the values {was}, and now takes {now}")
    for key, option in (("judged", "`species`"), ("steady", "`steady`")):
        if stored[key] != described[key]:
            _refuse(f"{option} was {stored[key] or 'off'}, and is now {described[key] or 'off'}")
    block = tuple(store.layout(study.case.species[0])["chunks"][: len(study.axes)])
    times = extended_times(read_times(store.path, store.layout("time")), study.times)
    return replace(study, times=times, block=block if max(block) > 1 else None)
