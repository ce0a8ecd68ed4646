"""The frames of a simulation as a differentiable function of its parameters and initial state.

The forward pass notes each accepted step, and keeps a state every √max_steps steps. Forward mode repeats
the noted steps with tangents. Reverse mode recomputes one stretch between kept states at a time.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from rdsim._base.errors import warn
from rdsim._solve.adjoint.delays import Recall
from rdsim._solve.adjoint.jumps import Jumps
from rdsim._solve.adjoint.linear import linear_map
from rdsim._solve.adjoint.pullback import repeat_step, step_puller
from rdsim._solve.operator import Operator, System
from rdsim._solve.stepper import Control, Settings, Status, advance, start_control
from rdsim._solve.stepper.base import Step
from rdsim._solve.stepper.loop import MONOTONE_PECLET, Passage, apply_first_events
from rdsim._solve.stepper.past import Past, columns, start_past
from rdsim._solve.stepper.state import LoopState
from rdsim._solve.stepper.tolerance import is_spoiled

_SPARE_SLOTS = 16

Start = tuple[Array, Array]
"""The state before and after any events at the start."""


class Problem(NamedTuple):
    """All that is not differentiated."""

    operator: Operator
    values: dict[str, Any]
    settings: Settings
    times: Array
    budget: Any  # After this many steps, the remaining frames are NaN.

    def bind(self, parameters: dict[str, Any], dtype: DTypeLike, smooth: bool = True) -> System:
        operator = self.operator.differentiable() if smooth else self.operator
        return operator.bind({**self.values, **parameters}, dtype)


class _Tape(NamedTuple):
    steps: Array  # [max_steps, (t, length, radius, and the other entries of a `Passage`)]
    ends: Array  # Each step ends in this frame, or has one past the last.
    kept: Array  # [stretch, species, *cells]
    taken: Array
    complete: Array
    past: Past | None = None  # With delays, it has every state.

    @property
    def stretch(self) -> int:
        return len(self.kept)

    def step(self, index: Array) -> Step:
        return Step(*self.steps[index, :3])

    def passage(self, index: Array) -> Passage:
        return Passage(self.step(index), *self.steps[index, 3:])


class _Record(NamedTuple):
    """What the forward pass collects."""

    frame: Array  # This is the next frame to be reached.
    accepted: Array
    frames: Array
    tape: _Tape | None
    peclet: Array  # This is the largest cell Péclet number so far.


def _blank_tape(max_steps: int, u: Array, times: Array) -> _Tape:
    stretch = math.isqrt(max_steps - 1) + 1
    steps, ends = (
        jnp.zeros((stretch**2, 2 + len(Passage._fields)), times.dtype),
        jnp.zeros(stretch**2, jnp.int32),
    )
    kept = jnp.zeros((stretch, *u.shape), u.dtype).at[0].set(u)
    return _Tape(steps, ends, kept, jnp.int32(0), jnp.bool_(False))


def _slots(steps: int) -> int:
    """A ring of this capacity never wraps around, since a breakpoint's two states come at most every other step."""
    return 1 << (3 * (math.isqrt(steps - 1) + 1) ** 2 // 2 + _SPARE_SLOTS).bit_length()


def _first_past(system: System, start: Start, t: Array, capacity: int) -> Past | None:
    if not system.lags:
        return None
    own: np.ndarray = np.array(columns(system))  # type: ignore[arg-type]
    return jax.tree.map(jnp.asarray, start_past(start[0][own], start[1][own], t, capacity, jnp))  # type: ignore[no-any-return]


def _record_step(times: Array, record: _Record, now: LoopState, passage: Passage) -> _Record:
    control, tape, accepted = now.control, record.tape, now.control.accepted.astype(jnp.int32)
    reached = (control.t >= times[record.frame]) & (control.status == Status.RUNNING)
    end = jnp.where(reached, record.frame, len(times))
    if tape is not None:  # A rejected step's entry is overwritten by the next try.
        entry = jnp.array([*passage.step[:3], *passage[1:]], times.dtype)
        slot = jnp.where(accepted % tape.stretch == 0, accepted // tape.stretch, tape.stretch)
        tape = tape._replace(
            steps=tape.steps.at[record.accepted].set(entry, mode="drop"),
            ends=tape.ends.at[record.accepted].set(end, mode="drop"),
            kept=tape.kept.at[slot].set(now.u, mode="drop"),
        )
    frames = record.frames.at[end].set(now.u, mode="drop")
    peclet = jnp.maximum(record.peclet, control.magnitudes.peclet.max())
    return _Record(record.frame + reached, accepted, frames, tape, peclet)


def _forward(
    problem: Problem, parameters: dict[str, Any], start: Start, max_steps: int | None, capacity: int
) -> tuple[Array, Any]:
    u = start[1]
    system, times = problem.bind(parameters, u.dtype, smooth=False), problem.times
    settings = replace(problem.settings, watch_drift=False)

    def allowed(control: Control) -> Array:
        return control.accepted + control.rejected < problem.budget

    frames = jnp.full((len(times), *u.shape), jnp.nan, u.dtype).at[0].set(u)
    tape = None if max_steps is None else _blank_tape(max_steps, u, times)
    record = _Record(jnp.int32(1), jnp.int32(0), frames, tape, 0 * times[0])
    control, watch = start_control(times[0], len(u)), partial(_record_step, times)
    past = _first_past(system, start, times[0], capacity if max_steps is None else _slots(max_steps))
    _, control, record, past = advance(
        system, settings, u, control, times, allowed, record, watch, False, past
    )
    frame, count, frames, tape, peclet = record
    rippled = problem.settings.watch_drift & (peclet > MONOTONE_PECLET)
    spoiled = is_spoiled(settings, control.magnitudes).any()
    jax.debug.callback(_report_warnings, rippled, spoiled, control.unresolved_at)
    if tape is not None:
        finished = frame == len(times)
        fits = count <= len(tape.ends)
        tape = tape._replace(taken=jnp.where(finished & fits, count, 0), complete=finished & fits, past=past)
        jax.debug.callback(partial(_check_room, len(tape.ends)), jnp.where(finished, count, 0))
    return frames, tape


def _report_warnings(rippled: ArrayLike, spoiled: ArrayLike, unresolved_at: Array) -> None:
    """A run reports these in full. A compiled function can only say that they arose."""
    warnings = {
        "taxis outweighs diffusion across a cell, so fronts may ripple": rippled,
        "a species grew back from values too small to be followed": spoiled,
        "the forcing changed faster than the steps could follow": unresolved_at < np.inf,
    }
    for message in (message for message, arose in warnings.items() if arose):
        warn(f"At some of the simulator's inputs, {message}. rdsim.run with those inputs tells more.")


def _check_room(room: int, needed: Array) -> None:
    if needed > room:
        warn(
            f"The derivative is NaN: the run took {needed} steps, and {room} can be recorded. Raise max_steps."
        )


def _unless_failed(tape: _Tape, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(tape.complete, leaf, jnp.nan), tree)


def _push(point: tuple[Problem, dict[str, Any], _Tape], tangents: tuple) -> Array:
    problem, parameters, tape = point
    settings, dtype = problem.settings, tape.kept.dtype

    def replay(parameters: dict[str, Any], start: Start) -> Array:
        plain, past = problem.bind(parameters, dtype), tape.past
        if past is not None:
            own: np.ndarray = np.array(columns(plain))  # type: ignore[arg-type]
            past = past._replace(
                values=past.values.at[0].set(start[1][own]),
                first=past.first + start[0][own] - lax.stop_gradient(start[0][own]),
            )

        def one_step(
            index: Array, carry: tuple[Array, Array, Past | None]
        ) -> tuple[Array, Array, Past | None]:
            (u, frames, past), passage = carry, tape.passage(index)
            jumps, recall = Jumps(settings, passage), Recall(plain, settings, past, passage)
            system = problem.bind({**parameters, **recall.window()}, dtype)
            u = repeat_step(
                settings.method, system, jumps.before(system, recall.shifted(plain, u)), passage.step
            )
            stepped = jumps.settled(system, u)
            u = jumps.after(system, stepped)
            return u, frames.at[tape.ends[index]].set(u, mode="drop"), recall.stored(stepped, u)

        frames = jnp.broadcast_to(start[1], (len(problem.times), *start[1].shape))
        return lax.fori_loop(0, tape.taken, one_step, (start[1], frames, past))[1]  # type: ignore[no-any-return]

    return _unless_failed(tape, jax.jvp(replay, (parameters, (tape.kept[0],) * 2), tangents)[1])


def _pull(point: tuple[Problem, dict[str, Any], _Tape], cotangent: Array) -> tuple:
    problem, parameters, tape = point
    settings, dtype, stretches = problem.settings, cotangent.dtype, -(-tape.taken // tape.stretch)
    bind, quick = partial(problem.bind, dtype=dtype), partial(problem.bind, dtype=dtype, smooth=False)
    # Without delays one system serves all steps, and its kernel is prepared only once.
    plain, shared = bind(parameters), quick(parameters)
    shared_pull = step_puller(settings.method, shared, bind, parameters)

    def situation(index: Array) -> tuple[Jumps, Recall, dict[str, Any], System]:
        passage = tape.passage(index)
        recall = Recall(plain, settings, tape.past, passage)
        inputs = {**parameters, **recall.window()}
        return Jumps(settings, passage), recall, inputs, shared if tape.past is None else quick(inputs)

    def retreat(index: Array, u: Array, bars: tuple) -> tuple:
        (bar_parameters, bar_u, bar_past), step, (jumps, recall, inputs, fast) = (
            bars,
            tape.step(index),
            situation(index),
        )
        bar_stepped, bar_stored = recall.pull_stored(bar_past, u)
        bar_u += bar_stored + cotangent.at[tape.ends[index]].get(mode="fill", fill_value=0)
        stepped = partial(repeat_step, settings.method, fast, u, step)
        after, bar_u = jumps.pull_after(bind, inputs, lambda: jumps.settled(fast, stepped()), bar_u)
        settling, bar_u = jumps.pull_settled(bind, inputs, stepped, bar_u + bar_stepped)
        pull_step = shared_pull if tape.past is None else step_puller(settings.method, fast, bind, inputs)
        during, bar_u = pull_step(u, step, bar_u)
        before, bar_u = jumps.pull_before(bind, inputs, u, bar_u)
        bar_inputs = jax.tree.map(lambda *parts: sum(parts), after, settling, during, before)
        recalled, bar_past = recall.pull_window(bind, parameters, bar_inputs, bar_past)
        shifting = jax.vjp(lambda given: recall.shifted(bind(given), u), parameters)[1](bar_u)[0]
        parts = {name: bar_inputs[name] for name in parameters}, recalled, shifting
        return (
            jax.tree.map(lambda old, *new: old + sum(new).astype(old.dtype), bar_parameters, *parts),
            bar_u,
            bar_past,
        )

    def one_stretch(done: Array, carry: tuple) -> tuple:
        number = stretches - 1 - done
        first = number * tape.stretch
        count = jnp.minimum(tape.stretch, tape.taken - first)

        def recompute(i: Array, states: Array) -> Array:
            jumps, _, _, fast = situation(first + i)
            stepped = jumps.settled(fast, repeat_step(settings.method, fast, states[i], tape.step(first + i)))
            return states.at[i + 1].set(jumps.repeat(fast, stepped))

        states = lax.fori_loop(0, count - 1, recompute, carry[0].at[0].set(tape.kept[number]))
        return states, lax.fori_loop(
            0,
            count,
            lambda back, bars: retreat(first + count - 1 - back, states[count - 1 - back], bars),
            carry[1],
        )

    zeros = jax.tree.map(jnp.zeros_like, (parameters, tape.kept[0], tape.past))
    bar_parameters, bar_u, bar_past = lax.fori_loop(
        0, stretches, one_stretch, (jnp.zeros_like(tape.kept), zeros)
    )[1]
    bar_before = jnp.zeros_like(bar_u)
    if bar_past is not None:
        own: np.ndarray = np.array(columns(plain))  # type: ignore[arg-type]
        bar_before, bar_u = bar_before.at[own].set(bar_past.first), bar_u.at[own].add(bar_past.values[0])
    return _unless_failed(tape, (bar_parameters, (bar_before, bar_u + cotangent[0])))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _trajectory(sizes: tuple[int, int], problem: Problem, parameters: dict[str, Any], start: Start) -> Array:
    return _forward(problem, parameters, start, None, sizes[1])[0]


@_trajectory.defjvp
def _trajectory_tangent(sizes: tuple[int, int], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    problem, parameters, start = primals
    frames, tape = _forward(problem, parameters, start, *sizes)
    return frames, linear_map(_push, _pull, (problem, parameters, tape), tuple(tangents[1:]))


@partial(jax.jit, static_argnums=0)
def trajectory(sizes: tuple[int, int], problem: Problem, parameters: dict[str, Any], u: Array) -> Array:
    """`sizes` are the most steps that a derivative can span, and the capacity of the past where none is taken."""
    system = problem.bind(parameters, u.dtype)
    u = system.settle(u, problem.times[0])
    after = apply_first_events(system, problem.settings, u) if problem.settings.events else u
    return _trajectory(sizes, problem, parameters, (u, after))
