"""The frames of a simulation as a differentiable function of its parameters and initial state.

The forward pass notes each accepted step, and keeps a state every √max_steps steps. Forward mode repeats
the noted steps with tangents. Reverse mode recomputes one stretch between kept states at a time.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdsim._errors import warn
from rdsim._operator import Operator, System
from rdsim._simulator.adjoint import repeat_step, step_puller
from rdsim._simulator.linear import linear_map
from rdsim._stepper import Settings, Status, start_control
from rdsim._stepper.base import Step
from rdsim._stepper.loop import Taken, begin, take_step


class Problem(NamedTuple):
    """All that is not differentiated."""

    operator: Operator
    values: dict[str, Any]
    settings: Settings
    times: Array
    budget: Any  # of steps, after which the remaining frames are NaN

    def bind(self, parameters: dict[str, Any], dtype: Any, smooth: bool = True) -> System:
        operator = self.operator.differentiable() if smooth else self.operator
        return operator.bind({**self.values, **parameters}, dtype)


class _Tape(NamedTuple):
    steps: Array  # [max_steps, (t, length, radius)]
    ends: Array  # [max_steps], the frame that a step ends in, or one past the last
    kept: Array  # [stretch, species, *cells]
    taken: Array
    complete: Array

    @property
    def stretch(self) -> int:
        return len(self.kept)

    def step(self, index: Array) -> Step:
        return Step(*self.steps[index])


def _forward(
    problem: Problem, parameters: dict[str, Any], u: Array, max_steps: int | None
) -> tuple[Array, Any]:
    system, settings, times = problem.bind(parameters, u.dtype, smooth=False), problem.settings, problem.times

    def going(carry: tuple) -> Array:
        control = carry[1].control
        within = control.accepted + control.rejected < problem.budget
        return (control.t < times[-1]) & (control.status == Status.RUNNING) & within

    def one_step(carry: tuple) -> tuple:
        frame, now, frames, tape = carry
        count = now.control.accepted.astype(jnp.int32)
        if tape is not None:
            slot = jnp.where(count % tape.stretch == 0, count // tape.stretch, tape.stretch)
            tape = tape._replace(kept=tape.kept.at[slot].set(now.u, mode="drop"))
        now, step = take_step(system, settings, now, (times[frame - 1], times[frame]), batched=False)
        reached = now.control.t >= times[frame]
        end = jnp.where(reached, frame, len(times))
        if tape is not None:  # A rejected step's entry is overwritten by the next try.
            noted = tape.steps.at[count].set(jnp.array(step[:3]), mode="drop")
            tape = tape._replace(steps=noted, ends=tape.ends.at[count].set(end, mode="drop"))
        return frame + reached, now, frames.at[end].set(now.u, mode="drop"), tape

    tape = None
    if max_steps is not None:
        stretch = math.isqrt(max_steps - 1) + 1
        blank = jnp.zeros((stretch**2, 3), times.dtype), jnp.zeros(stretch**2, jnp.int32)
        tape = _Tape(*blank, jnp.zeros((stretch, *u.shape), u.dtype), jnp.int32(0), jnp.bool_(False))
    first: Taken = begin(system, settings, u, start_control(times[0], len(u)))
    frames = jnp.full((len(times), *u.shape), jnp.nan, u.dtype).at[0].set(u)
    _, last, frames, tape = lax.while_loop(going, one_step, (jnp.int32(1), first, frames, tape))
    if tape is not None:
        count, finished = last.control.accepted.astype(jnp.int32), last.control.t >= times[-1]
        fits = count <= len(tape.ends)
        tape = tape._replace(taken=jnp.where(finished & fits, count, 0), complete=finished & fits)
        jax.debug.callback(partial(_check_room, len(tape.ends)), jnp.where(finished, count, 0))
    return frames, tape


def _check_room(room: int, needed: Any) -> None:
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
            u = repeat_step(problem.settings.method, system, carry[0], tape.step(index))
            return u, carry[1].at[tape.ends[index]].set(u, mode="drop")

        return lax.fori_loop(
            0, tape.taken, one_step, (u, jnp.broadcast_to(u, (len(problem.times), *u.shape)))
        )[1]

    return _unless_failed(tape, jax.jvp(replay, (parameters, tape.kept[0]), tangents)[1])


def _pull(point: tuple[Problem, dict[str, Any], _Tape], cotangent: Array) -> tuple:
    problem, parameters, tape = point
    method, dtype = problem.settings.method, cotangent.dtype
    fast, stretches = problem.bind(parameters, dtype, smooth=False), -(-tape.taken // tape.stretch)
    pull_step = step_puller(method, fast, partial(problem.bind, dtype=dtype), parameters)

    def one_stretch(done: Array, carry: tuple) -> tuple:
        number = stretches - 1 - done
        first = number * tape.stretch
        count = jnp.minimum(tape.stretch, tape.taken - first)

        def recompute(i: Array, states: Array) -> Array:
            return states.at[i + 1].set(repeat_step(method, fast, states[i], tape.step(first + i)))

        states = lax.fori_loop(0, count - 1, recompute, carry[0].at[0].set(tape.kept[number]))

        def retreat(back: Array, bars: tuple) -> tuple:
            i = count - 1 - back
            bar_u = bars[1] + cotangent.at[tape.ends[first + i]].get(mode="fill", fill_value=0)
            more, bar_u = pull_step(states[i], tape.step(first + i), bar_u)
            return jax.tree.map(lambda old, new: old + new.astype(old.dtype), bars[0], more), bar_u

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


trajectory = jax.jit(_trajectory, static_argnums=0)
