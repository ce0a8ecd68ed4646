"""Drives the compiled loop from one saved time to the next."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rdsim._base.devices import device_memory, devices
from rdsim._base.errors import ComputationError, warn
from rdsim._problem.case import Case
from rdsim._solve.initial import initial_state
from rdsim._solve.integrator.checkpoint import Checkpoint
from rdsim._solve.integrator.compiled import after_first_events, compiled_advance
from rdsim._solve.integrator.failure import explain_failure
from rdsim._solve.integrator.monitor import Monitor
from rdsim._solve.integrator.plan import Survey, check_solver, make_plan, memory_needed, survey
from rdsim._solve.operator import Operator
from rdsim._solve.stepper import METHODS, Control, Status, start_control
from rdsim._solve.stepper.state import pack, unpack

# This much work, in evaluations times unknowns, is done between returns to Python, where Ctrl-C is answered.
_WORK_NATIVE, _WORK_CPU, _WORK_GPU = 3e8, 3e7, 1e10
# However small the state, a call returns after this many evaluations.
_MOST_EVALUATIONS = 2e5
# A run has stalled if it would still need this many steps, at the pace of at least `_PACE_STEPS` of them.
_STALLED, _PACE_STEPS = 1e9, 1000
# A call costs as much as dozens of steps of a small state. It returns frames up to this size and number.
_CALL_VALUES, _CALL_FRAMES = 2**17, 32

State = np.ndarray | dict[range, np.ndarray]
"""An array [species, *cells]. A sharded run gives the parts that its process holds, by their rows."""


def _frames_per_call(operator: Operator) -> int:
    return 1 if operator.mesh is not None else int(np.clip(_CALL_VALUES // operator.size, 1, _CALL_FRAMES))


class AbstractIntegrator(ABC):
    """Sets up a simulation, and acts on what each compiled call reports. Subclasses make the calls.

    Args:
        case: What to simulate.
        state: The initial state, or that of the checkpoint.
        device: Where to compute.
        report: It is given the warnings.
        checkpoint: Where to go on from. Without one, the plan is made from the state.
        largest: The elementwise maximum over the processes of a run, if there are several.
    """

    state: Any
    operator: Operator

    def __init__(
        self,
        case: Case,
        state: State,
        device: jax.Device,
        report: Callable[[str], None] = warn,
        checkpoint: Checkpoint | None = None,
        largest: Callable[[Survey], Survey] = lambda found: found,
    ) -> None:
        self.case, self.device = case, device
        if checkpoint is None:
            parts = state if isinstance(state, dict) else {range(0): state}
            surveys = [survey(case, part, rows.start) for rows, part in parts.items()]
            found = largest(jax.tree.map(lambda *leaves: np.max(leaves, axis=0), *surveys))
            self.plan = make_plan(case, found, device, report)
            self.control = start_control(float(case.times[0]), len(case.species))
        else:
            self.plan, self.control = checkpoint
        self.state = state.get if isinstance(state, dict) else state
        # This is the latest end that the slowest stretch so far would not have ruled out.
        self._horizon = math.inf
        self._monitor = Monitor(case, self.plan.settings(case), report)
        self._build_operator()
        if checkpoint is None:
            self._apply_first_events()

    @abstractmethod
    def _build_operator(self) -> None:
        """Sets `operator` to the one that the plan asks for."""

    def _check(self, state: Any) -> None:
        self._monitor.check(state, self.operator, self.plan, self.control)

    def _apply_first_events(self) -> None:
        if not self.case.events:
            return
        with jax.enable_x64():
            self.state = after_first_events(
                self.operator, self.case.values, self.plan.settings(self.case), self.state
            )
            finite = bool(jnp.isfinite(self.state).all())
        if not finite:
            failed = self.control._replace(status=Status.BAD_EVENT)
            raise ComputationError(explain_failure(self.case, self.plan, self.operator, self.state, failed))

    @property
    def checkpoint(self) -> Checkpoint:
        return Checkpoint(self.plan, self.control)

    @property
    def statistics(self) -> dict[str, Any]:
        return self.checkpoint.statistics

    @property
    def _budget(self) -> np.floating:
        fused = (
            self.operator.backend == "native" and not self.plan.limited and METHODS[self.plan.method].fused
        )
        work = _WORK_NATIVE if fused else _WORK_CPU if self.device.platform == "cpu" else _WORK_GPU
        # A call spends one evaluation on the rate before its first step, so it needs two to make progress.
        return np.float64(min(max(work / self.operator.size, 2), _MOST_EVALUATIONS))

    @property
    def machine(self) -> dict[str, str]:
        device = self.device
        kind = "cpu" if device.platform == "cpu" else f"{device.platform}: {device.device_kind}"
        return {"device": kind, "backend": self.operator.backend}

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
            self.case.solver.dt is None
            and steps >= _PACE_STEPS
            and not recovering
            and control.status not in (Status.SWITCH, Status.NEEDS_LIMITER)
        ):
            self._horizon = min(self._horizon, control.t + _STALLED * gained / steps)
        self.control = control
        if control.status == Status.SWITCH:
            self._switch(self.plan.alternatives[int(control.favoured)])
            # Patience grows with each switch, so that a close call does not go to and fro.
            self.control = control._replace(
                status=0.0, streak=0.0, patience=3 * control.patience, last_error=0.0
            )
        elif control.status == Status.NEEDS_LIMITER:
            self.plan, self.control = self.plan._replace(limited=True), control._replace(status=0.0)
            self._build_operator()
        elif control.status != Status.RUNNING or self.case.times[-1] > self._horizon:
            self._monitor.check_precision(self.plan, control)
            raise ComputationError(explain_failure(self.case, self.plan, self.operator, self.state, control))


class Integrator(AbstractIntegrator):
    """A simulation in progress, which makes its own compiled calls."""

    @classmethod
    def start(
        cls, case: Case, state: np.ndarray | None = None, report: Callable[[str], None] = warn
    ) -> "Integrator":
        """On one device, from the case's initial state or from another."""
        device = devices(case.solver.device)[0]
        check_solver(case, device)
        return cls(case, initial_state(case) if state is None else state, device, report)

    def advance(self, t: float) -> np.ndarray:
        """Goes on to a later time, and gives a copy of the state there."""
        (state,) = map(np.array, self.frames([t]))
        return state

    def change(self, parameters: Mapping[str, float] | None = None, state: np.ndarray | None = None) -> None:
        """Goes on with other values of some parameters, or from another state, as after an event."""
        self.case = self._monitor.case = self.case.at(parameters or {})
        if state is not None:
            self.state = np.asarray(state, self.case.solver.dtype)
        self.control = self.control._replace(restart=1.0, restarted_at=self.control.t)
        self._build_operator()

    def _build_operator(self) -> None:
        with jax.enable_x64():
            operator = self.plan.operator(self.case, self.device)
            self.state, self.operator, self._values = operator.place(
                self.device, self.state, self.case.values
            )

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
        together, done = _frames_per_call(self.operator), 0
        times = np.concatenate([[self.control.t], stops, np.full(together, np.nan)])
        while done < len(stops):
            arguments = (
                self.plan.settings(self.case),
                self.state,
                pack(self.control),
                times[done : done + together + 1],
            )
            with jax.enable_x64():
                self.state, frames, controls, _ = compiled_advance(
                    self.operator, self._values, *arguments, self._budget
                )
            states = [self.state] if frames is None else np.asarray(frames)
            for state, vector in zip(states, np.asarray(controls), strict=True):
                if np.isnan(vector[0]):
                    break
                self._accept(unpack(vector))
                on_progress(float(self.control.t))
                if self.control.t >= stops[done]:
                    self._check(state)
                    done += 1
                    yield state
