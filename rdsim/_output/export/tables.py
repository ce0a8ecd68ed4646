"""CSV. Numbers are written in full, and NaN as an empty cell."""

import itertools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rdsim._base.names import free_name
from rdsim._output.export.blocks import blocks
from rdsim._output.results.series import choose_species, position_name

if TYPE_CHECKING:
    import xarray as xr


def cell(value: object) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if not isinstance(value, str):
        return "" if value != value else repr(value)
    if value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r")):
        value = "'" + value
    return '"' + value.replace('"', '""') + '"' if set(value) & set(',;"\t\r\n') else value


def _row(values: Iterable[Any]) -> str:
    return ",".join(map(cell, values))


def write_frames(dataset: "xr.Dataset", path: Path) -> None:
    """A row for each member, time, species and cell."""
    species = choose_species(dataset)
    swept = [name for name in dataset.attrs.get("swept", ()) if name in dataset.coords]
    first = dataset[species[0]].variable
    axes = [str(dim) for dim in first.dims if dim not in (*swept, "time")]
    order = (*(name for name in (*swept, "time") if name in first.dims), *axes)
    labels = [dataset[name].variable for name in (*swept, "time")]
    positions = [dataset[position_name(dataset, axis)].variable for axis in axes]
    grows, leading = any("time" in along.dims for along in positions), order[: len(order) - len(axes)]
    single = (
        {dim: slice(i, i + 1) for dim, i in zip(leading, index, strict=True)}
        for index in np.ndindex(*(first.sizes[dim] for dim in leading))
    )
    header = [*swept, "time", *axes]
    for name in ("species", "value"):
        header.append(free_name(name, header))
    with open(path, "w", encoding="utf-8", newline="") as file:
        file.write(_row(header) + "\n")
        for block in single if grows else blocks(first.transpose(*order)):
            keys, along = (
                [np.ravel(v.isel(block, missing_dims="ignore").values).tolist() for v in group]
                for group in (labels, positions)
            )
            texts = ([f",{place!r}" for place in places] for places in along)
            cells = list(map("".join, itertools.product(*texts)))
            values = [
                dataset[name].variable.isel(block).transpose(*order).values.reshape(-1, len(cells))
                for name in species
            ]
            for frame, key in enumerate(map(_row, itertools.product(*keys))):
                for name, frames in zip(map(cell, species), values, strict=True):
                    file.writelines(
                        f"{key}{place},{name},{'' if value != value else value}\n"
                        for place, value in zip(cells, frames[frame].tolist(), strict=True)
                    )


def _row_dims(dataset: "xr.Dataset") -> tuple[Any, ...]:
    """The dimensions that most variables begin with."""
    shapes = [variable.dims for variable in dataset.data_vars.values()]
    return max(shapes, key=lambda dims: (shapes.count(dims), math.prod(dataset.sizes[dim] for dim in dims)))


def write_points(dataset: "xr.Dataset", path: Path) -> None:
    """A row for each point of a map or a branch, or each member of a sweep; a column for each quantity."""
    dims = _row_dims(dataset)
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    columns: dict[str, np.ndarray] = {}
    for name in dict.fromkeys([*dims, *dataset.coords, *dataset.data_vars]):
        variable = dataset[name].variable
        further = [dim for dim in variable.dims if dim not in dims]
        if further and not (dims and set(dims) <= set(variable.dims)):
            continue
        for index in np.ndindex(*(dataset.sizes[dim] for dim in further)):
            chosen = dict(zip(further, index, strict=True))
            values = variable.isel(chosen).set_dims(sizes).values
            if "flag_meanings" in variable.attrs:
                flags, meanings = (
                    np.asarray(variable.attrs["flag_values"]),
                    variable.attrs["flag_meanings"].split(),
                )
                values = np.array(meanings, object)[(values[..., None] == flags).argmax(axis=-1)]
            label = "".join(f"[{dataset[dim].values[i]}]" for dim, i in chosen.items())
            columns[f"{name}{label}"] = np.atleast_1d(values)
    with open(path, "w", encoding="utf-8", newline="") as file:
        file.write(_row(columns) + "\n")
        for start in range(0, math.prod(sizes.values()), 4096):
            parts = (column.flat[start : start + 4096].tolist() for column in columns.values())
            file.writelines(_row(row) + "\n" for row in zip(*parts, strict=True))
