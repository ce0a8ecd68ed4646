"""What a run with constraints or delays needs at its start, and must keep beside its frames."""

import math

import jax
import numpy as np
from jax import Array

from rdsim._base.compiling import Program
from rdsim._base.devices import device_memory
from rdsim._base.errors import ComputationError, InputError
from rdsim._problem.case import Case
from rdsim._problem.expression import evaluate
from rdsim._problem.model import Parameters
from rdsim._solve.operator import Operator, build_operator
from rdsim._solve.stepper.past import Past, needed, start_past, with_breakpoint, with_capacity

# A ring starts with room for between these numbers of states, and within that range takes this many bytes.
_FEWEST_STATES, _USUAL_STATES, _RING_BYTES = 64, 1024, 2**24
# While it grows, the old and the new ring are held on the host and on the device.
_COPIES = 3
_SHORTER_HISTORY = "Use fewer cells, a shorter delay, or longer steps."


@Program
def _settled(operator: Operator, values: Parameters, u: Array, t: Array) -> Array:
    return operator.bind(values, u.dtype).settle(u, t)


def no_solution(case: Case, when: str) -> str:
    names = [name for name, constrained in zip(case.species, case.constrained, strict=True) if constrained]
    return (
        f"{', '.join(f'constraints.{name}' for name in names)}: no solution was found {when}. If there should be one, "
        f"give {names[0]} a nearer first guess in [initial]. If only derivatives of {names[0]} enter and no wall fixes "
        f"its value, the rest must average to zero, as in laplace({names[0]}) + n - mean(n)."
    )


def consistent(case: Case, state: np.ndarray, t: float) -> np.ndarray:
    """The state with its constraints solved."""
    if not any(case.constrained):
        return state
    with jax.enable_x64():
        solved = np.array(_settled(build_operator(case), case.values, state, np.float64(t)))
    if not np.isfinite(solved).all():
        raise InputError(no_solution(case, "for the initial state"))
    return solved


def has_rim(case: Case) -> bool:
    """Whether cells outside the mask evolve, which frames do not show."""
    return getattr(case.domain, "cut", None) is not None


def needs_extras(case: Case) -> bool:
    return has_rim(case) or bool(case.fields("delay"))


def delayed_species(case: Case) -> np.ndarray:
    delayed = {field.operand.value for field in case.fields("delay")}
    return np.flatnonzero([name in delayed for name in case.species])


def longest_lag(case: Case) -> float:
    return max(float(evaluate(field.lag, case.parameters)) for field in case.fields("delay"))


def _state_bytes(case: Case) -> int:
    return len(delayed_species(case)) * math.prod(case.domain.shape) * np.dtype(case.solver.dtype).itemsize


def first_capacity(case: Case, step: float | None, device: jax.Device) -> int:
    """The slots of a new ring. `step` is the longest that the run will take, if that is known."""
    wanted = float(np.clip(_RING_BYTES / _state_bytes(case), _FEWEST_STATES, _USUAL_STATES))
    if step is not None:
        needed_states = min(longest_lag(case), case.times[-1] - case.times[0]) / step + _FEWEST_STATES / 2
        wanted = max(needed_states, _FEWEST_STATES if case.solver.method != "auto" else wanted)
    capacity = 2 ** math.ceil(math.log2(wanted))
    if (size := capacity * _state_bytes(case)) * _COPIES > (available := device_memory(device)):
        raise InputError(
            f"{case.fields('delay')[0].key}: the history of the delay {longest_lag(case):g} holds {capacity:,} states, "
            f"which needs about {_COPIES * size / 1e9:,.1f} GB of memory, and there is {available / 1e9:,.1f} GB. "
            + _SHORTER_HISTORY
        )
    return int(capacity)


def first_past(case: Case, before: np.ndarray, after: np.ndarray, capacity: int) -> Past:
    """From the state before and after any events at the start."""
    own = delayed_species(case)
    return start_past(np.asarray(before)[own], np.asarray(after)[own], float(case.times[0]), capacity)


def past_after_change(case: Case, past: Past, t: float, before: np.ndarray, after: np.ndarray) -> Past:
    """The state has jumped at t, or else its rate has. `case` has the new parameters, and maybe a longer delay."""
    own = delayed_species(case)
    changed = with_breakpoint(past, t, before[own], after[own], float(np.array_equal(before, after)))
    if (oldest := changed.times[0]) > max(t - longest_lag(case), case.times[0]):
        raise InputError(
            f"{case.fields('delay')[0].key}: the history that was kept allows a delay of up to {t - oldest:.3g}; "
            f"found {longest_lag(case):g}. Raise it in smaller steps, or restart."
        )
    return changed


def roomier(case: Case, past: Past, t: float, least: int, device: jax.Device) -> Past:
    """The states that are still needed, in a ring with room for several times as many."""
    kept, size, available = needed(past, t, longest_lag(case)), _state_bytes(case), device_memory(device)
    for factor in (4, 2):  # Each new capacity is compiled for, so it grows by much if it can.
        capacity = max(least, 2 ** round(math.log2(factor * (kept.capacity + _FEWEST_STATES / 4))))
        if _COPIES * capacity * size <= available:
            return with_capacity(kept, capacity)
    raise ComputationError(
        f"at t = {t:.6g}, the history of the delay {longest_lag(case):g} has grown to {kept.capacity:,} states, and "
        f"more do not fit in {available / 1e9:,.1f} GB of memory. The frames so far are kept. {_SHORTER_HISTORY}"
    )
