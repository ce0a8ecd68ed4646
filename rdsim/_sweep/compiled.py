"""A member's compiled call: the steps of a run, watched one by one. Alone, or for a batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdsim._model import Parameters
from rdsim._operator import Operator
from rdsim._run.compiled import pack, unpack
from rdsim._stepper import Settings, Status
from rdsim._stepper.loop import Taken, begin, take_step
from rdsim._sweep.trace import Trace, observe


class Request(NamedTuple):
    operator: Operator
    values: Parameters
    settings: Settings
    u: Any
    control: Any  # packed
    trace: Trace
    probes: Any
    times: Any  # the ends of the next save intervals; NaN beyond the last
    end: Any  # of the whole run
    budget: Any  # evaluations


class Reply(NamedTuple):
    u: Any
    trace: Trace
    frames: Any  # [interval, species, *cells]
    controls: Any  # [interval, packed]; NaN for intervals not begun


def _advance(request: Request) -> Reply:
    system = request.operator.bind(request.values, request.u.dtype)
    settings, times, count = request.settings, request.times, len(request.times) - 1
    last = unpack(request.control).evaluations + request.budget

    def interval(carry: tuple[Array, Array, Reply]) -> tuple[Array, Array, Reply]:
        index, vector, reply = carry
        span = times[index], times[index + 1]
        # As in a run, each interval has the whole budget, so that both stop at the same steps.
        limit = unpack(vector).evaluations + request.budget

        def stepping(state: tuple[Taken, Trace]) -> Array:
            control = state[0].control
            return (control.t < span[1]) & (control.status == Status.RUNNING) & (control.evaluations < limit)

        def step(state: tuple[Taken, Trace]) -> tuple[Taken, Trace]:
            now = take_step(system, settings, state[0], span)[0]
            probed = now.u.reshape(len(now.u), -1)[:, request.probes].astype(float)
            return now, observe(state[1], now.control.t / request.end, probed, jnp)

        start = begin(system, settings, reply.u, unpack(vector))
        (u, _, control), trace = lax.while_loop(stepping, step, (start, reply.trace))
        lowest = jnp.minimum(system.where_active(u).reshape(len(u), -1).min(axis=1), 0)
        vector = pack(control._replace(lowest=lowest), jnp)
        return (
            index + 1,
            vector,
            Reply(u, trace, reply.frames.at[index].set(u), reply.controls.at[index].set(vector)),
        )

    def going(carry: tuple[Array, Array, Reply]) -> Array:
        index, now = carry[0], unpack(carry[1])
        waiting = (index < count) & (now.t >= times[index]) & (times[jnp.minimum(index + 1, count)] > now.t)
        return waiting & (now.status == Status.RUNNING) & (now.evaluations < last)

    frames = jnp.zeros((count, *request.u.shape), request.u.dtype)
    empty = Reply(request.u, request.trace, frames, jnp.full((count, len(request.control)), jnp.nan))
    return lax.while_loop(going, interval, (jnp.int32(0), request.control, empty))[2]


advance_one = jax.jit(_advance)
advance_batch = jax.jit(jax.vmap(_advance))
