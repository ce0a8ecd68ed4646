"""VTK image data, for ParaView and VisIt. Values belong to cells, and x varies fastest.

The two formats are written here because meshio has no image data, and the vtk package is larger than all of rdsim's
other readers and writers together.
"""

import base64
import os
import re
import shutil
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

from rdsim._base.atomic_files import writing
from rdsim._base.errors import InputError
from rdsim._output.results.series import Series

# Spacings that agree to this are equal, even in single precision.
_EVEN = 1e-6


class _Box(NamedTuple):
    cells: list[int]  # It is zero along an axis that the domain lacks.
    origin: str
    spacing: str


def _box(series: Series, t: float) -> _Box:
    if not series.axes or series.axes == ("patch",):
        raise InputError(
            "output: VTK needs a [domain], and this result is of a network or an ODE. Use .nc or .csv."
        )
    cells, origin, spacing = [0] * 3, [0.0] * 3, [1.0] * 3
    for axis, count in zip(series.axes, series.shape, strict=True):
        ends = series.ends[axis][series.index_at(t)] if series.ends else series.extent(axis)
        (low, high), k = ends, "xyz".index(axis)
        cells[k], origin[k], spacing[k] = count, float(low), float(high - low) / count
        if not np.allclose(
            steps := np.diff(series.centres(axis)),
            steps[:1] if series.ends else spacing[k],
            rtol=_EVEN,
            atol=0,
        ):
            raise InputError(
                f"result: VTK image data needs evenly spaced cells, and those along {axis} are not."
            )
    return _Box(cells, *(" ".join(map(repr, numbers)) for numbers in (origin, spacing)))


def _ordered(series: Series, field: np.ndarray, dtype: str) -> bytes:
    return field.transpose(np.argsort(series.axes)).astype(dtype).tobytes(order="F")


def _write_legacy(path: Path, series: Series, frame: np.ndarray, t: float) -> None:
    box = _box(series, t)
    with open(path, "wb") as file:
        file.write(
            f"# vtk DataFile Version 3.0\nrdsim, t = {t!r}\nBINARY\nDATASET STRUCTURED_POINTS\n"
            f"DIMENSIONS {' '.join(str(count + 1) for count in box.cells)}\nORIGIN {box.origin}\n"
            f"SPACING {box.spacing}\nCELL_DATA {frame[0].size}\nFIELD species {len(frame)}\n".encode()
        )
        for name, field in zip(series.species, frame, strict=True):
            file.write(f"{name} 1 {field.size} double\n".encode() + _ordered(series, field, ">f8") + b"\n")


def _write_image(path: Path, series: Series, frame: np.ndarray, t: float) -> None:
    box = _box(series, t)
    extent = " ".join(f"0 {count}" for count in box.cells)
    with open(path, "w", encoding="utf-8") as file:
        file.write(
            '<?xml version="1.0"?>\n'
            '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
            f'<ImageData WholeExtent="{extent}" Origin="{box.origin}" Spacing="{box.spacing}">\n'
            f'<FieldData><DataArray type="Float64" Name="TimeValue" NumberOfTuples="1" format="ascii">{t!r}'
            f'</DataArray></FieldData>\n<Piece Extent="{extent}"><CellData Scalars={quoteattr(series.species[0])}>\n'
        )
        for name, field in zip(series.species, frame, strict=True):
            data = _ordered(series, field, "<f8")
            text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
            file.write(
                f'<DataArray type="Float64" Name={quoteattr(name)} format="binary">{text}</DataArray>\n'
            )
        file.write("</CellData></Piece></ImageData></VTKFile>\n")


def _write_collection(path: Path, series: Series, indices: np.ndarray, overwrite: bool) -> None:
    """The frames go in a folder beside the `.pvd` file that lists them."""
    folder = path.with_name(f"{path.stem}_frames")
    if os.path.lexists(folder):
        real = folder.is_dir() and not folder.is_symlink()
        if not (
            real and all(re.fullmatch(r"\d+\.vti", file.name) and file.is_file() for file in folder.iterdir())
        ):
            raise InputError(
                f"output: '{folder}' exists and holds more than exported frames. Choose another name."
            )
        if not overwrite:
            raise InputError(
                f"output: '{folder}' already exists. Use `overwrite=True`, or choose another name."
            )
    with writing(path) as listing, writing(folder) as partial, open(listing, "w", encoding="utf-8") as file:
        partial.mkdir()
        file.write('<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0"><Collection>\n')
        for index, frame in zip(indices, series.frames(indices), strict=True):
            name, t = f"{index:06d}.vti", float(series.times[index])
            _write_image(partial / name, series, frame, t)
            file.write(f'<DataSet timestep="{t!r}" file={quoteattr(f"{folder.name}/{name}")}/>\n')
        file.write("</Collection></VTKFile>\n")
        if folder.exists():
            shutil.rmtree(folder)


def write(series: Series, path: Path, time: float | None, overwrite: bool) -> None:
    _box(series, series.times[0])
    index, suffix = series.index_at(time), path.suffix.lower()
    if suffix == ".pvd":
        _write_collection(
            path, series, np.arange(len(series.times)) if time is None else np.array([index]), overwrite
        )
        return
    with writing(path) as partial:
        writer = _write_legacy if suffix == ".vtk" else _write_image
        writer(partial, series, series.frame(index), float(series.times[index]))
