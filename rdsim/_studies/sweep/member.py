"""One member, from its parameter values to its record."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from rdsim._base.errors import ComputationError, InputError, collect_warnings, warn
from rdsim._problem.case import Case
from rdsim._problem.model import AbstractModel
from rdsim._solve.equilibria import reference_equilibrium
from rdsim._solve.initial import equilibrium_names, initial_state, typical_parameters
from rdsim._solve.integrator.checkpoint import Checkpoint
from rdsim._solve.integrator.integrator import AbstractIntegrator
from rdsim._solve.integrator.plan import objections, with_noise
from rdsim._solve.integrator.survey import survey
from rdsim._solve.stepper import start_control
from rdsim._solve.stepper.state import pack, unpack
from rdsim._studies.run.frames import fill_state
from rdsim._studies.sweep.compiled import Reply, Request
from rdsim._studies.sweep.history import History, Mark, encode_marks, extremes_of
from rdsim._studies.sweep.outcome import Verdict, judge
from rdsim._studies.sweep.steady import SteadyWatch
from rdsim._studies.sweep.study import Study
from rdsim._studies.sweep.trace import observe, probe_cells, share_done, start_trace

# One compiled call returns at most this many bytes of frames.
_CALL_BYTES = 2**21


class Record(NamedTuple):
    """What is stored of a member."""

    member: int
    status: str  # It is complete, steady or failed.
    frames: np.ndarray | None = None  # [species, saved frame, *cells]
    verdict: Verdict = Verdict("", np.nan, np.nan, 0, np.nan)
    reached: float = np.nan
    steps: int = 0
    message: str = ""
    machine: tuple[str, str] | None = None  # This names the device and the back end.
    marks: bytes = b""  # They are as `encode_marks` gives them.
    least: np.ndarray | None = None  # [species]


@functools.lru_cache(maxsize=1024)
def _equilibrium(model: AbstractModel, values: tuple, names: tuple[str, ...]) -> tuple[np.ndarray, list[str]]:
    warnings: list[str] = []
    with collect_warnings(warnings):
        return reference_equilibrium(model, {**dict.fromkeys(names, 1.0), **dict(values)}), warnings


@functools.lru_cache(maxsize=16)
def _kinetic_names(model: AbstractModel, names: tuple[str, ...]) -> frozenset[str]:
    return frozenset().union(*(used or () for used in model.dependencies(names).reaction))


def kinetic_names(case: Case) -> frozenset[str]:
    return _kinetic_names(case.model, tuple(case.values))


def member_equilibrium(case: Case) -> np.ndarray:
    """Members that differ only in transport or in the seed share the search for their equilibrium."""
    typical, kinetic = typical_parameters(case), kinetic_names(case)
    values = tuple((name, value) for name, value in typical.items() if name in kinetic)
    state, warnings = _equilibrium(case.model, values, tuple(typical))
    for message in warnings:
        warn(message)
    return state


def starting_state(case: Case) -> np.ndarray:
    return initial_state(case, equilibrium=member_equilibrium(case) if equilibrium_names(case) else None)


def intervals_per_request(study: Study) -> int:
    """Few when members may stop early, since the frames after a stop are wasted."""
    fitting = _CALL_BYTES // (study.frame_bytes * len(study.case.species))
    return max(min(len(study.times) - 1, fitting, 128 if study.steady is None else 8), 1)


class Member(AbstractIntegrator):
    """An integration whose compiled calls are made by its owner, so that several can share one."""

    def __init__(
        self,
        study: Study,
        number: int,
        device: jax.Device,
        threads: int,
        batched: bool,
        history: History | None,
    ) -> None:
        self._study, self._number = study, number
        self._warnings: list[str] = []
        self._threads, self._batched = threads, batched
        with collect_warnings(self._warnings):
            case = study.member_case(number)
            state, checkpoint = starting_state(case), None
            if history is not None:
                self._warnings += objections(case, survey(case, state))
                if case.fields("white_noise"):
                    self._warnings += with_noise(history.marks[0].checkpoint.plan, case, state)[1]
                state = fill_state(history.frames[:, 0], case.mask)
                checkpoint = Checkpoint(
                    history.marks[0].checkpoint.plan, start_control(case.times[0], len(state))
                )
            super().__init__(case, state, device, self._warnings.append, checkpoint)
        self._probes = probe_cells(case.domain.shape, case.mask)
        self._trace = start_trace(len(state), len(self._probes))
        self._together = intervals_per_request(study)
        self._times = np.append(study.times, np.full(self._together, np.nan))
        self._frames = np.empty((len(state), len(study.times), *state.shape[1:]), state.dtype)
        self._marks: list[Mark] = []
        self._saved, self._watch = 0, self._new_watch()
        self._save()

    def _build_operator(self) -> None:
        """Unlike a run's, all arrays stay on the host: placing each would take longer than a small member."""
        with collect_warnings(None):  # A slower back end concerns the whole sweep, and not this member.
            operator = self.plan.operator(self.case, self.device, self._threads)
        # The fused kernels would take a batch one member at a time.
        self.operator = (
            operator.differentiable() if self._batched and operator.backend != "cuda" else operator
        )

    def _new_watch(self) -> SteadyWatch | None:
        return None if self._study.steady is None else SteadyWatch(self._study)

    def _save(self) -> Record | None:
        """Takes the state as the next frame. Gives the record, if the member ends with it."""
        index, count = self._saved, len(self._study.times)
        self._check(self.state)
        self._frames[:, index], self._saved = self.state, index + 1
        self._marks.append(Mark(self.checkpoint, self._horizon))
        if self._saved == count:
            return self._record("complete")
        if index and self._watch and self._watch.at_rest(self._frames, index):
            self._frames[:, self._saved :], self._saved = self.state[:, None], count
            return self._record("steady")
        return None

    def _last_reusable(self, history: History) -> int:
        """The stored frame at which the member comes to rest, or else the last before the trace begins."""
        times, watch = self._study.times, self._new_watch()
        count = sum(mark.horizon >= self.case.times[-1] for mark in history.marks)
        for index in range(1, count):
            if watch and watch.at_rest(history.frames, index):
                return index
        return int((share_done(times[:count], times[0], times[-1]) <= 0.5).sum()) - 1

    def replay(self, history: History) -> Record | None:
        """Passes through stored frames as if it had just computed them, warnings included."""
        for index in range(1, self._last_reusable(history) + 1):
            before = self.plan
            (self.plan, self.control), self._horizon = history.marks[index]
            if self.plan != before:
                self._build_operator()
            self.state = fill_state(history.frames[:, index], self.case.mask)
            if record := self._save():
                return record
        # A frame exactly halfway is the first thing that the trace sees.
        probed = self.state.reshape(len(self.state), -1)[:, self._probes].astype(float)
        self._trace = observe(self._trace, share_done(self.control.t, *self._study.times[[0, -1]]), probed)
        return None

    def request(self) -> Request:
        return Request(
            self.operator,
            self.case.values,
            self.settings,
            self.state,
            pack(self.control),
            self._trace,
            self._probes,
            self._times[self._saved - 1 : self._saved + self._together],
            self._study.times[-1],
            self._budget,
            self.past,
        )

    def absorb(self, reply: Reply) -> Record | None:
        """The record, once the member has ended."""
        self._trace, self.past = reply.trace, reply.past
        for state, vector in zip(reply.frames, reply.controls, strict=True):
            if np.isnan(vector[0]):
                break
            self.state = state
            try:
                self._accept(unpack(vector))
            except ComputationError as error:
                return self._record("failed", str(error))
            if self.control.t >= self._times[self._saved] and (record := self._save()):
                return record
        return None

    def _record(self, status: str, failure: str = "") -> Record:
        case, frames = self.case, self._frames[:, : self._saved]
        if case.mask is not None:
            frames[:, :, ~case.mask] = np.nan
        extremes = extremes_of(frames)
        record = Record(
            self._number,
            status,
            frames,
            reached=float(self.control.t),
            steps=int(self.control.accepted),
            message=" ".join([failure, *self._warnings]).strip(),
            machine=(self.machine["device"], self.machine["backend"]),
            marks=encode_marks(self._marks),
            least=np.fmin(self.control.magnitudes.least, extremes.least),
        )
        if failure:
            return record
        grid = case.domain
        verdict = judge(
            frames[:, -1],
            extremes.peak,
            None if status == "steady" else self._trace,
            self._study.negligible(extremes.peak),
            (grid.spacing({**case.parameters, "t": self.control.t}), grid.periodic)
            if grid.dimension
            else None,
            self._study.judged,
        )
        return record._replace(verdict=verdict)


def start_member(
    study: Study, number: int, device: jax.Device, threads: int, batched: bool, history: History | None
) -> Member | Record:
    """Values for which the case makes no sense, such as an empty mask, fail that member alone."""
    try:
        member = Member(study, number, device, threads, batched, history)
    except (InputError, ComputationError) as error:
        if history is not None:  # It has started before, so its values are not at fault.
            raise
        return Record(number, "failed", message=str(error))
    return (history and member.replay(history)) or member
