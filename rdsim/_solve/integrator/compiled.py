"""The one compiled function of a run: through as many saved times as fit in a call."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rdsim._base.compiling import GRAPHS, SERIAL, STENCILS, UNOPTIMISED, Program
from rdsim._problem.model import Parameters
from rdsim._solve.operator import Operator
from rdsim._solve.stepper import Settings, Status, advance
from rdsim._solve.stepper.loop import Passage, apply_first_events
from rdsim._solve.stepper.past import Past
from rdsim._solve.stepper.state import LoopState, pack, unpack


class Reached(NamedTuple):
    u: Array
    frames: Array | None  # [interval, species, *cells]. With only one interval there are none.
    controls: Array  # [interval, packed]. Intervals that were not begun have NaN.
    notes: Any
    past: Past | None


def advance_through(
    operator: Operator,
    values: Parameters,
    settings: Settings,
    u: Array,
    control: Array,
    times: Array,
    budget: Array,
    past: Past | None = None,
    notes: Any = None,
    watch: Callable[[Any, LoopState, Passage], Any] = lambda notes, now, passage: notes,
) -> Reached:
    """Steps through the intervals between `times`, which end early with NaN.

    It stops where the status changes, and after about `budget` evaluations. An interval is computed alike
    wherever in a call it falls.
    """
    system, count = operator.bind(values, u.dtype), len(times) - 1
    last = unpack(control).evaluations + budget

    def going(carry: tuple[Array, Array, Reached]) -> Array:
        index, now = carry[0], unpack(carry[1])
        next_one = (index < count) & (now.t >= times[index]) & (times[jnp.minimum(index + 1, count)] > now.t)
        return next_one & (now.status == Status.RUNNING) & (now.evaluations < last)

    def interval(carry: tuple[Array, Array, Reached]) -> tuple[Array, Array, Reached]:
        index, vector, (u, frames, controls, notes, past) = carry
        span, control = jnp.stack([times[index], times[index + 1]]), unpack(vector)
        most = control.evaluations + budget
        u, control, notes, past = advance(
            system, settings, u, control, span, lambda now: now.evaluations < most, notes, watch, past=past
        )
        vector = pack(control, jnp)
        frames = None if frames is None else system.with_frame(frames, index, u)
        return index + 1, vector, Reached(u, frames, controls.at[index].set(vector), notes, past)

    frames = system.blank_frames(count, u) if count > 1 else None
    start = jnp.int32(0), control, Reached(u, frames, jnp.full((count, len(control)), jnp.nan), notes, past)
    return lax.while_loop(going, interval, start)[2]


_DONATED = ("u", "past")
compiled_advance = Program(advance_through, donate_argnames=_DONATED)
# This one is for a large grid whose stencil XLA computes on a CPU.
stencil_advance = Program(advance_through, STENCILS, donate_argnames=_DONATED)
# This one keeps the whole loop on a GPU.
graph_advance = Program(advance_through, GRAPHS, donate_argnames=_DONATED)
# This one is for a loop that leaves all work on arrays to the native kernel.
scalar_advance = Program(advance_through, UNOPTIMISED | SERIAL, donate_argnames=_DONATED)
# This one is for a state that fits in the cache of one core.
serial_advance = Program(advance_through, SERIAL, donate_argnames=_DONATED)


@Program
def after_first_events(operator: Operator, values: Parameters, settings: Settings, u: Array) -> Array:
    return apply_first_events(operator.bind(values, u.dtype), settings, u)
