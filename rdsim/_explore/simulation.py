"""A simulation with no end, which can be changed as it runs and taken back after a failure."""

import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rdsim._base.errors import ComputationError, warn
from rdsim._problem.case import Case
from rdsim._solve.integrator.checkpoint import Checkpoint
from rdsim._solve.integrator.integrator import Integrator
from rdsim._solve.integrator.plan import Plan, make_plan
from rdsim._solve.integrator.survey import Survey
from rdsim._solve.operator.build import thread_count

PICTURES_A_SECOND = 30
# A stride is shortened if it takes longer than a picture lasts, unless it is only this many evaluations.
_FEW_EVALUATIONS = 16
# A run begins with this share of the stride that is asked for, since its cost is not yet known.
_FIRST_SHARE = 1 / 8
# A snapshot is taken after so many strides. One younger than that at a failure is already on its way to fail.
_SNAPSHOT_STRIDES = 15
# So many snapshots are kept, and so many frames for a film, with one for so many strides. Each has these bytes at most.
_SNAPSHOTS, _FILM_FRAMES, _FILM_STRIDES, _KEPT_BYTES = 8, 300, 2, 2**27


class _Lasting(Integrator):
    """It compiles for its own grid at once. A program shared with other grids would be replaced in mid-run."""

    @property
    def threads(self) -> int:  # type: ignore[override]
        """One core is left to the browser. A thread that had to share it would hold up the others at every stage."""
        return max(thread_count() - 1, 1)

    def _first_plan(self, found: Survey) -> Plan:
        return make_plan(self.case, found, self.device)


class _Snapshot(NamedTuple):
    stride: int
    case: Case
    state: np.ndarray
    checkpoint: Checkpoint
    extras: dict[str, np.ndarray]


class _Interrupted(Exception):
    pass


def can_start_anew(case: Case) -> bool:
    """Whether the state and the time say everything. Delays also need their history, and events their schedule."""
    return not (case.events or case.fields("delay"))


def time_from(case: Case, t: float) -> dict[str, float]:
    """The [time] of a run that starts at t, and is as long and has as many frames as the case's own."""
    return {"start": t, "end": t + float(np.ptp(case.times)), "frames": len(case.times)}


class Simulation:
    """`definition` is what a restart begins with. With `t` and `state`, the run takes over from another instead.

    Attributes:
        state: The last good state, on the host.
        recent: The latest times and states, for a film.
    """

    def __init__(self, definition: Case, t: float | None = None, state: np.ndarray | None = None) -> None:
        self.definition = case = definition
        if t is not None:
            case = case.changed({"time": time_from(case, t)})
        self.integrator: Integrator = _Lasting.start(case, state)
        self._read()
        self._first_sizes = self.integrator.plan.sizes
        room = max(_KEPT_BYTES // self.state.nbytes, 2)
        self.recent = deque([(self.t, self.state)], min(room, _FILM_FRAMES))
        self._snapshots: deque[_Snapshot] = deque(maxlen=min(room, _SNAPSHOTS))
        self._strides, self._share = 0, _FIRST_SHARE
        self._take_snapshot()

    @property
    def case(self) -> Case:
        return self.integrator.case

    def _read(self) -> None:
        self.t, self.state = float(self.integrator.control.t), np.array(self.integrator.state)

    def _take_snapshot(self) -> None:
        integrator = self.integrator
        self._snapshots.append(
            _Snapshot(self._strides, self.case, self.state, integrator.checkpoint, integrator.extras())
        )

    def size(self, index: int) -> float:
        """A species' size, to paint with. It is that of a while ago, so that strokes do not feed on themselves."""
        earlier = np.abs(self._snapshots[0].state).reshape(len(self.state), -1).max(axis=1)
        return float(max(earlier[index], self._first_sizes[index]) or earlier.max() or 1)

    def change(self, parameters: Mapping[str, float], state: np.ndarray | None) -> None:
        self.integrator.change(parameters, state)
        self.definition = self.definition.at(parameters)
        self._read()

    def advance(self, stride: float, is_needed: Callable[[], bool]) -> None:
        """Goes on by `stride`, or by as much of it as fits into one picture. It stops early if it `is_needed`."""
        integrator, began = self.integrator, time.perf_counter()
        before, stop = integrator.control.evaluations, self.t + stride * self._share
        if stop == self.t:
            raise ComputationError(
                f"the time cannot move on from {self.t:.17g} by so little. Raise the speed."
            )

        def look_up(t: float) -> None:
            if self.t < t < stop and is_needed():
                raise _Interrupted

        with suppress(_Interrupted):
            next(integrator.frames([stop], look_up))
        self._read()
        load = (time.perf_counter() - began) * PICTURES_A_SECOND
        factor = np.clip(0.8 / load, 0.25, 2)
        is_least = integrator.control.evaluations - before <= _FEW_EVALUATIONS
        self._share = float(min(self._share * (max(factor, 1.25) if is_least else factor), 1))
        self._strides += 1
        if self._strides % _FILM_STRIDES == 0:
            self.recent.append((self.t, self.state))
        if self._strides % _SNAPSHOT_STRIDES == 0:
            self._take_snapshot()

    def restore(self) -> None:
        """Goes back to a snapshot from well before now, with its parameters. Doing so again goes further back."""
        while len(self._snapshots) > 1 and self._snapshots[-1].stride > self._strides - _SNAPSHOT_STRIDES:
            self._snapshots.pop()
        self._strides, case, state, checkpoint, extras = self._snapshots[-1]
        self.integrator = _Lasting(case, state, self.integrator.device, warn, checkpoint, extras=extras)
        self.definition, self._share = self.definition.at(case.parameters), _FIRST_SHARE
        self._read()
        while self.recent and self.recent[-1][0] >= self.t:
            self.recent.pop()
        self.recent.append((self.t, self.state))
