"""Drives the compiled loop from one saved time to the next."""

import math
from collections.abc import Callable, Iterator, Sequence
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
from rdsim._solve.integrator.plan import Plan, check_solver, make_plan, memory_needed, survey
from rdsim._solve.operator import Operator
from rdsim._solve.stepper import Control, Status, start_control
from rdsim._solve.stepper.state import pack, unpack

# Evaluations times unknowns between returns to Python, which is where Ctrl-C is answered.
_WORK_NATIVE, _WORK_CPU, _WORK_GPU = 3e8, 3e7, 1e10
_STALLED = 1e9  # steps still needed, at the current length


def _frames_per_call(operator: Operator) -> int:
    """Small states return several frames at once: a call costs as much as dozens of their steps."""
    return 1 if operator.mesh is not None else int(np.clip(2**17 // operator.size, 1, 32))


class Supervisor:
    """The host's part in a simulation: acts on what each compiled call reports. `report` gets the warnings."""

    state: Any
    operator: Operator

    def __init__(self, case: Case, plan: Plan, device: Any, report: Callable[[str], None]) -> None:
        self.case, self.plan, self.device = case, plan, device
        self.control = start_control(float(case.times[0]), len(case.species))
        self._horizon = math.inf  # the latest end that the slowest stretch so far would not have ruled out
        self._monitor = Monitor(case, plan.settings(case), report)

    def _build_operator(self) -> None:
        """Sets `operator` to the one that the plan asks for."""
        raise NotImplementedError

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
            self.operator.backend == "native"
            and not self.plan.limited
            and self.plan.method in ("rkc", "rkc3", "euler")
        )
        work = _WORK_NATIVE if fused else _WORK_CPU if self.device.platform == "cpu" else _WORK_GPU
        # A call spends one evaluation on the rate before its first step, so it needs two to make progress.
        return np.float64(min(max(work / self.operator.size, 2), 2e5))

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
        recovering = control.step > 2 * self.control.step  # as it does through an initial layer
        if (
            self.case.solver.dt is None
            and steps >= 1000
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


class Integration(Supervisor):
    """A simulation in progress.

    `state` is an array, or for a sharded run a function from a range of rows to that part of it.
    """

    def __init__(
        self,
        case: Case,
        plan: Plan,
        state: Any,
        device: Any,
        control: Control | None = None,
        report: Callable[[str], None] = warn,
    ) -> None:
        super().__init__(case, plan, device, report)
        self.state = state
        self._build_operator()
        if control is None:
            self._apply_first_events()
        self.control = control or self.control

    @classmethod
    def start(
        cls, case: Case, state: np.ndarray | None = None, report: Callable[[str], None] = warn
    ) -> "Integration":
        """On one device, from the case's initial state or from another."""
        device = devices(case.solver.device)[0]
        check_solver(case, device)
        state = initial_state(case) if state is None else state
        return cls(case, make_plan(case, survey(case, state), device, report), state, device, report=report)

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
