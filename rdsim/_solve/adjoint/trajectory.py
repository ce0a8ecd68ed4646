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

from rdsim._base.errors import warn
from rdsim._solve.adjoint.jumps import Jumps
from rdsim._solve.adjoint.linear import linear_map
from rdsim._solve.adjoint.pullback import repeat_step, step_puller
from rdsim._solve.operator import Operator, System
from rdsim._solve.stepper import Settings, Status, start_control
from rdsim._solve.stepper.base import Step
from rdsim._solve.stepper.loop import MONOTONE_PECLET, Passage, apply_first_events, begin, take_step
from rdsim._solve.stepper.tolerance import is_spoiled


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
    steps: Array  # [max_steps, (t, length, radius, jump, event time, slack)]
    ends: Array  # [max_steps], the frame that a step ends in, or one past the last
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


def _forward(
    problem: Problem, parameters: dict[str, Any], u: Array, max_steps: int | None
) -> tuple[Array, Any]:
    system, settings, times = (
        problem.bind(parameters, u.dtype, smooth=False),
        replace(problem.settings, watch_drift=False),
        problem.times,
    )

    def going(carry: tuple) -> Array:
        control = carry[1].control
        within = control.accepted + control.rejected < problem.budget
        return (control.t < times[-1]) & (control.status == Status.RUNNING) & within

    def one_step(carry: tuple) -> tuple:
        frame, now, frames, tape, peclet = carry
        count = now.control.accepted.astype(jnp.int32)
        if tape is not None:
            slot = jnp.where(count % tape.stretch == 0, count // tape.stretch, tape.stretch)
            tape = tape._replace(kept=tape.kept.at[slot].set(now.u, mode="drop"))
        now, passage = take_step(system, settings, now, (times[frame - 1], times[frame]), batched=False)
        reached = (now.control.t >= times[frame]) & (now.control.status == Status.RUNNING)
        end = jnp.where(reached, frame, len(times))
        if tape is not None:  # A rejected step's entry is overwritten by the next try.
            noted = tape.steps.at[count].set(jnp.array([*passage.step[:3], *passage[1:]]), mode="drop")
            tape = tape._replace(steps=noted, ends=tape.ends.at[count].set(end, mode="drop"))
        return (
            frame + reached,
            now,
            frames.at[end].set(now.u, mode="drop"),
            tape,
            jnp.maximum(peclet, now.control.magnitudes.peclet.max()),
        )

    tape = None
    if max_steps is not None:
        stretch = math.isqrt(max_steps - 1) + 1
        blank = jnp.zeros((stretch**2, 6), times.dtype), jnp.zeros(stretch**2, jnp.int32)
        tape = _Tape(*blank, jnp.zeros((stretch, *u.shape), u.dtype), jnp.int32(0), jnp.bool_(False))
    first = begin(system, settings, u, start_control(times[0], len(u)))
    frames = jnp.full((len(times), *u.shape), jnp.nan, u.dtype).at[0].set(u)
    frame, last, frames, tape, peclet = lax.while_loop(
        going, one_step, (jnp.int32(1), first, frames, tape, 0 * times[0])
    )
    rippled = problem.settings.watch_drift & (peclet > MONOTONE_PECLET)
    jax.debug.callback(
        _warn_of_doubts,
        rippled,
        is_spoiled(settings, last.control.magnitudes).any(),
        last.control.unresolved_at,
    )
    if tape is not None:
        count, finished = last.control.accepted.astype(jnp.int32), frame == len(times)
        fits = count <= len(tape.ends)
        tape = tape._replace(taken=jnp.where(finished & fits, count, 0), complete=finished & fits)
        jax.debug.callback(partial(_check_room, len(tape.ends)), jnp.where(finished, count, 0))
    return frames, tape


def _warn_of_doubts(rippled: Any, spoiled: Any, unresolved_at: Any) -> None:
    """A run reports these in full. A compiled function can only say that they arose."""
    doubts = {
        "taxis outweighs diffusion across a cell, so fronts may ripple": rippled,
        "a species grew back from values too small to be followed": spoiled,
        "the forcing changed faster than the steps could follow": unresolved_at < np.inf,
    }
    for doubt in (doubt for doubt, arose in doubts.items() if arose):
        warn(f"At some of the simulator's inputs, {doubt}. rdsim.run with those inputs tells more.")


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
