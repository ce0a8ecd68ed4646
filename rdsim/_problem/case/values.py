"""The forms that a quantity can take in a case: a number, an expression, an array or a file."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rdsim._base.errors import InputError
from rdsim._base.machine import require_memory
from rdsim._problem.case.schema import convert
from rdsim._problem.geometry import Geometry
from rdsim._problem.readers.maps import MapFile, names_file, read_map


def is_data(value: object) -> bool:
    """Whether the value is an array or names a file, rather than being a number or an expression."""
    return (
        isinstance(value, Mapping | list | tuple) or names_file(value) or len(getattr(value, "shape", ())) > 0
    )


def formula(key: str, value: Any) -> str:
    """The text of a number or an expression."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"{key}: expected a number or an expression in quotes; found {value!r:.80}.")
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{key}: expected a finite number; found {value}.")
    return str(value)


def require_room(key: str, domain: Geometry) -> None:
    require_memory(key, 32 * math.prod(domain.shape), "Use fewer cells.")


def _plain_extent(key: str, domain: Geometry) -> list[tuple[float, float]]:
    if domain.bound_names or domain.grows:
        raise InputError(
            f"{key}.crop: the domain's bounds must then be plain numbers, in the file's coordinates."
        )
    return domain.extent({})


def read_data(key: str, value: Any, domain: Geometry) -> np.ndarray:
    """An array with one value per cell or patch."""
    if isinstance(value, Mapping) and "python" in value:
        raise InputError(f"{key}: this value was passed through Python ({value['python']}). Pass it again.")
    require_room(key, domain)
    if isinstance(value, Mapping | str):
        source = MapFile(value) if isinstance(value, str) else convert(key, value, MapFile)
        return domain.refined(
            read_map(
                key, source, domain.given_shape, domain.axes, domain.shape, lambda: _plain_extent(key, domain)
            )
        )
    try:
        array = np.array(value, dtype=float) if not np.iscomplexobj(value) else None
    except (TypeError, ValueError, OverflowError):
        array = None
    if array is None:
        raise InputError(f"{key}: expected a rectangular array of real numbers; found {value!r:.80}.")
    if array.shape not in (domain.shape, domain.given_shape):
        raise InputError(
            f"{key}: the array has shape {array.shape}, but the domain has shape {domain.given_shape}."
        )
    return domain.refined(array)


def fill_outside(key: str, array: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """Checks that values inside the mask are finite, and replaces those outside by one from inside.

    Cells outside take no part in a run; a typical value there keeps the arithmetic finite.
    """
    bad = ~np.isfinite(array) if mask is None else ~np.isfinite(array) & mask
    if bad.any():
        index = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
        place = f" in {bad.sum():,} of {bad.size:,} places, first at index {list(index)}" if index else ""
        raise InputError(f"{key}: the value is not finite ({array[index]}){place}.")
    return (
        array
        if mask is None
        else np.where(mask, array, array.flat[mask.argmax()] if mask.any() else array.dtype.type(0))
    )
