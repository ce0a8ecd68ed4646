"""`ensemble`: what the seeds of a sweep have in common."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from rdsim._base.checks import number
from rdsim._base.errors import InputError, warn
from rdsim._base.names import free_name
from rdsim._store import open_result

if TYPE_CHECKING:
    import xarray as xr

# Without a threshold, a species is extinct once it is below this fraction of the largest value that it has had.
_EXTINCT = 1e-9
# Members are read together up to this many values.
_BLOCK = 2**23
_MEANINGS = {
    "mean": "mean over the seeds",
    "std": "standard deviation over the seeds",
    "extinct": "fraction of the seeds in which the species is extinct everywhere",
}


def _statistics(frames: "xr.Variable", cells: int, threshold: float | None) -> dict[str, np.ndarray]:
    """Of frames [seed, …, time, *cells], in one pass that leaves out NaN."""
    count, mean, squares = np.zeros((3, *frames.shape[1:]))
    gone, present = np.zeros((2, *frames.shape[1 : frames.ndim - cells]))
    together = max(_BLOCK // mean.size, 1)
    for first in range(0, len(frames), together):
        block = frames[first : first + together].values.astype(float)
        sizes = np.fmax.reduce(np.abs(block).reshape(len(block), *gone.shape, -1), axis=-1)
        level = _EXTINCT * np.fmax.accumulate(sizes, axis=-1) if threshold is None else threshold
        gone, present = gone + (sizes <= level).sum(axis=0), present + np.isfinite(sizes).sum(axis=0)
        added = np.isfinite(block).sum(axis=0)
        own = np.nansum(block, axis=0) / np.maximum(added, 1)
        share, count = added / np.maximum(count + added, 1), count + added
        squares += np.nansum((block - own[None]) ** 2, axis=0) + (own - mean) ** 2 * share * (count - added)
        mean += (own - mean) * share
    with np.errstate(all="ignore"):
        return {
            "mean": np.where(count > 0, mean, np.nan),
            "std": np.sqrt(np.where(count > 1, squares / (count - 1), np.nan)),
            "extinct": gone / present,
        }


def ensemble(result: "str | os.PathLike | xr.Dataset", *, threshold: float | None = None) -> "xr.Dataset":
    """Means, spreads and probabilities of extinction, over the seeds of a sweep.

    Args:
        result: A sweep with `seeds`, or the path of its store.
        threshold: A species is extinct while it is at most this in every cell. By default, that is a billionth of the
            largest value that it has had.

    Returns:
        An `xarray.Dataset` with `u_mean`, `u_std` and `u_extinct` for each species `u`, over the other swept
        parameters and time. The first two also range over the cells. `rdsim.plot` draws it.

    Example:
        >>> case = rdsim.Case(equations={"u": "-u + white_noise()"}, initial={"u": 0}, time={"end": 5, "frames": 2})
        >>> spread = rdsim.ensemble(rdsim.sweep(case, {}, seeds=50)).u_std
        >>> bool(0.5 < spread[-1] < 0.9)
        True
    """
    import xarray as xr

    dataset = open_result(result)
    if (seed := dataset.attrs.get("seed_axis")) not in dataset.dims:
        raise InputError("result: expected a sweep over seeds. Make one with `seeds=100`.")
    threshold = None if threshold is None else number("threshold", threshold)
    status = dataset[dataset.attrs["variables"]["status"]].values
    if lacking := int(np.isin(status, ["failed", "pending"]).sum()):
        warn(
            f"{lacking:,} of {status.size:,} members failed or are pending. They count only while they have frames."
        )
    coordinates = {name: own for name, own in dataset.coords.items() if seed not in own.dims}
    variables: dict[str, Any] = {}
    names = dict(dataset.attrs["variables"])
    for species in dataset.attrs["species"]:
        frames = dataset[species].variable.transpose(seed, ...)
        for role, values in _statistics(
            frames, frames.ndim - frames.dims.index("time") - 1, threshold
        ).items():
            name = names[f"{species}_{role}"] = free_name(
                f"{species}_{role}", {*map(str, coordinates), *variables}
            )
            variables[name] = frames.dims[1 : values.ndim + 1], values, {"long_name": _MEANINGS[role]}
    swept = [name for name in dataset.attrs["swept"] if name != seed]
    attributes = {
        **dataset.attrs,
        "kind": "ensemble",
        "swept": swept,
        "variables": names,
        "seeds": dataset.sizes[seed],
    }
    return xr.Dataset(variables, coordinates, attributes)
