"""Drives the compiled loop from one saved time to the next."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rdsim._base.compiling import Program
from rdsim._base.devices import device_memory, device_name, devices, is_gpu
from rdsim._base.errors import ComputationError, topic_of, warn
from rdsim._problem.case import Case
from rdsim._solve.capabilities import is_basic
from rdsim._solve.initial import initial_state
from rdsim._solve.integrator.checkpoint import Checkpoint
from rdsim._solve.integrator.compiled import (
    after_first_events,
    compiled_advance,
    graph_advance,
    scalar_advance,
    serial_advance,
    stencil_advance,
)
from rdsim._solve.integrator.extras import (
    consistent,
    first_capacity,
    first_past,
    has_rim,
    longest_lag,
    needs_extras,
    past_after_change,
    roomier,
)
from rdsim._solve.integrator.failure import explain_failure
from rdsim._solve.integrator.graphs import SLOWER, graph_objection
from rdsim._solve.integrator.monitor import Monitor
from rdsim._solve.integrator.plan import (
    Plan,
    anticipate,
    check_solver,
    make_plan,
    may_resize,
    memory_needed,
    objections,
    with_noise,
)
from rdsim._solve.integrator.survey import Survey, survey
from rdsim._solve.operator import Operator
from rdsim._solve.operator.base import FRAME_VALUES
from rdsim._solve.operator.fluxes import carries
from rdsim._solve.stepper import METHODS, Control, Settings, Status, start_control
from rdsim._solve.stepper.past import Past, needed
from rdsim._solve.stepper.state import after_switch, pack, unpack

# This much work, in evaluations times unknowns, is done between returns to Python, where Ctrl-C is answered.
_WORK_NATIVE, _WORK_CPU, _WORK_GPU = 3e8, 3e7, 1e10
# However small the state, a call returns after this many evaluations.
_MOST_EVALUATIONS = 2e5
# A run has stalled if it would still need this many steps, at the pace of at least `_PACE_STEPS` of them.
_STALLED, _PACE_STEPS = 1e9, 1000
# A call costs as much as dozens of steps of a small state. So it returns up to this many frames.
_CALL_FRAMES = 32
# After this many seconds on a GPU, a run has taken about as long as a trial of CUDA graphs does.
_WORTH_GRAPHS = 60
# Up to this many values, XLA's loops over a state are quicker on one thread.
_SERIAL_VALUES = 10**5

_REPLANNING = (Status.SWITCH, Status.NEEDS_LIMITER, Status.OUTGROWN, Status.PAST_FULL)

State = np.ndarray | dict[range, np.ndarray]
"""An array [species, *cells]. A sharded run gives the parts that its process holds, by their rows."""


class AbstractIntegrator(ABC):
    """Sets up a simulation, and acts on what each compiled call reports. Subclasses make the calls.

    Args:
        case: What to simulate.
        state: The initial state, or that of the checkpoint.
        device: Where to compute.
        report: It is given the warnings.
        checkpoint: Where to go on from. Without one, the plan is made from the state.
        largest: The elementwise maximum over the processes of a run, if there are several.
        extras: With a checkpoint, the `extras` that went with it.
    """

    state: Any
    operator: Operator
    past: Past | None = None
    _settings: tuple[Plan, Case, Settings] | None = None

    def __init__(
        self,
        case: Case,
        state: State,
        device: jax.Device,
        report: Callable[[str], None] = warn,
        checkpoint: Checkpoint | None = None,
        largest: Callable[[Survey], Survey] = lambda found: found,
        extras: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.case, self.device = case, device
        if checkpoint is None:
            state = state if isinstance(state, dict) else consistent(case, state, case.times[0])
            parts = state if isinstance(state, dict) else {range(0): state}
            surveys = [survey(case, part, rows.start) for rows, part in parts.items()]
            found = largest(jax.tree.map(lambda *leaves: np.max(leaves, axis=0), *surveys))
            for message in objections(case, found):
                report(message)
            self.control = start_control(float(case.times[0]), len(case.species))
            self.plan = self._first_plan(found)
            if case.fields("white_noise"):
                whole = initial_state(case) if isinstance(state, dict) else state
                self.plan, warnings = with_noise(self.plan, case, whole)
                for message in warnings:
                    report(message)
        else:
            self.plan, self.control = checkpoint
            state = (extras or {}).get("state", state)
        step = self.plan.noise_step / (case.solver.substeps or 1) or case.solver.dt
        self._capacity = first_capacity(case, step, device) if case.fields("delay") else 0
        self.state = state.get if isinstance(state, dict) else state
        # This is the latest end that the slowest stretch so far would not have ruled out.
        self._horizon = math.inf
        self._monitor = Monitor(case, self.settings, report)
        self._build_operator()
        if checkpoint is None:
            self._apply_first_events()
            if self._capacity:
                self.past = first_past(case, state, self.state, self._capacity)  # type: ignore[arg-type]
        elif extras and self._capacity:
            self.past = roomier(
                case, Past(*(extras[name] for name in Past._fields)), self.control.t, self._capacity, device
            )

    @abstractmethod
    def _build_operator(self) -> None:
        """Sets `operator` to the one that the plan asks for."""

    def _first_plan(self, found: Survey) -> Plan:
        return make_plan(self.case, found, self.device)

    @property
    def settings(self) -> Settings:
        """They are made again only when the plan or the case has changed."""
        if self._settings is None or self._settings[:2] != (self.plan, self.case):
            self._settings = self.plan, self.case, self.plan.settings(self.case)
        return self._settings[2]

    def _check(self, state: Any) -> None:
        self._monitor.check(state, self.operator, self.plan, self.control)

    def _apply_first_events(self) -> None:
        if not self.case.events:
            return
        with jax.enable_x64():
            self.state = after_first_events(
                self.operator.differentiable(), self.case.values, self.settings, self.state
            )
            finite = bool(jnp.isfinite(self.state).all())
        if not finite:
            failed = self.control._replace(status=Status.BAD_EVENT)
            raise ComputationError(explain_failure(self.case, self.plan, self.operator, self.state, failed))

    @property
    def checkpoint(self) -> Checkpoint:
        return Checkpoint(self.plan, self.control)

    def extras(self) -> dict[str, np.ndarray]:
        """What a run needs to go on besides its last frame and its checkpoint. Mostly that is nothing."""
        hidden = {"state": np.array(self.state)} if has_rim(self.case) else {}
        return (
            hidden
            if self.past is None
            else hidden | needed(self.past, self.control.t, longest_lag(self.case))._asdict()
        )

    @property
    def statistics(self) -> dict[str, Any]:
        return self.checkpoint.statistics

    @property
    def _budget(self) -> np.floating:
        fused = (
            self.operator.backend == "native"
            and not self.plan.limited
            and METHODS[self.plan.method].fused
            and is_basic(self.case)
        )
        work = _WORK_NATIVE if fused else _WORK_CPU if self.device.platform == "cpu" else _WORK_GPU
        # A call spends one evaluation on the rate before its first step, so it needs two to make progress.
        return np.float64(
            min(max(work / len(self.case.species) / math.prod(self.case.domain.shape), 2), _MOST_EVALUATIONS)
        )

    @property
    def machine(self) -> dict[str, str]:
        return {"device": device_name(self.device), "backend": self.operator.backend}

    def _switch(self, method: str) -> None:
        needed, available = memory_needed(self.case, method, self.device), device_memory(self.device)
        if needed <= available:
            self.plan = self.plan._replace(method=method)
        else:
            self._monitor.say(
                f"no room for {method}",
                f'At t = {self.control.t:.6g}, "{method}" would be quicker, but it needs about {needed / 1e9:,.1f} GB '
                f'of memory and there is {available / 1e9:,.1f} GB. The run goes on with "{self.plan.method}".',
            )

    def _accept(self, control: Control) -> None:
        steps, gained = control.accepted - self.control.accepted, control.t - self.control.t
        recovering = control.step > 2 * self.control.step  # Steps grow so through an initial layer.
        if (
            self.settings.dt is None
            and steps >= _PACE_STEPS
            and not recovering
            and control.status not in _REPLANNING
        ):
            self._horizon = min(self._horizon, control.t + _STALLED * gained / steps)
        self.control = control
        if self.past is not None and control.status in _REPLANNING:
            least = self.past.capacity * (1 + (control.status == Status.PAST_FULL))
            self.past = roomier(self.case, self.past, control.t, int(least), self.device)
        if control.status in _REPLANNING:
            self.control = control._replace(status=0.0)
            if control.status == Status.SWITCH:
                self._switch(self.plan.alternatives[int(control.favoured)])
                self.control = after_switch(control)
            limited = self.plan.limited or control.status == Status.NEEDS_LIMITER
            self.plan = self.plan._replace(limited=limited).kept_up_with(self.case, control)
            self._build_operator()
        elif control.status != Status.RUNNING or self.case.times[-1] > self._horizon:
            self._monitor.check_precision(self.plan, control)
            raise ComputationError(explain_failure(self.case, self.plan, self.operator, self.state, control))


class Integrator(AbstractIntegrator):
    """A simulation in progress, which makes its own compiled calls."""

    threads: int | None = None  # By default, the native kernel takes as many as the process may use.

    @classmethod
    def start(
        cls, case: Case, state: np.ndarray | None = None, report: Callable[[str], None] = warn
    ) -> "Integrator":
        """On one device, from the case's initial state or from another."""
        device = devices(case.solver.device)[0]
        check_solver(case, device)
        anticipate(case, device)
        return cls(case, initial_state(case) if state is None else state, device, report)

    def advance(self, t: float) -> np.ndarray:
        """Goes on to a later time, and gives a copy of the state there."""
        (state,) = map(np.array, self.frames([t]))
        return state

    def change(self, parameters: Mapping[str, float] | None = None, state: np.ndarray | None = None) -> None:
        """Goes on with other values of some parameters, or from another state, as after an event.

        If it raises `InputError`, nothing has changed.
        """
        case, before, t = self.case.at(parameters or {}), np.array(self.state), float(self.control.t)
        after = consistent(case, np.asarray(before if state is None else state, case.solver.dtype), t)
        found = survey(case, after)
        # What is a density, and what happens near zero, may have changed. The method has been earned by the run.
        plan, fresh, messages = self.plan, make_plan(case, found, self.device), list(objections(case, found))
        if self.past is not None:
            self.past = past_after_change(case, self.past, t, before, after)
        self.case = self._monitor.case = case
        self.state, self._horizon = after, math.inf
        for message in messages:
            self._monitor.say(topic_of(message), message)
        self.plan = fresh._replace(
            method=plan.method,
            alternatives=plan.alternatives,
            limited=plan.limited or fresh.limited,
            resizable=plan.resizable,
            noise_step=plan.noise_step,
        ).kept_up_with(self.case, self.control)
        self._monitor.settings = self.settings
        self.control = self.control._replace(restart=1.0, restarted_at=self.control.t)
        self._build_operator()

    def _first_plan(self, found: Survey) -> Plan:
        """A short run on a small grid is over before a program of its own could be compiled."""
        plan = super()._first_plan(found)
        if not may_resize(self.case, self.device):
            return plan
        sizes = np.array(plan.sizes)
        magnitudes = self.control.magnitudes._replace(lowest=-found.negated_lowest, size=sizes, peak=sizes)
        plan = plan._replace(resizable=True, reviews=bool(self.case.events))
        return plan.kept_up_with(self.case, self.control._replace(magnitudes=magnitudes))

    def _build_operator(self) -> None:
        with jax.enable_x64():
            self.operator = self.plan.operator(self.case, self.device, self.threads)
            state, self._placed, self._values = self.operator.place(self.device, self.state, self.case.values)
        # A new program has not had its trial yet.
        self._graphs: bool | None = None
        self._seconds = 0.0
        self._has_room = self.operator.corner != (...,)
        self.state = np.asarray(self.state) if self._has_room else state

    def _program(self, times: np.ndarray) -> Program:
        """All of them trace the same function, and differ in how XLA compiles it."""
        case, settings, operator = self.case, self.settings, self.operator
        if is_gpu(self.device):
            if (
                self._graphs is None
                and self._seconds > _WORTH_GRAPHS
                and operator.mesh is None
                and is_basic(case)
            ):
                progress = np.asarray(self.state), pack(self.control), times
                objection = graph_objection(self.device, case, self.plan, operator, *progress)
                if objection not in ("", SLOWER):
                    self._monitor.say("graphs", f"The run goes on without CUDA graphs, which {objection}.")
                self._graphs = not objection
            return graph_advance if self._graphs else compiled_advance
        arrays = settings.reviews or settings.forcing or case.mask is not None
        if self._has_room and not (arrays or carries(case.model, tuple(case.values))):
            return scalar_advance
        if len(case.species) * math.prod(case.domain.shape) <= _SERIAL_VALUES:
            return serial_advance
        return compiled_advance if operator.backend == "native" else stencil_advance

    def _call(self, times: np.ndarray) -> tuple[Any, np.ndarray]:
        """The states and the controls of one compiled call, through as many of these times as fit.

        A state with spare room is kept on the host without it.
        """
        shape = (len(self.case.species), *self.case.domain.shape)
        count = (
            1
            if self.operator.mesh is not None or needs_extras(self.case)
            else min(max(FRAME_VALUES // math.prod(shape), 1), _CALL_FRAMES)
        )
        times = np.append(times[: count + 1], np.full((_CALL_FRAMES - count) * self._has_room, np.nan))
        settings, corner = self.settings, self.operator.corner
        program, start = self._program(times), time.perf_counter()
        with jax.enable_x64():
            state = self.operator.place(self.device, self.state, {})[0] if self._has_room else self.state
            state, frames, controls, _, self.past = program(
                self._placed,
                self._values,
                settings,
                state,
                pack(self.control),
                times,
                self._budget,
                self.past,
            )
        self.state = np.asarray(state)[corner] if self._has_room else state
        states = (
            [self.state]
            if frames is None
            else np.asarray(frames).ravel()[: count * math.prod(shape)].reshape(-1, *shape)
        )
        controls = np.asarray(controls)[:count]
        self._seconds += time.perf_counter() - start
        return states, controls

    def frames(
        self, stops: Sequence[float] | np.ndarray, on_progress: Callable[[float], None] = lambda t: None
    ) -> Iterator[Any]:
        """The state at each of these times, valid until the next is asked for. `checkpoint` goes with it.

        Raises `ComputationError`, with the time, the species and a remedy, if one can't be reached. After
        stopping early, do not go on: `state` may already be further.
        """
        if len(stops) and stops[0] == self.control.t:
            self._check(self.state)
            yield self.state
            stops = stops[1:]
        times, done = np.concatenate([[self.control.t], stops, np.full(_CALL_FRAMES, np.nan)]), 0
        while done < len(stops):
            for state, vector in zip(*self._call(times[done:]), strict=True):
                if np.isnan(vector[0]):
                    break
                self._accept(unpack(vector))
                on_progress(float(self.control.t))
                if self.control.t >= stops[done]:
                    self._check(state)
                    done += 1
                    yield state
