"""Maps from files, as arrays indexed [x, y, z].

.npy arrays are indexed that way already, and NetCDF variables are ordered by their dimension names.
Images and tables are read as they look: columns run along x, and the top row is the largest y.
"""

import json
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from rdsim._base import input_limits
from rdsim._base.errors import InputError, nearest, warn
from rdsim._problem.readers.geotiff import INSTALL, is_geotiff, read_geotiff
from rdsim._problem.readers.tables import read_table
from rdsim._problem.readers.text import check_file

IMAGES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif")
TABLES = (".csv", ".tsv", ".txt", ".dat")
LABELLED = (".nc", ".zarr")
SUFFIXES = (".npy", *IMAGES, *TABLES, *LABELLED)
# Whole pixels shift the edge of any shape a little, so only a larger change of a map's mean is reported.
_RESAMPLING_ERROR = 0.1
# Coordinates in files are often rounded, so steps that agree to this count as even.
_EVEN = 1e-2


class MapFile(msgspec.Struct, forbid_unknown_fields=True):
    file: str
    variable: str | None = None
    resample: str | None = None
    range: tuple[float, float] | None = None  # Black and white in an image stand for these values.
    band: int | None = None
    crop: bool = False  # The domain's bounds are a GeoTIFF's own coordinates, and only that part is read.


def names_file(value: object) -> bool:
    return isinstance(value, str) and value.strip().rstrip("/\\").lower().endswith(SUFFIXES)


def read_array(key: str, path: Path) -> np.ndarray:
    """A .npy file of real numbers. It is mapped first, so a header cannot claim more than the file holds."""
    check_file(key, path, input_limits.DATA_BYTES)
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError):
        array = None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
        raise InputError(
            f"{key}: '{path}' is not a whole .npy array of real numbers. Pickles are never read."
        )
    return np.array(array, dtype=float)


def _as_seen(rows: np.ndarray, dimension: int) -> np.ndarray:
    if dimension == 1 and 1 in rows.shape:
        return rows.ravel()
    return rows[::-1].T


def _read_image(key: str, path: Path) -> np.ndarray:
    """Brightness from 0 to 1, with transparent pixels dark. Floating-point images keep their values."""
    from PIL import Image, ImageOps

    check_file(key, path, input_limits.DATA_BYTES)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            with Image.open(path, formats=["PNG", "JPEG", "TIFF", "BMP", "GIF"]) as opened:
                image = ImageOps.exif_transpose(opened)
                if image.mode == "F":
                    return np.asarray(image, float)
                if image.mode.startswith("I"):
                    return np.asarray(image, float) / 65535
                grey = np.asarray(image.convert("RGBA").convert("LA"), float) / 255
                return grey[..., 0] * grey[..., 1]
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError, Warning) as error:
        raise InputError(f"{key}: cannot read the image '{path}': {error}.") from None


def open_labelled(key: str, path: Path) -> Any:
    """A Zarr store or a NetCDF file, as an `xarray.Dataset`."""
    import xarray as xr

    options: dict[str, Any] = {"engine": "zarr"}
    if not any((path / marker).is_file() for marker in (".zgroup", "zarr.json")):
        check_file(key, path, input_limits.DATA_BYTES)
        options = {"engine": "netcdf4"}
    else:
        check_codecs(path)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*consolidated metadata")
            return xr.open_dataset(path.resolve(), decode_times=False, decode_timedelta=False, **options)
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{key}: cannot read '{path}' as Zarr or NetCDF: {error}") from None


def check_codecs(store: Path) -> None:
    """A Zarr store's metadata can name a codec that unpickles, which would run a stranger's code."""
    for name in (".zmetadata", "zarr.json", ".zarray"):
        for path in [*store.glob(name), *store.glob(f"*/{name}")]:
            check_file("data", path, input_limits.TABLE_BYTES)
            spelled_out = ""
            with suppress(ValueError, RecursionError):  # Zarr itself will refuse what is not JSON.
                spelled_out = json.dumps(json.loads(path.read_bytes()))
            if re.search(r'"(id|name)": "(numcodecs\.)?pickle"', spelled_out):
                raise InputError(f"'{store}' holds pickled data, which is never read.")


def _read_labelled(key: str, path: Path, variable: str | None, default: str, axes: Sequence[str]) -> Any:
    with open_labelled(key, path) as dataset:
        names = [str(name) for name in dataset.data_vars]
        only = len(names) == 1 and path.suffix.lower() != ".zarr"
        chosen = variable or (names[0] if only else default)
        if chosen not in names:
            raise InputError(
                f"{key}: '{path}' has no variable '{chosen}'. {nearest(chosen, names)} Name one with "
                '{ file = "…", variable = "…" }.'
            )
        data = dataset[chosen]
        data = data.isel(time=-1) if data.sizes.get("time") else data
        data = data.squeeze([dim for dim in data.dims if dim not in axes and data.sizes[dim] == 1])
        geographic = {"lon": "x", "longitude": "x", "lat": "y", "latitude": "y"}
        data = data.rename({dim: geographic.get(str(dim).lower(), str(dim).lower()) for dim in data.dims})
        if (
            set(data.dims) != set(axes)
            or data.dtype.kind not in "biuf"
            or data.nbytes > input_limits.DATA_BYTES
        ):
            raise InputError(
                f"{key}: '{chosen}' in '{path}' has dimensions {dict(data.sizes)} and type {data.dtype}; "
                f"expected numbers over {tuple(axes)}, in at most {input_limits.DATA_BYTES:,} bytes."
            )
        data = data.sortby([axis for axis in axes if axis in data.coords]) if data.coords else data
        for axis in axes:
            steps = np.diff(data[axis].values.astype(float))
            if steps.size and not np.allclose(steps, steps.mean(), rtol=_EVEN, atol=0):
                raise InputError(f"{key}: '{axis}' in '{path}' is not evenly spaced. Regrid the file first.")
        return data.transpose(*axes).values.astype(float)


def _resample(array: np.ndarray, shape: tuple[int, ...], method: str) -> np.ndarray:
    """The file's cells and the grid's both tile the whole domain."""
    for axis, count in enumerate(shape):
        have = array.shape[axis]
        position = (np.arange(count) + 0.5) * have / count
        if method == "nearest" or have == count:
            array = array.take(position.astype(int), axis)
            continue
        position = np.clip(position - 0.5, 0, have - 1)
        below = position.astype(int)
        weight = (position - below).reshape([-1 if other == axis else 1 for other in range(len(shape))])
        array = (1 - weight) * array.take(below, axis) + weight * array.take(
            np.ceil(position).astype(int), axis
        )
    return array


def _check_total(key: str, path: Path, array: np.ndarray, resampled: np.ndarray) -> None:
    """Warns where a grid that is coarser than the file misses, or overweights, narrow features."""
    if resampled.size >= array.size or not np.isfinite(resampled).any():
        return
    true, sampled = np.nanmean(array), np.nanmean(resampled)
    if abs(sampled - true) > _RESAMPLING_ERROR * np.nanmean(np.abs(array)):
        warn(
            f"{key}: '{path}' has detail that the grid does not resolve. Its mean is {true:.4g}, and that of "
            f"the values at the cells is {sampled:.4g}. Use more cells."
        )


def read_raster(
    key: str, source: MapFile, dimension: int, extent: Callable[[], Sequence[tuple[float, float]]]
) -> np.ndarray | None:
    """The values of a GeoTIFF. None for any other file, or if it is to be read as a picture."""
    path, asked = Path(source.file), source.crop or source.band is not None
    if source.range or dimension != 2 or not is_geotiff(key, path):
        if asked:
            raise InputError(
                f"{key}: band and crop are for a GeoTIFF in a 2D domain, with no range; found '{path}'."
            )
        return None
    try:
        return read_geotiff(key, path, source.band, extent() if source.crop else None)
    except ImportError:
        if asked:
            raise InputError(f"{key}: reading the GeoTIFF '{path}' needs rasterio. {INSTALL}") from None
        warn(
            f"{key}: '{path}' is a GeoTIFF, but is read as a picture, without its units or missing values. {INSTALL}"
        )
        return None


def read_map(
    key: str,
    source: MapFile,
    shape: tuple[int, ...],
    axes: Sequence[str],
    finer: tuple[int, ...] | None = None,
    extent: Callable[[], Sequence[tuple[float, float]]] = list,
) -> np.ndarray:
    """The file's values on a grid of this shape, or of the `finer` one if that is the file's own.

    The last part of `key` is the default variable.
    """
    path = Path(source.file)
    suffix, resample = path.suffix.lower(), source.resample
    if resample not in (None, "nearest", "linear"):
        raise InputError(f"{key}.resample: expected 'nearest' or 'linear'; found {resample!r}.")
    if source.range and suffix not in IMAGES:
        raise InputError(f"{key}.range: only an image has a range; '{path}' holds its own values.")
    if (raster := read_raster(key, source, len(shape), extent)) is not None:
        array, resample = raster, resample or "nearest"
    elif suffix == ".npy":
        array = read_array(key, path)
    elif suffix in IMAGES:
        black, white = source.range or (0, 1)
        array = black + (white - black) * _as_seen(_read_image(key, path), len(shape))
        resample = resample or "nearest"
    elif suffix in TABLES:
        table = read_table(key, path)
        columns = [table.numbers(column, allow_missing=True) for column in range(table.width)]
        array = _as_seen(np.stack(columns, axis=1), len(shape))
    elif suffix in LABELLED:
        array = _read_labelled(key, path, source.variable, key.rpartition(".")[2], axes)
    else:
        raise InputError(f"{key}: '{path}' is of no known type. Use one of {', '.join(SUFFIXES)}.")
    if array.shape in (shape, finer):
        return array
    if resample and array.ndim == len(shape) and array.size and "patch" not in axes:
        resampled = _resample(array, shape, resample)
        _check_total(key, path, array, resampled)
        return resampled
    layout = " In a table, columns run along x and rows along y." if suffix in TABLES else ""
    remedy = ' To stretch it over the domain, write { file = "…", resample = "linear" }.'
    raise InputError(
        f"{key}: '{path}' has shape {array.shape} in ({', '.join(axes)}), but the domain has shape {shape}."
        f"{layout}{remedy if array.ndim == len(shape) and 'patch' not in axes else ''}"
    )
