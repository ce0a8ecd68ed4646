"""Runs a case until a front has formed, to learn which states it joins."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from rdsim._base.errors import ComputationError, InputError
from rdsim._problem.case import Case
from rdsim._solve.equilibria import search_equilibria
from rdsim._studies.run import run
from rdsim._studies.stability.conserved import equilibrium_near
from rdsim._studies.wave.line import Front, Line
from rdsim._studies.wave.measuring import Track, resting_side
from rdsim._studies.wave.profile import NoFront, Profile

if TYPE_CHECKING:
    import xarray as xr

# In units of each species' range: how near the end must be to an equilibrium, and the front to the state behind it.
_AT_REST, _FORMED = 0.05, 0.2
# A disturbance has died out below this. The run is lengthened fourfold, so many times, until it has or a front has
# formed.
_DIED, _LONGER_RUNS = 0.02, 3
# So many equilibria are tried as the state behind. A run has this many frames.
_CANDIDATES, _FRAMES = 3, 41


def _rear(line: Line, wake: np.ndarray, slopes: np.ndarray) -> np.ndarray | None:
    """The equilibrium near the flattest place behind the front, leaving out the third that recalls the start."""
    later = len(wake) // 3
    return equilibrium_near(line.setting, wake[later + slopes[later:].argmin()])


def _guesses(line: Line, track: Track, ahead: np.ndarray) -> Iterator[tuple[float, Profile]]:
    """The last frame that is clear of the walls, cut off where it rests nearest to each equilibrium. Lower
    ranks first.
    """
    index = max(int(np.isfinite(positions := track.positions).sum()) - 1, 0)
    if np.isnan(positions[index]):
        return
    frame, x, speed = track.frames[index], track.x - positions[index], np.nan_to_num(track.sign * track.speed)
    slopes = np.abs(np.gradient(frame / track.units, axis=0)).max(axis=1)
    found = search_equilibria(line.setting.model, line.setting.values, signed=bool(line.setting.signed.any()))
    rear = _rear(line, frame[x <= 0], slopes[x <= 0]) if len(found.continuum) else None
    for state in [*found.states, *([] if rear is None else [rear])]:
        # The slope tells a plateau from a state that the front only passes through.
        gaps = np.where(
            x < 0, np.abs((frame - state) / track.units).max(axis=1) + slopes / slopes.max(), np.inf
        )
        if (state[~line.present] == ahead[~line.present]).all() and np.isfinite(gaps).any():
            gap = max(gaps.min(), _FORMED / 4)
            near = np.flatnonzero(gaps <= gap)[-1]
            # Of several plateaus the first counts, and a pulse only if there is no other.
            rank = (
                gap
                - _DIED * x[near] / np.ptp(x)
                + (np.abs((state - ahead) / track.units).max() < _DIED) * _FORMED / 4
            )
            selects = rear is not None and state is rear and speed > 0 and line.is_neutral(rear)
            yield rank, Profile(x[near:], frame[near:], speed, state, ahead, selects_behind=selects)


def _oriented(case: Case, result: "xr.Dataset") -> tuple[Line, Track, np.ndarray]:
    """With the state that is invaded on the right: one at rest, and of two such the unstable one."""
    options, first = [], resting_side(result)
    for track in (Track.of(result, first), Track.of(result, -first)):
        line, end = Line(case, track.sign, (track.frames != 0).any(axis=(0, 1))), track.frames[0, -1]
        state = equilibrium_near(line.setting, end)
        if (
            state is not None
            and np.isfinite(track.units).any()
            and np.abs((state - end) / track.units).max() < _AT_REST
        ):
            options.append((line, track, state))
    if not options:
        raise InputError(
            "initial: a front needs a state at rest to move into. Start with a step or a bump, beside an equilibrium."
        )
    return min(options, key=lambda option: option[0].spreading(option[2]) is None)


def grown(case: Case) -> tuple[Line, Track, np.ndarray, list[Profile]]:
    """Runs the case until a front has formed."""
    start, span = float(case.times[0]), float(np.ptp(case.times))
    for attempt in range(_LONGER_RUNS + 1):
        time = {"start": start, "end": start + span * 4**attempt, "frames": _FRAMES}
        line, track, ahead = _oriented(case, run(case, overrides={"time": time}))
        # A step that retreats also vanishes in the end, but on the infinite line it has more behind it.
        rear = equilibrium_near(line.setting, track.frames[0, 0])
        is_step = (
            rear is not None
            and np.abs((rear - track.frames[0, 0]) / track.units).max() < _AT_REST < track.departures[0, 0]
        )
        if track.departures[-1].max() < _DIED and line.spreading(ahead) is None and not is_step:
            raise ComputationError(
                "the initial disturbance dies out, so no front grows from it. Start with a larger one."
            )
        guesses = sorted(_guesses(line, track, ahead), key=lambda pair: pair[0])
        if (guesses and guesses[0][0] < _FORMED / 2) or np.isnan(track.positions[-1]):
            break
    return line, track, ahead, [guess for _, guess in guesses[:_CANDIDATES]]


def first_front(
    line: Line, track: Track, ahead: np.ndarray, guesses: list[Profile], warnings: list[str]
) -> Front:
    linear = line.spreading(ahead)
    for guess in guesses:
        try:
            if linear is None or np.abs((guess.behind - ahead) / guess.units).max() > _DIED:
                return line.front(guess)
        except NoFront:
            continue
    if linear is None or not np.isfinite(linear.decay):
        raise ComputationError(
            "no front of constant shape was found. In the case's own run, the leading edge "
            f"moves at {track.speed:.4g}."
        )
    warnings.append(
        "No front of constant shape was found; its wake may not settle. The speed is the linear one, and the front "
        "is taken to be pulled: compare the measured speed."
    )
    return Front("pulled", linear.speed, linear, None)
