"""Walks through a result in pieces, so that memory does not grow with frames or members."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

# This many values are read at a time, so that a result of any size can be exported.
_BLOCK_VALUES = 2**17


def blocks(variable: "xr.Variable") -> Iterator[dict[str, slice]]:
    """Selections in storage order: one member at a time, and of it a few whole frames."""
    dims = list(map(str, variable.dims))
    if "time" not in dims:
        yield {}
        return
    axis = dims.index("time")
    together = max(_BLOCK_VALUES // max(math.prod(variable.shape[axis + 1 :]), 1), 1)
    for member in np.ndindex(variable.shape[:axis]):
        for start in range(0, variable.shape[axis], together):
            block = {dim: slice(index, index + 1) for dim, index in zip(dims, member, strict=False)}
            yield {**block, "time": slice(start, min(start + together, variable.shape[axis]))}
