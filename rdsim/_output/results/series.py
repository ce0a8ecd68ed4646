"""One simulation's frames, read a few at a time so that memory does not grow with their number."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rdsim._base.errors import InputError
from rdsim._base.names import free_name
from rdsim._output.results.quantities import Quantities, choose_species
from rdsim._output.results.scales import Extent, Look, Scale
from rdsim._output.results.stored import chosen_values

if TYPE_CHECKING:
    import xarray as xr

# Small frames are read together, up to this size, since each read has a fixed cost.
_BLOCK_BYTES = 2**21
# Times that differ by this fraction are the same.
_SAME_TIME = 1e-9
# A growing domain is drawn with up to this many cells along an axis, so that its early frames keep their detail.
_MOST_RESAMPLED = 512


def swept_dims(dataset: "xr.Dataset") -> list[str]:
    """The parameters that a sweep still ranges over. With none left, it is one simulation."""
    return [name for name in dataset.attrs.get("swept", ()) if name in dataset.dims]


def position_name(dataset: "xr.Dataset", axis: str) -> str:
    """The coordinate that says where the cells are. If the domain moves, it is not the axis itself."""
    name = dataset.attrs.get("variables", {}).get(
        role := f"{axis}_position", free_name(role, dataset.attrs.get("species", ()))
    )
    return str(name) if name in dataset.variables else axis


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced indices, the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def cell_edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def nearest_frame(times: np.ndarray, time: float) -> int:
    slack = _SAME_TIME * abs(times[-1])
    if not times[0] - slack <= time <= times[-1] + slack:
        raise InputError(f"time: the result runs from {times[0]:g} to {times[-1]:g}; found {time:g}.")
    return int(np.abs(times - time).argmin())


class Series:
    """Frames are arrays [species, *cells], where a species may also be an expression.

    `axes` go by dimension: an ODE's species may be called x. A growing domain is resampled onto fixed axes that
    hold it at all times, unless it is wanted `as_stored`.
    """

    def __init__(
        self,
        dataset: "xr.Dataset",
        species: str | Sequence[str] | None = None,
        as_stored: bool = False,
        look: Look | None = None,
    ) -> None:
        kind = dataset.attrs.get("kind", "run")
        if kind not in ("run", "sweep"):
            raise InputError(f"result: a result of kind '{kind}' has no frames. Use `rdsim.plot`.")
        if swept := swept_dims(dataset):
            raise InputError(
                f"result: this is a sweep over {', '.join(swept)}. Choose a member, as in "
                f'`select={{"{swept[0]}": {dataset[swept[0]].values[0]:g}}}`.'
            )
        first = choose_species(dataset)[0]
        if "time" not in dataset.coords:
            raise InputError("result: the dataset has no time coordinate.")
        self.dataset = dataset
        self.axes = tuple(str(dim) for dim in dataset[first].dims if dim != "time")
        self._quantities, self.look = Quantities(dataset, species, self.axes), look or Look()
        self.species = self._quantities.names
        self.look.check(self.species)
        self._variables = [dataset[name].variable for name in self._quantities.species]
        if "time" not in dataset.dims:
            self._variables = [variable.set_dims(("time", *variable.dims)) for variable in self._variables]
        if not (set(self.axes) <= {"x", "y", "z"} or self.axes == ("patch",)):
            raise InputError(f"result: expected dimensions time and x, y, z or patch; found {self.axes}.")
        self.shape = tuple(dataset.sizes[axis] for axis in self.axes)
        self.times = np.atleast_1d(dataset["time"].values)
        if (saved := self.about_member("saved")) is not None:
            self.times = self.times[: int(saved)]
        if not (len(self.times) and all(self.shape)):
            raise InputError(f"result: it holds no frames. {self.about_member('message') or ''}".strip())
        self.ends = {axis: ends for axis in self.axes if (ends := self._moving_ends(axis)) is not None}
        self._resampled = bool(self.ends) and not as_stored
        if self._resampled:
            growth = (np.ptp(ends) / np.diff(ends).min() for ends in self.ends.values())
            self.shape = tuple(
                max(count, min(int(count * factor), _MOST_RESAMPLED))
                for count, factor in zip(self.shape, growth, strict=True)
            )

    def _moving_ends(self, axis: str) -> np.ndarray | None:
        """Those of a growing domain, [time, lower or upper]."""
        name = position_name(self.dataset, axis)
        if name == axis or "time" not in self.dataset[name].dims:
            return None
        return np.array([cell_edges(row)[[0, -1]] for row in self.dataset[name].values[: len(self.times)]])

    def about_member(self, role: str) -> np.ndarray | None:
        """What a sweep recorded of this member."""
        name = self.dataset.attrs.get("variables", {}).get(role)
        return self.dataset[name].values if name in self.dataset.variables else None

    @property
    def title(self) -> str:
        """The case's name, and whatever a reader must know before trusting the picture."""
        parts = [f"{self.dataset.attrs.get('case', {}).get('name', ''):.60}"]
        parts += [f"{name} = {value:.6g}" for name, value in chosen_values(self.dataset).items()]
        status = self.about_member("status") or self.dataset.attrs.get("status")
        if str(status) in ("failed", "incomplete"):
            parts.append(f"{status} run, saved up to t = {self.times[-1]:.6g}")
        return ", ".join(filter(None, parts))

    def centres(self, axis: str) -> np.ndarray:
        """Where a sweep changes the domain, each member has positions of its own."""
        if self._resampled:
            return np.linspace(
                self.ends[axis].min(), self.ends[axis].max(), 2 * self.shape[self.axes.index(axis)] + 1
            )[1::2]
        return np.atleast_2d(self.dataset[position_name(self.dataset, axis)].values)[0]

    def extent(self, axis: str) -> tuple[float, float]:
        centres, bounds = self.centres(axis), self.dataset.attrs.get("bounds")
        if len(centres) == 1 and bounds and axis in "xyz":
            low, high = bounds["xyz".index(axis)]
            return low, high
        edges = cell_edges(centres)
        return float(edges[0]), float(edges[-1])

    def _read(self, indices: np.ndarray) -> np.ndarray:
        first, last = int(indices[0]), int(indices[-1])
        chosen = slice(first, last + 1) if last - first + 1 == len(indices) else indices
        parts = [variable.isel(time=chosen).transpose("time", ...).values for variable in self._variables]
        frames = np.stack(parts, axis=1)
        if not self._quantities.are_species:
            frames = self._quantities.of(frames, self._places(indices))
        return np.stack(list(map(self._on_fixed_axes, frames, indices))) if self._resampled else frames

    def _places(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        """`t` and the coordinates of the stored cells, shaped to broadcast over [frame, *cells]."""
        places = {"t": self.times[indices].reshape(-1, *[1] * len(self.axes))}
        for axis in self.axes:
            along = np.atleast_2d(self.dataset[position_name(self.dataset, axis)].values).astype(float)
            along = along[indices] if axis in self.ends else along
            places[axis] = along.reshape(len(along), *(-1 if other == axis else 1 for other in self.axes))
        return places

    def _on_fixed_axes(self, frame: np.ndarray, index: int) -> np.ndarray:
        for axis, name in enumerate(self.axes, 1):
            (low, high), count = self.ends[name][index], frame.shape[axis]
            cells = np.floor((self.centres(name) - low) / (high - low) * count).astype(int)
            inside = ((cells >= 0) & (cells < count)).reshape(-1, *[1] * (frame.ndim - axis - 1))
            frame = np.where(inside, frame.take(cells, axis, mode="clip"), np.nan)
        return frame

    def blocks(self, indices: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """Arrays [frame, species, *cells] for increasing `indices`; by default, for all frames."""
        indices = np.arange(len(self.times)) if indices is None else indices
        together = max(_BLOCK_BYTES // (8 * len(self.species) * math.prod(self.shape)), 1)
        for start in range(0, len(indices), together):
            yield self._read(indices[start : start + together])

    def frames(self, indices: np.ndarray | None = None) -> Iterator[np.ndarray]:
        for block in self.blocks(indices):
            yield from block

    def frame(self, index: int) -> np.ndarray:
        return self._read(np.array([index]))[0]

    @cached_property
    def scales(self) -> list[Scale]:
        """Each species' scale over the whole run."""
        parts = [[Extent.of(block[:, i]) for i in range(len(self.species))] for block in self.blocks()]
        extents = map(Extent.joined, zip(*parts, strict=True))
        return list(map(self.look.scale_of, self.species, extents))

    def history(self, most_times: int, most_cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For one axis: a sample of the times, of the positions, and the values [species, time, cell] there."""
        when, where = spread(len(self.times), most_times), spread(self.shape[0], most_cells)
        values = np.concatenate([block[:, :, where] for block in self.blocks(when)])
        return self.times[when], self.centres(self.axes[0])[where], values.swapaxes(0, 1)

    def index_at(self, time: float | None) -> int:
        """The saved frame nearest to `time`; by default, the last."""
        return len(self.times) - 1 if time is None else nearest_frame(self.times, time)
