"""Where in a simulation's frames each observation is read."""

from typing import Any, NamedTuple

import numpy as np

from rdsim._base.errors import InputError, warn
from rdsim._problem.case import Case
from rdsim._studies.fit.observations import Observations

# A position within this many cells of a centre or of a wall is on it.
_ON_CENTRE = 1e-6
# A position that gives the cells inside less weight than this lies outside the mask.
_LEAST_WEIGHT = 1e-3


class Sampling(NamedTuple):
    entries: np.ndarray  # [corner, observation]. They index the flattened frames.
    weight: np.ndarray  # [corner, observation]

    def __call__(self, frames: Any) -> Any:
        return (frames.ravel()[self.entries] * self.weight).sum(axis=0)


def _along(case: Case, axis: int, position: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cells and weights [corner, observation] for linear interpolation along one axis."""
    domain, count, name = case.domain, case.domain.shape[axis], case.domain.axes[axis]
    if not domain.dimension:
        for patch in position[~np.isin(position, np.arange(count))][:1]:
            raise InputError(f"data: patch {patch:g} does not exist; patches are numbered 0 to {count - 1}.")
        return position.astype(int)[None], np.ones((1, len(position)))
    low, high, _ = np.broadcast_arrays(*domain.extent({**case.parameters, "t": time})[axis], time)
    cell = (position - low) / (high - low) * count - 0.5
    for i in np.flatnonzero(np.abs(cell - (count - 1) / 2) > count / 2 + _ON_CENTRE)[:1]:
        raise InputError(
            f"data: {name} = {position[i]:g} lies outside the domain, [{low[i]:g}, {high[i]:g}]."
        )
    if count == 1 or np.abs(cell - cell.round()).max() < _ON_CENTRE:
        return np.clip(cell.round(), 0, count - 1).astype(int)[None], np.ones((1, len(cell)))
    below = np.floor(cell) if domain.periodic[axis] else np.clip(np.floor(cell), 0, count - 2)
    return np.array([below, below + 1], int) % count, np.array([below + 1 - cell, cell - below])


def sampling(case: Case, observed: Observations) -> tuple[np.ndarray, Sampling]:
    """The times to simulate, and how to read the observations off the frames at those times."""
    if case.fields("white_noise"):
        warn(
            "The case has white_noise(), so what is fitted is the one path of solver.seed. To fit the mean, remove it."
        )
    times = np.unique(np.append(observed.time, case.times[0]))
    count, shape = len(observed.time), case.domain.shape
    cells, weight = np.zeros((1, count), int), np.ones((1, count))
    for axis, size in enumerate(shape):
        indices, weights = _along(case, axis, observed.position[:, axis], observed.time)
        cells = (cells[:, None] * size + indices).reshape(-1, count)
        weight = (weight[:, None] * weights).reshape(-1, count)
    if case.mask is not None:
        weight = weight * case.mask.ravel()[cells]
        for place in observed.position[weight.sum(axis=0) < _LEAST_WEIGHT][:1]:
            raise InputError(f"data: the position {place.tolist()} lies outside the mask.")
        weight /= weight.sum(axis=0)
    field = np.searchsorted(times, observed.time) * len(case.species) + observed.species
    return times, Sampling(field * int(np.prod(shape)) + cells, weight)
