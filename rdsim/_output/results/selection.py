"""Picks members of a sweep by their parameter values."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from rdsim._base.errors import InputError, nearest
from rdsim._output.results.series import swept_dims
from rdsim._problem.expression import normalise

if TYPE_CHECKING:
    import xarray as xr
# A value matches if it agrees to the digits that are printed, or is zero but for rounding.
_PRINTED, _ROUNDING = 1e-5, 1e-15


def select_members(dataset: "xr.Dataset", select: Mapping[str, float] | None) -> "xr.Dataset":
    """A value need only match to the six digits that figures and summaries print."""
    for given, value in (select or {}).items():
        name = normalise(given)
        swept = list(map(str, dataset.dims)) if dataset.attrs.get("kind") == "map" else swept_dims(dataset)
        if name not in swept:
            raise InputError(f"select: '{name}' is not a swept parameter. {nearest(name, swept)}")
        values = dataset[name].values
        if isinstance(value, bool) or not isinstance(value, int | float | np.number):
            raise InputError(f"select {name}: expected a number; found {value!r:.40}.")
        index = int(np.abs(values - value).argmin())
        if not abs(values[index] - value) <= (
            0 if values.dtype.kind == "i" else _PRINTED * abs(value) + _ROUNDING * np.ptp(values)
        ):
            raise InputError(f"select {name}: no member has {value:g}; the nearest is {values[index]:.6g}.")
        dataset = dataset.isel({name: index})
    return dataset
