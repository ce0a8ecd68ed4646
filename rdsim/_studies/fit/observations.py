"""Observations from a result, NetCDF or a tidy table, as one long list."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rdsim._base import input_limits
from rdsim._base.errors import InputError, nearest, warn
from rdsim._problem.case import Case
from rdsim._problem.expression import normalise
from rdsim._problem.readers.maps import TABLES, open_labelled
from rdsim._problem.readers.tables import read_table

_KEY = "data"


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


def _from_table(path: Path, case: Case) -> Observations:
    table = read_table(_KEY, path)
    axes = case.domain.axes
    wanted = {
        "time": ["time", "t"],
        **{axis: [axis] for axis in axes},
        "species": ["species"],
        "value": ["value"],
    }
    if len(axes) == 1:
        wanted[axes[0]].append("position")
    columns = {}
    for name, headings in wanted.items():
        if (column := table.find(headings)) is None:
            table.fail(f"no column '{name}'. The header must name {', '.join(wanted)}; found {table.header}.")
        columns[name] = column
    for axis in {"x", "y", "z", "patch"} - set(axes):
        if table.find([axis]) is not None:
            table.fail(f"there is a column '{axis}', but the case has no such axis.")
    names = table.texts(columns["species"])
    indices = {name: _species_index(name, case.species) for name in set(names)}
    for name in (name for name in indices if indices[name] is None):
        table.fail(
            f"unknown species {name!r:.40}. {nearest(name, case.species)}", table.rows[names.index(name)][0]
        )
    values = table.numbers(columns["value"], allow_missing=True)
    if missing := np.isnan(values).sum():
        warn(f"'{path}': {missing} of {len(values)} rows have no value and are left out.")
    position = np.array([table.numbers(columns[axis]) for axis in axes]).reshape(len(axes), len(values)).T
    return Observations(
        table.numbers(columns["time"]), position, np.array([indices[name] for name in names]), values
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


def read_observations(source: Any, case: Case) -> Observations:
    """NaN marks a value that was not observed."""
    if isinstance(source, xr.Dataset):
        found = _from_dataset(source, case)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"{_KEY}: expected a path or an xarray.Dataset; found {type(source).__name__}.")
    elif Path(source).suffix.lower() in TABLES:
        found = _from_table(Path(source), case)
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
    return found
