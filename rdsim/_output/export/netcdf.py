"""NetCDF-4, written piece by piece. `Dataset.to_netcdf` would load each variable whole."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rdsim._base.errors import ComputationError
from rdsim._output.export.blocks import blocks

if TYPE_CHECKING:
    import xarray as xr


def _attributes(given: Mapping[Any, Any]) -> dict[str, Any]:
    """NetCDF has no nested attributes: all but text, numbers and lists of numbers become JSON text."""

    def number(value: object) -> bool:
        return isinstance(value, int | float | np.number) and not isinstance(value, bool)

    def flat(value: object) -> Any:
        numbers = isinstance(value, list | tuple | np.ndarray) and len(value) and all(map(number, value))
        if isinstance(value, str) or number(value) or numbers:
            return value
        return json.dumps(value, ensure_ascii=False, default=lambda array: array.tolist())

    return {str(key): flat(value) for key, value in given.items()}


def _copy(file: Any, name: str, variable: "xr.Variable", labels: list[str]) -> None:
    kind, attributes = variable.dtype.kind, _attributes(variable.attrs)
    dtype = str if kind in "UOTS" else np.int8 if kind == "b" else np.dtype(variable.dtype.name)
    target = file.createVariable(name, dtype, variable.dims, fill_value=False)
    # xarray reads the attribute `dtype` as "these bytes are booleans".
    target.setncatts({**attributes, **({"dtype": "bool"} if kind == "b" else {})})
    if labels:
        target.coordinates = " ".join(labels)
    for block in blocks(variable) if variable.size else ():
        values = variable.isel(block).values.astype(object if dtype is str else dtype, copy=False)
        where = tuple(block.get(str(dim), slice(None)) for dim in variable.dims)
        target[where or ...] = values if where else values.item()


def write(dataset: "xr.Dataset", path: Path) -> None:
    import netCDF4

    # Only where needed: it takes a dimension of length 2 that is called r for real and imaginary parts.
    has_complex = any(variable.dtype.kind == "c" for variable in dataset.variables.values())
    try:
        with netCDF4.Dataset(path, "w", auto_complex=has_complex) as file:
            file.setncatts(_attributes(dataset.attrs))
            for dim, size in dataset.sizes.items():
                file.createDimension(str(dim), size)
            for name, variable in dataset.variables.items():
                labels = [str(label) for label in dataset[name].coords if label not in dataset.dims]
                _copy(file, str(name), variable, labels if name in dataset.data_vars else [])
    except RuntimeError as error:
        raise ComputationError(
            f"cannot write '{path.name}': {error}. Check that the disk has room."
        ) from None
