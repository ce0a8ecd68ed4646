"""One block, from its members' values to what is stored of them."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsim._base.devices import device_name
from rdsim._solve.integrator.monitor import would_warn
from rdsim._solve.integrator.plan import Plan
from rdsim._solve.stepper import Status, start_control
from rdsim._solve.stepper.state import after_switch, pack, unpack
from rdsim._studies.sweep.blocks.start import Start
from rdsim._studies.sweep.blocks.stepping import Rows, Stepping
from rdsim._studies.sweep.history import Recall
from rdsim._studies.sweep.lane import Lane
from rdsim._studies.sweep.layout import summaries, summarise
from rdsim._studies.sweep.member import Record
from rdsim._studies.sweep.outcome import judge_members
from rdsim._studies.sweep.steady import SteadyWatch
from rdsim._studies.sweep.study import Study
from rdsim._studies.sweep.trace import probe_cells, start_trace

# A member that needs more calls than this for one interval may have stalled, which a run of its own finds out.
_MOST_CALLS = 8


class Block(NamedTuple):
    """What is stored of the members from `first` on. Arrays have the member as their first axis."""

    first: int
    frames: np.ndarray  # [member, species, frame, *cells]
    summaries: dict[str, np.ndarray]
    messages: np.ndarray
    machines: set[tuple[str, str]]


class _Stopped(Exception):
    """The sweep has been interrupted."""


class _Computation:
    def __init__(
        self, study: Study, first: int, device: jax.Device, batch: int | None, stopped: Callable[[], bool]
    ) -> None:
        self._study, self._device, self._stopped, case = study, device, stopped, study.case
        count, species = math.prod(side.stop - side.start for side in study.region(first)), len(case.species)
        self._start = start = Start(study, np.arange(first, first + count), device)
        fresh = (
            pack(start_control(study.times[0], species)),
            start_trace(species, len(probe_cells(case.domain.shape, None))),
        )
        control, trace = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), fresh)
        varied = np.reshape([start.varied[name] for name in sorted(start.varied)], (-1, count)).T
        rows = Rows(start.u, control, trace, start.resolution, varied)
        self._table = rows.flat()
        self._rows = Rows.of(self._table, rows.shapes)
        self._control = unpack(self._rows.control)
        self._stepping: Callable[[Plan], Stepping] = cache(
            lambda plan: Stepping(study, plan, rows, device, batch)
        )
        self._plans, self._plan_of = [plan for plan, _ in start.plans], np.zeros(count, int)
        for number, (_, places) in enumerate(start.plans):
            self._plan_of[places] = number
        self._resting = np.zeros(count, bool)
        frames = np.empty((count, species, len(study.times), *case.domain.shape), case.solver.dtype)
        pending = {role: np.full(count, kind.pending, kind.dtype) for role, kind in summaries(study).items()}
        self.block = Block(
            first, frames, pending, np.char.strip(start.messages.astype(str)).astype(object), set()
        )

    def _by_plan(self, chosen: np.ndarray) -> list[tuple[Stepping, np.ndarray | slice]]:
        """The chosen members that are still in the block, in groups that share a program."""
        chosen = chosen & ~self._start.alone & ~self._resting
        groups = ((plan, chosen & (self._plan_of == number)) for number, plan in enumerate(self._plans))
        return [
            (self._stepping(plan), slice(None) if own.all() else own.nonzero()[0])
            for plan, own in groups
            if own.any()
        ]

    def _switch(self, place: np.ndarray) -> None:
        """Gives these members the methods that they favour."""
        control = self._control
        for number, favoured in np.unique(
            [self._plan_of[place], control.favoured[place, 0].astype(int)], axis=1
        ).T:
            plan = self._plans[number]._replace(method=self._plans[number].alternatives[favoured])
            self._plans += [plan] * (plan not in self._plans)
            own = (
                (self._plan_of[place] == number)
                & (control.favoured[place, 0] == favoured)
                & (control.status[place, 0] > 0)
            )
            self._plan_of[place[own]], control.status[place[own]] = self._plans.index(plan), Status.RUNNING
        for entry, value in zip(control[:-2], after_switch(unpack(self._rows.control[place])), strict=False):
            entry[place] = value

    def _reach(self, start: float, stop: float) -> None:
        control, alone = self._control, self._start.alone
        for _ in range(_MOST_CALLS):
            if self._stopped():
                raise _Stopped
            for stepping, places in self._by_plan(control.t[:, 0] < stop):
                self._table[places] = stepping.advance(self._table[places], start, stop)
                self.block.machines.add((device_name(self._device), stepping.backend))
            if len(switching := np.flatnonzero(control.status == Status.SWITCH)):
                self._switch(switching)
            alone |= control.status[:, 0] != Status.RUNNING
            if not (behind := (control.t[:, 0] < stop) & ~alone & ~self._resting).any():
                return
        alone |= behind

    def _step(self) -> None:
        study, frames, everyone = self._study, self.block.frames, np.ones(len(self._table), bool)
        watch = None if study.steady is None else SteadyWatch(study)
        for stepping, places in self._by_plan(everyone & bool(study.case.events)):
            self._table[places] = stepping.first_events(self._table[places])
        frames[:, :, 0] = self._rows.u
        self._start.alone |= ~np.isfinite(frames[:, :, 0]).reshape(len(frames), -1).all(axis=1)
        for index in range(1, len(study.times)):
            self._reach(*study.times[index - 1 : index + 1])
            frames[:, :, index] = self._rows.u
            for stepping, places in self._by_plan(everyone):
                control, sizes = unpack(self._rows.control[places]), self._start.sizes[places]
                self._start.alone[places] |= would_warn(
                    study.case, stepping.plan, stepping.settings, sizes, control
                )
            if watch:
                self._resting |= watch.at_rest(frames, index)

    def _judge(self, places: np.ndarray) -> None:
        study, control, domain = self._study, self._control, self._study.case.domain
        frames, resting = self.block.frames[places], self._resting[places]
        flat = frames.reshape(*frames.shape[:2], -1)
        lowest, highest = flat.min(axis=2).astype(float), flat.max(axis=2).astype(float)
        peaks, trace = np.maximum(highest, -lowest), jax.tree.map(lambda leaf: leaf[places], self._rows.trace)
        # The spacing may be swept, so wavelengths are found in cells.
        grid = ([1.0], domain.periodic) if domain.dimension else None
        verdict = judge_members(
            frames[:, :, -1], peaks, trace, ~resting, study.negligible(peaks), grid, study.judged
        )
        spacing = domain.spacing(
            study.case.parameters | {name: own[places] for name, own in self._start.varied.items()}
        )
        least = np.fmin(control.magnitudes.least[places], lowest)
        entries = {
            **verdict._replace(wavelength=verdict.wavelength * math.prod(spacing))._asdict(),
            **{f"least_{name}": own for name, own in zip(study.case.species, least.T, strict=True)},
            "reached": control.t[places, 0],
            "saved": len(study.times),
            "steps": control.accepted[places, 0],
            "status": np.where(resting, "steady", "complete"),
        }
        for role, values in self.block.summaries.items():
            values[places] = entries[role]

    def _insert(self, record: Record) -> None:
        block, place = self.block, record.member - self.block.first
        block.frames[place], block.messages[place] = np.nan, record.message
        if record.frames is not None:
            block.frames[place, :, : record.frames.shape[1]] = record.frames
        for role, value in summarise(self._study, record).items():
            block.summaries[role][place] = value
        block.machines.update([record.machine] if record.machine else [])

    def run(self) -> Block:
        with np.errstate(all="ignore"):  # Members that have left the block may hold anything.
            self._step()
        if not (alone := self._start.alone).all():
            self._judge(np.flatnonzero(~alone))
        queue = iter((self.block.first + np.flatnonzero(alone)).tolist())
        Lane(self._study, self._device, 1, 1).work(lambda: next(queue, None), self._insert, self._stopped)
        if self._stopped():
            raise _Stopped
        return self.block


class BlockLane:
    """Takes blocks through one device, as a `Lane` takes members."""

    def __init__(self, study: Study, device: jax.Device, batch: int | None) -> None:
        self._study, self._device, self._batch = study, device, batch

    def work(
        self,
        take: Callable[[], int | None],
        deliver: Callable[[Block], Any],
        stopped: Callable[[], bool],
        recall: Recall,
    ) -> None:
        """A block always starts from the beginning, so nothing is recalled."""
        with jax.enable_x64(), jax.default_device(self._device), suppress(_Stopped):
            for first in iter(take, None):
                deliver(_Computation(self._study, first, self._device, self._batch, stopped).run())
