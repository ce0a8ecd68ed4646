"""The variables of a sweep's result, whether it is stored or kept in memory."""

from typing import Any, NamedTuple

import numpy as np

from rdsim._base.names import free_name
from rdsim._store.identity import initial_digests
from rdsim._studies.run.api import describe
from rdsim._studies.run.frames import coordinates
from rdsim._studies.sweep.member import Record
from rdsim._studies.sweep.study import Study, moving_axes

MESSAGE = "U600"


class Summary(NamedTuple):
    dtype: str
    pending: Any
    meaning: str


# `status` comes last, and is written last: it vouches for the rest.
SUMMARIES = {
    "outcome": Summary("U11", "", "extinct, uniform, oscillating, spots, stripes, holes or irregular"),
    "amplitude": Summary("f8", np.nan, "highest less lowest value of the judged species at the end"),
    "wavelength": Summary("f8", np.nan, "dominant wavelength of the final pattern"),
    "survivors": Summary("i4", 0, "species present at the end"),
    "change": Summary("f8", np.nan, "largest relative change during the last quarter of the run"),
    "reached": Summary("f8", np.nan, "time up to which the member was computed"),
    "saved": Summary("i4", 0, "frames that hold values"),
    "steps": Summary("i8", 0, "accepted time steps"),
    "status": Summary("U8", "pending", "pending, complete, steady or failed"),
}


def summaries(study: Study) -> dict[str, Summary]:
    """Those above, after the least value of each species."""
    least = {
        f"least_{name}": Summary("f8", np.nan, f"least value of {name} at any step")
        for name in study.case.species
    }
    return {**least, **SUMMARIES}


def summarise(study: Study, record: Record) -> dict[str, Any]:
    saved = 0 if record.frames is None else record.frames.shape[1]
    entries = {**record._asdict(), **record.verdict._asdict(), "saved": saved}
    least = np.full(len(study.case.species), np.nan) if record.least is None else record.least
    entries |= {f"least_{name}": value for name, value in zip(study.case.species, least, strict=True)}
    return {role: entries[role] for role in (*(f"least_{name}" for name in study.case.species), *SUMMARIES)}


def variable_names(study: Study) -> dict[str, str]:
    roles = [
        *SUMMARIES,
        "message",
        *(f"least_{name}" for name in study.case.species),
        *(f"{axis}_position" for axis in moving_axes(study)),
    ]
    return {role: free_name(role, {*study.axes, *study.case.species}) for role in roles}


def labels(study: Study) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Coordinates as (dimensions, values).

    An axis whose bounds follow a swept parameter has no one set of positions. It is left as an index, and
    the positions become a coordinate over those parameters too.
    """
    case, moving, names = study.case, moving_axes(study), variable_names(study)
    fixed = {**study.axes, "time": study.times, **coordinates(case)}
    found = {name: ((name,), values) for name, values in fixed.items() if name not in moving}
    result: dict[str, tuple[tuple[str, ...], np.ndarray]] = dict(found)
    for axis, swept in moving.items():
        grids = np.meshgrid(*(fixed[name] for name in swept), indexing="ij")
        values = {
            **case.parameters,
            **{
                "t" if name == "time" else name: grid[..., None]
                for name, grid in zip(swept, grids, strict=True)
            },
        }
        index = case.domain.axes.index(axis)
        with np.errstate(all="ignore"):
            (low, high), count = case.domain.extent(values)[index], case.domain.shape[index]
            centres = low + (np.arange(count) + 0.5) * ((high - low) / count)
        result[names[f"{axis}_position"]] = (*swept, axis), np.broadcast_to(centres, (*grids[0].shape, count))
    return result


def describe_sweep(study: Study) -> dict[str, Any]:
    attributes = describe(study.case, "sweep")
    attributes["inputs"] |= initial_digests(study.case)
    if moving_axes(study):
        del attributes["bounds"]
    return {
        **attributes,
        "swept": list(study.axes),
        "seed_axis": study.seed_axis or "",
        "variables": variable_names(study),
        "judged": study.case.species[study.judged],
        "steady": study.steady or 0.0,
        "status": "incomplete",
        "statistics": {"seconds": 0.0},
    }
