"""Drives the compiled loop from one saved time to the next."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._case import Case
from rdsim._errors import ComputationError, warn
from rdsim._model import Parameters
from rdsim._operator import Operator, build_operator
from rdsim._run.diagnosis import Monitor, explain_failure
from rdsim._run.plan import Plan
from rdsim._stepper import METHODS, Control, Settings, Status, advance, start_control

# Evaluations times unknowns between returns to Python, which is where Ctrl-C is answered.
_WORK_PER_CALL = {"native": 3e8, "cpu": 3e7, "gpu": 1e10}
_STALLED = 1e9  # steps still needed, at the current length


def pack(control: Control, xp: Any = np) -> Any:
    """One vector, so that a call moves one small array to and from the device."""
    return xp.hstack(jax.tree.leaves(control))


def unpack(vector: Any) -> Control:
    leaves, structure = jax.tree.flatten(start_control(0.0, 1))
    at = next(index for index, leaf in enumerate(leaves) if np.ndim(leaf))
    after = at + len(vector) - len(leaves) + 1
    return structure.unflatten([*vector[:at], vector[at:after], *vector[after:]])


def advance_packed(
    operator: Operator, values: Parameters, settings: Settings, u: Array, message: Array
) -> tuple[Array, Array]:
    """`message` is the packed control, then the save interval's two ends and the budget."""
    system = operator.bind(values, u.dtype)
    u, control = advance(system, settings, u, unpack(message[:-3]), (message[-3], message[-2]), message[-1])
    return u, pack(control, jnp)


_advance = jax.jit(advance_packed, donate_argnames="u")


class Integration:
    """A simulation in progress. `state` is on the device, and is only valid until the next advance.

    `report` receives the warnings. `threads` limits the native kernel's threads.
    """

    def __init__(
        self,
        case: Case,
        plan: Plan,
        state: Any,
        device: Any,
        control: Control | None = None,
        threads: int | None = None,
        report: Callable[[str], None] = warn,
    ) -> None:
        self.case, self.plan, self.device = case, plan, device
        self.control = control or start_control(0.0, len(case.species))
        with jax.enable_x64():
            self.operator = build_operator(case, plan.densities, device, threads, plan.dense)
            self.state, self._operator, self._values = self.operator.place(device, state, case.values)
        self._settings = plan.settings(case)
        self._monitor = Monitor(case, plan, self.operator, report)
        work = _WORK_PER_CALL[
            "native" if self.operator.backend == "native" else "cpu" if device.platform == "cpu" else "gpu"
        ]
        self._budget = float(np.clip(work / self.operator.size, 1, 2e5))

    def advance_to(self, stop: float, on_progress: Callable[[float], None] = lambda t: None) -> None:
        """Raises `ComputationError` with the time, the species and a remedy if `stop` can't be reached."""
        start = float(self.control.t)
        while self.control.t < stop:
            before = self.control
            slow = 8 if self.plan.method in ("stiff", "imex") and self.operator.backend == "native" else 1
            message = np.append(pack(before), [start, stop, self._budget / slow])
            with jax.enable_x64():
                self.state, vector = _advance(
                    self._operator, self._values, self._settings, self.state, message
                )
            self.control = control = unpack(np.asarray(vector))
            on_progress(float(control.t))
            if control.status == Status.SWITCH:
                self._switch()
            elif control.status != Status.RUNNING or self._stalled(before):
                raise ComputationError(
                    explain_failure(self.case, self.plan, self.operator, self.state, control)
                )
        self._monitor.check(self.state, self.control)

    def _stalled(self, before: Control) -> bool:
        """Whether thousands of steps were so short that the end would never be reached."""
        steps, gained = self.control.accepted - before.accepted, self.control.t - before.t
        return (
            self.case.solver.dt is None
            and steps >= 5000
            and (self.case.times[-1] - self.control.t) * steps > _STALLED * gained
        )

    def _switch(self) -> None:
        """Patience grows with each switch, so that a close call does not go to and fro."""
        control = self.control
        self.plan = self.plan._replace(method=list(METHODS)[int(control.favoured)])
        self._settings = self.plan.settings(self.case)
        self.control = control._replace(status=0.0, streak=0.0, patience=3 * control.patience, last_error=0.0)

    @property
    def statistics(self) -> dict[str, Any]:
        control = self.control
        counts = {"steps": control.accepted, "rejected": control.rejected, "evaluations": control.evaluations}
        return {"method": self.plan.method, **{name: int(count) for name, count in counts.items()}}

    def checkpoint(self) -> dict[str, Any]:
        """With the state, all that is needed to go on bit for bit. Plain data."""
        control = dict(self.control._asdict(), scales=list(self.control.scales))
        return {
            "plan": self.plan._asdict(),
            "control": {
                name: [float(x).hex() for x in np.atleast_1d(value)] for name, value in control.items()
            },
        }


def restore(checkpoint: dict[str, Any]) -> tuple[Plan, Control]:
    plan = Plan(
        **{
            key: tuple(value) if isinstance(value, list) else value
            for key, value in checkpoint["plan"].items()
        }
    )
    return plan, unpack(
        np.array([float.fromhex(x) for name in Control._fields for x in checkpoint["control"][name]])
    )
