"""Observations from a result, NetCDF or a table, as one long list."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rdsim._base import input_limits
from rdsim._base.errors import InputError, nearest, warn
from rdsim._problem.case import Case
from rdsim._problem.expression import normalise
from rdsim._problem.readers.dates import as_times, is_date, read_dates
from rdsim._problem.readers.maps import TABLES, open_labelled
from rdsim._problem.readers.tables import Table, read_table

_KEY = "data"
_TIMES = (
    "time",
    "t",
    "date",
    "year",
    "years",
    "yr",
    "day",
    "days",
    "week",
    "weeks",
    "month",
    "months",
    "generation",
)
# Times between these are calendar years, in a wide table.
_YEARS = (1000, 3000)


class Observations(NamedTuple):
    time: np.ndarray  # [observation]
    position: np.ndarray  # [observation, axis]
    species: np.ndarray  # Each observation has its place in the case's species.
    value: np.ndarray  # [observation]


def _species_index(name: str, species: tuple[str, ...]) -> int | None:
    """The exact name, or else the only one that differs in letter case alone."""
    name = normalise(name)
    found = [name] if name in species else [other for other in species if other.casefold() == name.casefold()]
    return species.index(found[0]) if len(found) == 1 else None


def _times(table: Table, column: int, unit: str | None) -> tuple[np.ndarray, bool]:
    """The times, and whether they were dates."""
    if not any(map(is_date, cells := table.texts(column))):
        return table.numbers(column), False
    try:
        times, counted = as_times(read_dates(cells), unit)
    except ValueError as error:
        table.fail(str(error))
    if unit is None:
        warn(
            f"'{table.path}': the dates are counted in {counted}, so rates are too. Choose otherwise with `time_unit`."
        )
    return times, True


def _positions(table: Table, columns: list[int]) -> np.ndarray:
    return np.array([table.numbers(column) for column in columns]).reshape(len(columns), len(table.rows)).T


def _from_wide(table: Table, case: Case, unit: str | None) -> tuple[Observations, bool]:
    """A column of times, whatever its heading, and one for each observed species."""
    header = table.header or []
    places = [table.find([axis, "position"][: 1 + (len(case.domain.axes) == 1)]) for axis in case.domain.axes]
    species = {
        i: index for i, name in enumerate(header) if (index := _species_index(name, case.species)) is not None
    }
    others = [i for i in range(len(header)) if i not in species and i not in places]
    if None in places or not others or len(set(species.values())) < len(species):
        needed = ", ".join(["the time", *case.domain.axes, "and each observed species once"])
        table.fail(f"the header must name {needed}; found {header}.")
    named = [i for i in others if header[i].casefold() in _TIMES or is_date(table.rows[0][1][i])]
    if len(named) > 1 or (not named and len(others) > 1 and others[0]):
        table.fail(f"any of {[header[i] for i in named or others]} could be the time. Keep one such column.")
    column = (named or others)[0]
    if unused := [header[i] or f"column {i + 1}" for i in others if i != column]:
        warn(
            f"'{table.path}': {', '.join(unused)} "
            f"{'is no species' if len(unused) == 1 else 'are no species'} of the case, and left out."
        )
    (times, dated), position = (
        _times(table, column, unit),
        _positions(table, [place or 0 for place in places]),
    )
    parts = (
        Observations(times, position, np.full(len(times), index), table.numbers(i, allow_missing=True))
        for i, index in species.items()
    )
    return Observations(*map(np.concatenate, zip(*parts, strict=True))), dated or bool(
        ((_YEARS[0] < times) & (times < _YEARS[1])).all()
    )


def _from_table(path: Path, case: Case, unit: str | None) -> tuple[Observations, bool]:
    table = read_table(_KEY, path)
    axes = case.domain.axes
    for axis in {"x", "y", "z", "patch"} - set(axes) - {name.casefold() for name in case.species}:
        if table.find([axis]) is not None:
            table.fail(f"there is a column '{axis}', but the case has no such axis.")
    if table.find(["species"]) is None and any(
        _species_index(name, case.species) is not None for name in table.header or []
    ):
        return _from_wide(table, case, unit)
    wanted = {
        "time": ["time", "t"] if table.find(["time", "t"]) is not None else list(_TIMES),
        **{axis: [axis] for axis in axes},
        "species": ["species"],
        "value": ["value"],
    }
    if len(axes) == 1:
        wanted[axes[0]].append("position")
    columns = {}
    for name, headings in wanted.items():
        if (column := table.find(headings)) is None:
            table.fail(
                f"no column '{name}'. The header must name {', '.join(wanted)}, "
                f"or else the time and some of {', '.join(case.species)}; found {table.header}."
            )
        columns[name] = column
    names = table.texts(columns["species"])
    indices = {name: _species_index(name, case.species) for name in set(names)}
    for name in (name for name in indices if indices[name] is None):
        table.fail(
            f"unknown species {name!r:.40}. {nearest(name, case.species)}", table.rows[names.index(name)][0]
        )
    values = table.numbers(columns["value"], allow_missing=True)
    if missing := np.isnan(values).sum():
        warn(f"'{path}': {missing} of {len(values)} rows have no value and are left out.")
    times, dated = _times(table, columns["time"], unit)
    position = _positions(table, [columns[axis] for axis in axes])
    is_years = (table.header or [])[columns["time"]].casefold() not in ("time", "t") and times.min() > _YEARS[
        0
    ]
    return Observations(times, position, np.array([indices[name] for name in names]), values), dated or bool(
        is_years
    )


def _from_dataset(dataset: xr.Dataset, case: Case) -> Observations:
    """Gridded variables, or point data whose time and position are coordinates along one dimension."""
    dataset = (
        dataset.rename({"t": "time"}) if "t" in dataset.coords and "time" not in dataset.coords else dataset
    )
    labels, parts = ("time", *case.domain.axes), []
    for name, data in dataset.data_vars.items():
        if (index := _species_index(str(name), case.species)) is None:
            continue
        if data.nbytes > input_limits.DATA_BYTES:
            raise InputError(
                f"{_KEY}: '{name}' has {data.nbytes:,} bytes; the limit is {input_limits.DATA_BYTES:,}."
            )
        known = [label for label in labels if label in data.coords or label == "patch" in data.dims]
        spanned = {dim for label in known for dim in data[label].dims}
        usable = len(known) == len(labels) and all(data[label].dtype.kind in "iuf" for label in known)
        if not usable or any(size > 1 and dim not in spanned for dim, size in data.sizes.items()):
            raise InputError(
                f"{_KEY}: '{name}' has dimensions {dict(data.sizes)}; expected it to vary with the numeric "
                f"coordinates {', '.join(labels)} alone."
            )
        time, *position = (
            data[label].broadcast_like(data).transpose(*data.dims).values.ravel() for label in labels
        )
        places = np.array(position, float).reshape(len(position), data.size).T
        parts.append(
            Observations(
                time.astype(float), places, np.full(data.size, index), data.values.ravel().astype(float)
            )
        )
    if not parts:
        raise InputError(
            f"{_KEY}: no variable is a species of the case; found {list(dataset)}, expected {list(case.species)}."
        )
    return Observations(*map(np.concatenate, zip(*parts, strict=True)))


def read_observations(source: Any, case: Case, unit: str | None) -> tuple[Observations, bool]:
    """Also tells whether the times are those of a calendar. NaN marks a value that was not observed."""
    is_calendar = False
    if isinstance(source, xr.Dataset):
        found = _from_dataset(source, case)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"{_KEY}: expected a path or an xarray.Dataset; found {type(source).__name__}.")
    elif Path(source).suffix.lower() in (*TABLES, ".xlsx"):
        found, is_calendar = _from_table(Path(source), case, unit)
    else:
        with open_labelled(_KEY, Path(source)) as dataset:
            found = _from_dataset(dataset, case)
    seen = ~np.isnan(found.value)
    found = Observations(*(column[seen] for column in found))
    if not all(np.isfinite(column).all() for column in found):
        raise InputError(f"{_KEY}: a time, position or value is not finite.")
    start = case.times[0]
    if found.time.min(initial=start) < start or found.time.max(initial=start) == start:
        raise InputError(
            f"{_KEY}: times count from the initial state at time.start = {start:g}; none may be "
            f"{'earlier' if start else 'negative'}, and some must be later."
        )
    return found, is_calendar
