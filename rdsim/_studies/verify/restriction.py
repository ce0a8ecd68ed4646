"""Fields of one grid, interpolated to the cell centres of another over the same domain."""

import numpy as np

from rdsim._problem.case import Case
from rdsim._problem.geometry import Geometry

# Interpolation must be more accurate than the discretisation. These many cells give it two orders more or better.
_WIDTHS = {"finite-volume": 4, "fourth-order": 8, "eighth-order": 12, "twelfth-order": 16}


def _lagrange(
    places: np.ndarray, width: int, count: int, periodic: bool, mirrored: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Cells and weights [neighbour, place]. `places` count in cells, from the first centre."""
    first = np.floor(places).astype(int) - (width - 1) // 2
    if not (periodic or mirrored):
        width = min(width, count)
        first = np.clip(first, 0, count - width)
    cells = first + np.arange(width)[:, None]
    weights = np.ones(cells.shape)
    for this, other in np.argwhere(~np.eye(width, dtype=bool)):
        weights[this] *= (places - cells[other]) / (this - other)
    if mirrored and not periodic:
        cells = np.minimum(cells % (2 * count), (-1 - cells) % (2 * count))
    return cells % count, weights


def _series(values: np.ndarray, places: np.ndarray, periodic: bool) -> np.ndarray:
    """The Fourier series along the last axis. Between walls it is that of the values and their mirror image."""
    whole = values if periodic else np.concatenate([values, values[..., ::-1]], axis=-1)
    waves = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(whole.shape[-1]), places))
    return np.asarray((np.fft.fft(whole, norm="forward") @ waves).real)


def _interpolate(
    state: np.ndarray, grid: Geometry, shape: tuple[int, ...], space: str, width: int
) -> np.ndarray:
    for axis, (count, wanted, periodic) in enumerate(zip(grid.shape, shape, grid.periodic, strict=True), 1):
        places, along = (np.arange(wanted) + 0.5) * count / wanted - 0.5, np.moveaxis(state, axis, -1)
        if space == "spectral":
            along = _series(along, places, periodic)
        else:
            cells, weights = _lagrange(places, width, count, periodic, space != "finite-volume")
            # A cell with no weight must not bring in the NaN that lies outside a mask.
            along = np.sum(
                [
                    np.where(weight != 0, along[..., cell] * weight, 0)
                    for cell, weight in zip(cells, weights, strict=True)
                ],
                axis=0,
            )
        state = np.moveaxis(along, -1, axis)
    return state


def restrict(state: np.ndarray, source: Case, target: Case) -> np.ndarray:
    """A state [species, *cells] of `source` at the cells of `target`. It is NaN where their masks disagree."""
    grid, shape, space = source.domain, target.domain.shape, source.solver.space
    state = np.asarray(state, float) if source.mask is None else np.where(source.mask, state, np.nan)
    if grid.shape == shape:
        return state
    restricted = _interpolate(state, grid, shape, space, _WIDTHS.get(space, 0))
    if (
        source.mask is not None and target.mask is not None
    ):  # Next to the edge, the mean of the nearest cells inside has to do.
        total, weight = (
            _interpolate(part, grid, shape, space, 2)
            for part in (np.nan_to_num(state), 1.0 * source.mask[None])
        )
        nearest = total / np.where(weight > 0, weight, np.nan)
        restricted = np.where(target.mask, np.where(np.isnan(restricted), nearest, restricted), np.nan)
    return restricted
