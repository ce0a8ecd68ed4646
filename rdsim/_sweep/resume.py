"""Whether a stored sweep is the one that is asked for, and over which times it goes on."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from rdsim._errors import InputError
from rdsim._run.identity import check_same_case
from rdsim._run.times import extended_times, read_times
from rdsim._store import ZarrWriter
from rdsim._sweep.layout import describe_sweep
from rdsim._sweep.study import Study


def _refuse(difference: str) -> NoReturn:
    raise InputError(
        f"--resume: the stored sweep differs: {difference}. Restore that, or write to another output."
    )


def resumed_study(study: Study, store: ZarrWriter) -> Study:
    """The study over the stored times and its own later ones. Any other difference is refused."""
    stored, described = store.attributes, describe_sweep(study)
    free = ("solver.seed" if name == study.seed_axis else f"parameters.{name}" for name in study.axes)
    if stored.get("kind") == "sweep" and stored["swept"] != list(study.axes):
        _refuse(f"it varies {', '.join(stored['swept'])}, and not {', '.join(study.axes)}")
    check_same_case(stored, "sweep", study.case, ("time", *free))
    for name, values in study.axes.items():
        if not np.array_equal(before := store.read_chunk(name, [0]), values):
            was, now = (np.array2string(v, threshold=8, precision=12) for v in (before, values))
            _refuse(f"{name} took the values {was}, and now takes {now}")
    for key, option in (("judged", "--species"), ("steady", "--steady")):
        if stored[key] != described[key]:
            _refuse(f"{option} was {stored[key] or 'off'}, and is now {described[key] or 'off'}")
    return replace(study, times=extended_times(read_times(store.path, store.layout("time")), study.times))
