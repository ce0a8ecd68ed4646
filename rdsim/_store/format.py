"""What marks a store as rdsim's, what every result records, and how one is opened."""

import json
import os
import platform
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import rdsim
from rdsim._base.errors import InputError
from rdsim._problem.readers.maps import check_codecs

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 3


def provenance(kind: str, document: dict[str, Any], species: tuple[str, ...]) -> dict[str, Any]:
    """The attributes that all results share. `document` is the resolved case."""
    loaded = {
        name: sys.modules[name].__version__ for name in ("jax", "jaxlib", "numpy") if name in sys.modules
    }
    return {
        "format_version": FORMAT_VERSION,
        "creator": "rdsim",
        "kind": kind,
        "species": list(species),
        "case": document,
        "versions": {"rdsim": rdsim.__version__, "python": platform.python_version(), **loaded},
    }


def read_metadata(path: Path) -> dict[str, Any] | None:
    """The consolidated metadata of an rdsim result; None for anything else."""
    for name in (".zmetadata", "zarr.json"):  # The second is a result that xarray has saved again.
        try:
            content = json.loads((path / name).read_bytes()) if (path / name).is_file() else {}
            metadata = content.get("metadata") or {".zattrs": content["attributes"]}
            if metadata[".zattrs"]["creator"] == "rdsim":
                return metadata
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            continue
    return None


def check_version(path: Path, metadata: dict[str, Any]) -> None:
    version = metadata[".zattrs"].get("format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"'{path}' has format version {version}; this rdsim reads up to version {FORMAT_VERSION}. Upgrade rdsim, "
            "or open it with xarray.open_zarr."
        )


def open_result(source: "str | os.PathLike | xr.Dataset") -> "xr.Dataset":
    """Opens a stored result, after checking its format version.

    Args:
        source: The path of a store. A dataset passes through.

    Returns:
        An `xarray.Dataset`, whose values are read when they are used.

    Example:
        >>> case = rdsim.Case(equations={"u": "u*(1 - u)"}, initial={"u": 0.5}, time={"end": 1, "frames": 3})
        >>> _ = rdsim.run(case, "growth.zarr")
        >>> rdsim.open_result("growth.zarr").attrs["status"]
        'complete'
    """
    import xarray as xr

    if isinstance(source, xr.Dataset):
        return source
    path = Path(source)
    metadata = read_metadata(path)
    if metadata is None:
        raise InputError(f"'{path}' {'is not an rdsim result' if path.exists() else 'does not exist'}.")
    check_version(path, metadata)
    check_codecs(path)
    try:
        return xr.open_zarr(path.absolute(), chunks=None, decode_timedelta=False)
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"'{path}' is damaged and cannot be opened: {error}") from None
