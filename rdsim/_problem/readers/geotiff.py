"""Georeferenced rasters, through rasterio."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rdsim._base import input_limits
from rdsim._base.errors import InputError
from rdsim._problem.readers.text import check_file

# A TIFF file is georeferenced if it has any of these tags: a pixel scale, a transformation, or a directory of keys.
_TAGS = frozenset([33550, 34264, 34735])
_HEADERS = {
    b"II*\0": ("<", "I", "H", 12),
    b"MM\0*": (">", "I", "H", 12),
    b"II+\0": ("<", "Q", "Q", 20),
    b"MM\0+": (">", "Q", "Q", 20),
}
_MOST_TAGS = 4096
# A domain may overhang the raster by this fraction of a pixel, since its bounds are often rounded.
_OVERHANG = 0.01
INSTALL = "Install rdsim with its geo extra (pip install '.[geo]' in the checkout)."


def is_geotiff(key: str, path: Path) -> bool:
    """From the file's first directory alone, since image libraries cannot open many such files."""
    if path.suffix.lower() not in (".tif", ".tiff"):
        return False
    check_file(key, path, input_limits.DATA_BYTES)
    with open(path, "rb") as file:
        if (layout := _HEADERS.get((header := file.read(16))[:4])) is None:
            return False
        order, pointer, counter, entry = layout
        try:
            size = np.dtype(pointer).itemsize
            file.seek(int(np.frombuffer(header[size : 2 * size], order + pointer)[0]))
            count = int(np.frombuffer(file.read(np.dtype(counter).itemsize), order + counter)[0])
            tags = np.frombuffer(file.read(min(count, _MOST_TAGS) * entry), order + "H")[:: entry // 2]
        except (ValueError, IndexError, OSError, OverflowError):
            return False
    return not _TAGS.isdisjoint(tags.tolist())


def read_geotiff(
    key: str, path: Path, band: int | None, crop: Sequence[tuple[float, float]] | None
) -> np.ndarray | None:
    """The values [x, y], with NaN where the file has none. None for a colour picture. Raises `ImportError`.

    `crop` gives the part to keep, in the raster's own coordinates.
    """
    import rasterio
    from rasterio.windows import Window

    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.open(path.resolve(), driver="GTiff") as raster,
        ):
            if band is None and raster.colorinterp[0].name == "red" and crop is None:
                return None
            if not 1 <= (band or 1) <= raster.count or (band is None and raster.count > 1):
                raise InputError(
                    f"{key}.band: '{path}' has {raster.count} band(s). Choose one, as in band = 1."
                )
            across, skew, left, tilt, down, top = raster.transform[:6]
            if skew or tilt or np.dtype(raster.dtypes[0]).kind == "c":
                raise InputError(
                    f"{key}: '{path}' is rotated, or not real. Warp it to a north-up grid first."
                )
            ends = np.array([[0, raster.width], [0, raster.height]], float)
            if crop is not None:
                limits, ends = ends, np.sort((np.array(crop) - [[left], [top]]) / [[across], [down]])
                if (ends[:, 0] < -_OVERHANG).any() or (ends[:, 1] > limits[:, 1] + _OVERHANG).any():
                    box = raster.bounds
                    raise InputError(
                        f"{key}: the domain {np.array(crop).tolist()} reaches beyond '{path}', which covers x = "
                        f"[{box.left:.10g}, {box.right:.10g}] and y = [{box.bottom:.10g}, {box.top:.10g}]."
                    )
            (column, row), (width, height) = ends[:, 0].round(), np.maximum(np.diff(ends.round())[:, 0], 1)
            if 8 * width * height > input_limits.DATA_BYTES:
                raise InputError(
                    f"{key}: '{path}' has {width * height:,.0f} pixels, which is too many. Crop or coarsen it."
                )
            values = raster.read(band or 1, window=Window(column, row, width, height), masked=True).astype(
                float
            )
            values = (values * raster.scales[(band or 1) - 1] + raster.offsets[(band or 1) - 1]).filled(
                np.nan
            )
    except (rasterio.errors.RasterioError, TypeError) as error:
        raise InputError(f"{key}: cannot read the GeoTIFF '{path}': {error}") from None
    return values.T[:: 1 if across > 0 else -1, :: 1 if down > 0 else -1]  # type: ignore[no-any-return]
