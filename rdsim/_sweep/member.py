"""One member, from its parameter values to its record."""

import functools
from typing import Any, NamedTuple

import numpy as np

from rdsim._case import Case, initial_state
from rdsim._case.initial import equilibrium_names, typical_parameters
from rdsim._domain import Grid
from rdsim._equilibria import reference_equilibrium
from rdsim._errors import ComputationError, InputError, collect_warnings, warn
from rdsim._model import AbstractModel
from rdsim._operator import build_operator
from rdsim._run import make_plan, survey
from rdsim._run.compiled import pack, unpack
from rdsim._run.integration import Supervisor
from rdsim._sweep.compiled import Reply, Request
from rdsim._sweep.outcome import Verdict, judge
from rdsim._sweep.study import Study
from rdsim._sweep.trace import probe_cells, start_trace

_CALL_BYTES = 2**21  # of frames
_QUIET_INTERVALS = 3  # in a row, for a steady state


class Record(NamedTuple):
    """What is stored of a member."""

    member: int
    status: str  # complete, steady or failed
    frames: np.ndarray | None = None  # [species, saved frame, *cells]
    verdict: Verdict = Verdict("", np.nan, np.nan, 0, np.nan)
    reached: float = np.nan
    steps: int = 0
    message: str = ""
    machine: tuple[str, str] | None = None  # the device and the back end


@functools.lru_cache(maxsize=1024)
def _equilibrium(model: AbstractModel, values: tuple, names: tuple[str, ...]) -> tuple[np.ndarray, list[str]]:
    doubts: list[str] = []
    with collect_warnings(doubts):
        return reference_equilibrium(model, {**dict.fromkeys(names, 1.0), **dict(values)}), doubts


@functools.lru_cache(maxsize=16)
def _kinetic_names(model: AbstractModel, names: tuple[str, ...]) -> frozenset[str]:
    return frozenset().union(*(used or () for used in model.dependencies(names).reaction))


def starting_state(case: Case) -> np.ndarray:
    """Members that differ only in transport or in the seed share the search for their equilibrium."""
    if not equilibrium_names(case):
        return initial_state(case)
    typical, kinetic = typical_parameters(case), _kinetic_names(case.model, tuple(case.values))
    values = tuple((name, value) for name, value in typical.items() if name in kinetic)
    state, doubts = _equilibrium(case.model, values, tuple(typical))
    for doubt in doubts:
        warn(doubt)
    return initial_state(case, equilibrium=state)


def frames_per_call(study: Study) -> int:
    """Few when members may stop early, since the frames after a stop are wasted."""
    intervals, fitting = (
        len(study.case.times) - 1,
        _CALL_BYTES // (study.frame_bytes * len(study.case.species)),
    )
    return max(min(intervals, fitting, 128 if study.steady is None else 8), 1)


class Member(Supervisor):
    """An integration whose compiled calls are made by its owner, so that several can share one."""

    def __init__(self, study: Study, number: int, device: Any, threads: int, batched: bool) -> None:
        self._study, self._number = study, number
        self._doubts: list[str] = []
        with collect_warnings(self._doubts):
            case = study.member_case(number)
            state = starting_state(case)
            plan = make_plan(case, survey(case, state), device, self._doubts.append)
        operator = build_operator(case, plan.densities, device, threads, plan.dense)
        # The fused kernels would take a batch one member at a time.
        super().__init__(
            case, plan, operator.differentiable() if batched else operator, device, self._doubts.append
        )
        # Unlike a run's, all arrays stay on the host: placing each would take longer than a small member.
        self.state = state
        self._probes = probe_cells(case.domain.shape, case.mask)
        self._trace = start_trace(len(state), len(self._probes))
        self._together = frames_per_call(study)
        self._times = np.append(case.times, np.full(self._together, np.nan))
        self._frames = np.empty((len(state), len(case.times), *state.shape[1:]), state.dtype)
        self._frames[:, 0], self._saved = state, 1
        self._changes: list[np.ndarray] = []
        self._monitor.check(state, self.plan, self.control)

    def request(self) -> Request:
        return Request(
            self.operator,
            self.case.values,
            self.plan.settings(self.case),
            self.state,
            pack(self.control),
            self._trace,
            self._probes,
            self._times[self._saved - 1 : self._saved + self._together],
            self.case.times[-1],
            self._budget,
        )

    def absorb(self, reply: Reply) -> Record | None:
        """The record, once the member has ended."""
        self.state, self._trace = reply.u, reply.trace
        for state, vector in zip(reply.frames, reply.controls, strict=True):
            if np.isnan(vector[0]):
                break
            try:
                self._accept(unpack(vector))
            except ComputationError as error:
                return self._record("failed", str(error))
            if self.control.t >= self._times[self._saved]:
                self._monitor.check(state, self.plan, self.control)
                self._frames[:, self._saved] = state
                self._saved += 1
                if self._saved == len(self.case.times):
                    return self._record("complete")
                if self._study.steady is not None and self._is_steady(self._study.steady):
                    self._frames[:, self._saved :] = state[:, None]
                    self._saved = len(self.case.times)
                    return self._record("steady")
        return None

    def _is_steady(self, tolerance: float) -> bool:
        """Whether the change is not growing, and would stay within the tolerance if it went on to the end."""
        pair = self._frames[:, self._saved - 2 : self._saved]
        pair = pair.reshape(len(pair), 2, -1) if self.case.mask is None else pair[:, :, self.case.mask]
        change, size = np.abs(pair[:, 1] - pair[:, 0]).max(axis=1), np.abs(pair[:, 1]).max(axis=1)
        # Relative to its own size, a rare species that is invading is far from steady.
        dying = (size <= np.array(self.plan.atol)) & (size < np.abs(pair[:, 0]).max(axis=1))
        small = dying | (change * (len(self.case.times) - self._saved) <= tolerance * size)
        noise = 16 * np.finfo(size.dtype).eps * size
        slowing = not self._changes or (change <= self._changes[-1] + noise).all()
        self._changes = [*self._changes, change] if small.all() and slowing else []
        return len(self._changes) >= _QUIET_INTERVALS

    def _record(self, status: str, failure: str = "") -> Record:
        case, frames = self.case, self._frames[:, : self._saved]
        if case.mask is not None:
            frames[:, :, ~case.mask] = np.nan
        record = Record(
            self._number,
            status,
            frames,
            reached=float(self.control.t),
            steps=int(self.control.accepted),
            message=" ".join([failure, *self._doubts]).strip(),
            machine=(self.machine["device"], self.machine["backend"]),
        )
        if failure:
            return record
        flat, grid = frames.reshape(len(frames), -1), case.domain
        verdict = judge(
            frames[:, -1],
            np.maximum(np.fmax.reduce(flat, axis=1), -np.fmin.reduce(flat, axis=1)),
            None if status == "steady" else self._trace,
            np.array(self.plan.atol),
            (grid.spacing(case.parameters), grid.periodic) if isinstance(grid, Grid) else None,
            self._study.judged,
        )
        return record._replace(verdict=verdict)


def start_member(study: Study, number: int, device: Any, threads: int, batched: bool) -> Member | Record:
    """Values for which the case makes no sense, such as an empty mask, fail that member alone."""
    try:
        return Member(study, number, device, threads, batched)
    except (InputError, ComputationError) as error:
        return Record(number, "failed", message=str(error))
