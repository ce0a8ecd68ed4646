"""Means of a run's frames, which are read a few at a time."""

import numpy as np

from rdsim._base.errors import InputError
from rdsim._output.results.series import Series, cell_edges

# The volume within a radius grows as this power of it.
_POWERS = {"cylindrical": 2, "spherical": 3}


def _volumes(series: Series) -> np.ndarray:
    """In proportion to those of the cells."""
    symmetry = series.dataset.attrs.get("case", {}).get("domain", {}).get("symmetry")
    if symmetry not in _POWERS or series.axes[:1] != ("x",):
        return np.ones(series.shape)
    shells = np.diff(cell_edges(series.centres("x")) ** _POWERS[symmetry])
    return np.broadcast_to(shells.reshape(-1, *[1] * (len(series.axes) - 1)), series.shape)


def over_space(series: Series) -> np.ndarray:
    """[time, quantity], over the cells that have a value."""
    volumes, means = _volumes(series).ravel(), []
    for block in series.blocks():
        cells = block.reshape(*block.shape[:2], -1)
        with np.errstate(invalid="ignore"):
            means.append(np.where(np.isnan(cells), 0, cells) @ volumes / (~np.isnan(cells) @ volumes))
    return np.concatenate(means)


def over_time(series: Series) -> np.ndarray:
    """[quantity, *cells], by the trapezoidal rule, since saved times need not be evenly spaced."""
    if series.ends:
        raise InputError(
            'mean: the cells of a growing domain move, so it has no mean over time. Use "space".'
        )
    gaps = np.diff(series.times)
    weights = np.append(gaps, 0) + np.append(0, gaps) if len(gaps) else np.ones(1)
    return np.asarray(
        sum(w * frame for w, frame in zip(weights / weights.sum(), series.frames(), strict=True))
    )
