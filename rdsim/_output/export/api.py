"""`export`: checks the request, and chooses the writer."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from rdsim._base.atomic_files import check_output, writing
from rdsim._base.errors import InputError
from rdsim._output.export import netcdf, tables, vtk
from rdsim._output.results.selection import select_members
from rdsim._output.results.series import Series, nearest_frame
from rdsim._store import open_result

if TYPE_CHECKING:
    import xarray as xr


_SUFFIXES = (".nc", ".csv", ".pvd", ".vtk", ".vti")


def export(
    result: "str | os.PathLike | xr.Dataset",
    output: str | os.PathLike,
    *,
    time: float | None = None,
    select: Mapping[str, float] | None = None,
    summary: bool = False,
    overwrite: bool = False,
) -> Path:
    """Writes a result in the format that the suffix names.

    Args:
        result: A dataset, or the path of a store.
        output: `.nc` is NetCDF and `.csv` a tidy table. `.pvd` is a VTK time series, while `.vtk` and `.vti` hold one
            frame, by default the last.
        time: Only the saved frame nearest to this time is kept.
        select: The members of a sweep to keep, by their parameter values.
        summary: Whether to keep only what a sweep records per member.
        overwrite: Whether to replace an existing output.

    Returns:
        The path of the file.

    Example:
        >>> case = rdsim.Case(equations={"u": "u*(1 - u)"}, initial={"u": 0.5}, time={"end": 1, "frames": 3})
        >>> rdsim.export(rdsim.run(case), "growth.csv").read_text().splitlines()[0]
        'time,species,value'
    """
    path = check_output(output, _SUFFIXES, overwrite)
    suffix, dataset = path.suffix.lower(), select_members(open_result(result), select)
    kind = dataset.attrs.get("kind", "run")
    if summary:
        if kind != "sweep" or time is not None or suffix not in (".nc", ".csv"):
            raise InputError(
                "summary: this is a table of a sweep's members, for .csv or .nc, and has no time."
            )
        dataset = dataset.drop_dims({"time", *dataset.dims} - set(dataset.attrs["swept"]), errors="ignore")
    if time is not None:
        if "time" not in dataset.dims:
            raise InputError(f"time: this result, of kind '{kind}', has no frames to choose from.")
        if suffix in (".nc", ".csv"):
            dataset = dataset.isel(time=[nearest_frame(dataset["time"].values, time)])
    if suffix in (".nc", ".csv"):
        with writing(path) as partial:
            if suffix == ".nc":
                netcdf.write(dataset, partial)
            elif kind in ("run", "sweep") and not summary:
                tables.write_frames(dataset, partial)
            else:
                tables.write_points(dataset, partial)
    elif kind not in ("run", "sweep"):
        raise InputError(
            f"output: VTK holds fields on a grid, not a result of kind '{kind}'. Use .nc or .csv."
        )
    else:
        vtk.write(Series(dataset, as_stored=True), path, time, overwrite)
    return path
