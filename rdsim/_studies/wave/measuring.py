"""Where the leading front of a run is, and how fast it moves."""

import os
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rdsim._base.errors import ComputationError, InputError
from rdsim._store import open_result

if TYPE_CHECKING:
    import xarray as xr

# A front is clear of the walls while it is this share of the domain away from them.
_CLEAR = 0.1
# A species that varies by less than this share of its size does not take part.
_FLAT = 1e-6


class Track(NamedTuple):
    """A run as seen with the resting state on the right. `sign` is −1 if that took a mirror."""

    times: np.ndarray
    x: np.ndarray
    frames: np.ndarray  # [time, cell, species]
    sign: int

    @classmethod
    def of(cls, result: "xr.Dataset", sign: int) -> "Track":
        frames = np.stack([result[name].values for name in result.attrs["species"]], axis=-1).astype(float)
        return cls(result["time"].values, sign * result["x"].values[::sign], frames[:, ::sign], sign)

    @property
    def units(self) -> np.ndarray:
        extent, size = np.ptp(self.frames, axis=(0, 1)), np.abs(self.frames).max(axis=(0, 1))
        return np.where(extent > _FLAT * size, extent, np.inf)

    @property
    def departures(self) -> np.ndarray:
        """[time, cell]: the distance from the state that was at the right end."""
        return np.abs((self.frames - self.frames[0, -1]) / self.units).max(axis=-1)  # type: ignore[no-any-return]

    @property
    def positions(self) -> np.ndarray:
        """The last place at which the departure is half its greatest. NaN once that is near a wall."""
        found, margin = np.full(len(self.times), np.nan), _CLEAR * np.ptp(self.x)
        for index, departure in enumerate(self.departures):
            level = departure.max() / 2
            last = np.flatnonzero(departure >= level)[-1]
            if self.x[last] > self.x[-1] - margin or (
                index and self.x[last] < min(self.x[0] + margin, found[0] - margin / 10)
            ):
                break
            found[index] = np.interp(-level, -departure[last : last + 2], self.x[last : last + 2])
        return found

    @property
    def speed(self) -> float:
        """Towards +x of the run itself, over the later half of the frames that are clear of the walls."""
        count = int(np.isfinite(positions := self.positions).sum())
        later = slice((count - 1) // 2, count)
        return (
            self.sign * float(np.polyfit(self.times[later], positions[later], 1)[0]) if count > 1 else np.nan
        )


def resting_side(result: "xr.Dataset") -> int:
    """1 if the front faces +x. It faces −x if the right end changes first, or if only the left end is empty."""
    track = Track.of(result, 1)
    ends = np.abs((track.frames[:, [0, -1]] - track.frames[:1, [0, -1]]) / track.units).max(axis=-1) > _CLEAR
    left, right = (np.append(end, True).argmax() for end in ends.T)
    return -1 if (right <= 1 < left and right < len(ends)) or np.isnan(track.positions[0]) else 1


def front_speed(result: "str | os.PathLike | xr.Dataset") -> float:
    """Measures the speed of the rightmost front in a run on a line.

    Args:
        result: A dataset, or the path of a store.

    Returns:
        The speed towards +x, over the later half of the frames in which the front is clear of the walls.

    Example:
        >>> round(rdsim.front_speed(rdsim.run("fisher-kpp")), 1)
        2.0
    """
    dataset = open_result(result)
    names = dataset.attrs.get("species", ())
    if (
        dataset.attrs.get("kind", "run") != "run"
        or not names
        or dataset[names[0]].dims != ("time", "x")
        or "x_position" in dataset.coords
    ):
        raise InputError("result: expected a run on a line that does not grow.")
    track = Track.of(dataset, resting_side(dataset))
    if not np.isfinite(track.frames).all() or np.isnan(track.speed):
        raise ComputationError(
            "no two frames show a front that is clear of the walls. Use a longer domain, or more frames."
        )
    return track.speed
