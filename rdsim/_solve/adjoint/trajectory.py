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
from rdsim._solve.adjoint.jumps import Jumps
from rdsim._solve.adjoint.linear import linear_map
from rdsim._solve.adjoint.pullback import repeat_step, step_puller
from rdsim._solve.operator import Operator, System
from rdsim._solve.stepper import Control, Settings, Status, advance, start_control
from rdsim._solve.stepper.base import Step
from rdsim._solve.stepper.loop import MONOTONE_PECLET, Passage, apply_first_events
from rdsim._solve.stepper.state import LoopState
from rdsim._solve.stepper.tolerance import is_spoiled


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
    steps: Array  # [max_steps, (t, length, radius, jump, event time, slack)]
    ends: Array  # Each step ends in this frame, or has one past the last.
    kept: Array  # [stretch, species, *cells]
    taken: Array
    complete: Array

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
    steps, ends = jnp.zeros((stretch**2, 6), times.dtype), jnp.zeros(stretch**2, jnp.int32)
    kept = jnp.zeros((stretch, *u.shape), u.dtype).at[0].set(u)
    return _Tape(steps, ends, kept, jnp.int32(0), jnp.bool_(False))


def _record_step(times: Array, record: _Record, now: LoopState, passage: Passage) -> _Record:
    control, tape, accepted = now.control, record.tape, now.control.accepted.astype(jnp.int32)
    reached = (control.t >= times[record.frame]) & (control.status == Status.RUNNING)
    end = jnp.where(reached, record.frame, len(times))
    if tape is not None:  # A rejected step's entry is overwritten by the next try.
        entry = jnp.array([*passage.step[:3], *passage[1:]])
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
    problem: Problem, parameters: dict[str, Any], u: Array, max_steps: int | None
) -> tuple[Array, Any]:
    system, times = problem.bind(parameters, u.dtype, smooth=False), problem.times
    settings = replace(problem.settings, watch_drift=False)

    def allowed(control: Control) -> Array:
        return control.accepted + control.rejected < problem.budget

    frames = jnp.full((len(times), *u.shape), jnp.nan, u.dtype).at[0].set(u)
    tape = None if max_steps is None else _blank_tape(max_steps, u, times)
    record = _Record(jnp.int32(1), jnp.int32(0), frames, tape, 0 * times[0])
    control, watch = start_control(times[0], len(u)), partial(_record_step, times)
    _, control, record = advance(system, settings, u, control, times, allowed, record, watch, batched=False)
    frame, count, frames, tape, peclet = record
    rippled = problem.settings.watch_drift & (peclet > MONOTONE_PECLET)
    spoiled = is_spoiled(settings, control.magnitudes).any()
    jax.debug.callback(_report_warnings, rippled, spoiled, control.unresolved_at)
    if tape is not None:
        finished = frame == len(times)
        fits = count <= len(tape.ends)
        tape = tape._replace(taken=jnp.where(finished & fits, count, 0), complete=finished & fits)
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

    def replay(parameters: dict[str, Any], u: Array) -> Array:
        system = problem.bind(parameters, u.dtype)

        def one_step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            jumps = Jumps(problem.settings, tape.passage(index))
            u = repeat_step(problem.settings.method, system, jumps.before(system, carry[0]), tape.step(index))
            u = jumps.after(system, u)
            return u, carry[1].at[tape.ends[index]].set(u, mode="drop")

        return lax.fori_loop(
            0, tape.taken, one_step, (u, jnp.broadcast_to(u, (len(problem.times), *u.shape)))
        )[1]

    return _unless_failed(tape, jax.jvp(replay, (parameters, tape.kept[0]), tangents)[1])


def _pull(point: tuple[Problem, dict[str, Any], _Tape], cotangent: Array) -> tuple:
    problem, parameters, tape = point
    method, dtype = problem.settings.method, cotangent.dtype
    fast, stretches = problem.bind(parameters, dtype, smooth=False), -(-tape.taken // tape.stretch)
    bind = partial(problem.bind, dtype=dtype)
    pull_step = step_puller(method, fast, bind, parameters)

    def one_stretch(done: Array, carry: tuple) -> tuple:
        number = stretches - 1 - done
        first = number * tape.stretch
        count = jnp.minimum(tape.stretch, tape.taken - first)

        def recompute(i: Array, states: Array) -> Array:
            stepped = repeat_step(method, fast, states[i], tape.step(first + i))
            return states.at[i + 1].set(
                Jumps(problem.settings, tape.passage(first + i)).apply_events(fast, stepped)
            )

        states = lax.fori_loop(0, count - 1, recompute, carry[0].at[0].set(tape.kept[number]))

        def retreat(back: Array, bars: tuple) -> tuple:
            i = count - 1 - back
            bar_u = bars[1] + cotangent.at[tape.ends[first + i]].get(mode="fill", fill_value=0)
            step, jumps = tape.step(first + i), Jumps(problem.settings, tape.passage(first + i))
            stepped = partial(repeat_step, method, fast, states[i], step)
            after, bar_u = jumps.pull_after(bind, parameters, stepped, bar_u)
            during, bar_u = pull_step(states[i], step, bar_u)
            before, bar_u = jumps.pull_before(bind, parameters, states[i], bar_u)
            return jax.tree.map(
                lambda old, *new: old + sum(new).astype(old.dtype), bars[0], after, during, before
            ), bar_u

        return states, lax.fori_loop(0, count, retreat, carry[1])

    zeros = jax.tree.map(jnp.zeros_like, (parameters, tape.kept[0]))
    bar_parameters, bar_u = lax.fori_loop(0, stretches, one_stretch, (jnp.zeros_like(tape.kept), zeros))[1]
    return _unless_failed(tape, (bar_parameters, bar_u + cotangent[0]))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _trajectory(max_steps: int, problem: Problem, parameters: dict[str, Any], u: Array) -> Array:
    return _forward(problem, parameters, u, None)[0]


@_trajectory.defjvp
def _trajectory_tangent(max_steps: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    problem, parameters, u = primals
    frames, tape = _forward(problem, parameters, u, max_steps)
    return frames, linear_map(_push, _pull, (problem, parameters, tape), tuple(tangents[1:]))


@partial(jax.jit, static_argnums=0)
def trajectory(max_steps: int, problem: Problem, parameters: dict[str, Any], u: Array) -> Array:
    if problem.settings.events:
        u = apply_first_events(problem.bind(parameters, u.dtype), problem.settings, u)
    return _trajectory(max_steps, problem, parameters, u)
