"""Cases, pictures and films from a running simulation. Their names are chosen here, and none replaces a file."""

import itertools
import math
import os
import re
import shlex
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from rdsim._base import input_limits
from rdsim._base.errors import InputError, collect_warnings
from rdsim._explore.simulation import PICTURES_A_SECOND, Simulation, can_start_anew, time_from
from rdsim._output.figures import animate, plot
from rdsim._output.results.scales import Look
from rdsim._problem.case import Case, load_case
from rdsim._problem.case.document import plain
from rdsim._studies.run.api import describe, store_moment
from rdsim._studies.run.frames import as_dataset, as_frame


def free_path(folder: Path, case: Case, suffix: str) -> Path:
    stem = "-".join(re.findall(r"[A-Za-z0-9]+", case.name))[:40] or "explored"
    paths = (folder / f"{stem}-{number}{suffix}" for number in itertools.count(1))
    return next(path for path in paths if not os.path.lexists(path))


def _with_files(sections: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Arrays over the cells go into files of their own."""
    document = dict(sections)
    for section in ("parameters", "initial", "domain", "network"):
        table = document[section] = dict(document.get(section, {}))
        for index, (key, value) in enumerate(table.items()):
            if hasattr(value, "__array__") and np.ndim(value):
                if section == "network" or (section == "domain" and key != "mask"):
                    table[key] = np.asarray(value).tolist()
                else:
                    table[key] = f"{section}-{index}.npy"
                    np.save(folder / table[key], np.asarray(value))
    return {
        key: value
        for key, value in plain(document).items()
        if value not in ({}, "", []) or key == "densities"
    }


def _continued(simulation: Simulation) -> dict[str, Any]:
    """The case that goes on from now, for as long as the original lasts."""
    times, t, sections = simulation.definition.times, simulation.t, simulation.case.sections
    span = float(np.ptp(times))
    if can_start_anew(simulation.case):
        initial = dict(zip(simulation.case.species, simulation.state, strict=True))
        return {**sections, "initial": initial, "time": time_from(simulation.definition, t)}
    frames = min(math.ceil((t + span - times[0]) / span * (len(times) - 1)) + 1, input_limits.FRAMES)
    return {**sections, "time": {"start": float(times[0]), "end": t + span, "frames": frames}}


def save_case(simulation: Simulation, folder: Path, warnings: Sequence[str]) -> tuple[Path, str]:
    """Writes a folder with the case and the state. Returns it, and the command that goes on from there."""
    if "model" in simulation.case.sections:
        raise InputError(
            "A model of Python functions cannot be written to a case file. Type it as equations."
        )
    place = free_path(folder, simulation.case, "")
    file, store = place / "case.toml", place / "run.zarr"
    resumes = not can_start_anew(simulation.case)
    place.mkdir(parents=True)
    try:
        advice = f"# To go on from t = {simulation.t:g}, add -o run.zarr --resume. That store has the past.\n"
        comments = advice * resumes + "".join(f"# Warning: {' '.join(text.split())}\n" for text in warnings)
        file.write_text(
            comments + tomli_w.dumps(_with_files(_continued(simulation), place)), encoding="utf-8"
        )
        with collect_warnings([]):
            case = load_case(file)
        if resumes:
            store_moment(simulation.integrator, case, store, warnings)
    except BaseException:
        shutil.rmtree(place, ignore_errors=True)
        raise
    file, store = (
        path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path for path in (file, store)
    )
    return place, shlex.join(["rdsim", "run", str(file), "-o", str(store), *["--resume"] * resumes])


def save_view(
    path: Path, case: Case, frames: Sequence[tuple[float, np.ndarray]], species: list[str], look: Look
) -> None:
    """A PNG of the last of these frames, or an MP4 of all."""
    is_film = path.suffix == ".mp4"
    frames = frames if is_film or case.domain.dimension < 2 else frames[-1:]
    states = np.stack([as_frame(case, state) for _, state in frames], axis=1)
    dataset = as_dataset(case, np.array([t for t, _ in frames]), states, describe(case))
    options: dict[str, Any] = {
        "species": species,
        "scale": look.scale,
        "limits": look.limits,
        "cmap": look.cmap,
    }
    if is_film:
        animate(dataset, path, fps=PICTURES_A_SECOND / 2, **options)
    else:
        plot(dataset, path, **options)
