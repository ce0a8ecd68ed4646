"""A member's compiled call: the steps of a run, watched one by one. Alone, or for a batch."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from rdsim._base.compiling import Program
from rdsim._problem.model import Parameters
from rdsim._solve.integrator.compiled import advance_through
from rdsim._solve.operator import Operator
from rdsim._solve.stepper import Settings
from rdsim._solve.stepper.loop import Passage
from rdsim._solve.stepper.past import Past
from rdsim._solve.stepper.state import LoopState
from rdsim._studies.sweep.trace import Trace, observe, share_done


class Request(NamedTuple):
    operator: Operator
    values: Parameters
    settings: Settings
    u: Any
    control: Any  # It is packed into a vector.
    trace: Trace
    probes: Any
    times: Any  # The next save intervals end at these times. Beyond the last they are NaN.
    end: Any  # The whole run ends at this time.
    budget: Any  # It counts evaluations.
    past: Past | None


class Reply(NamedTuple):
    trace: Trace
    frames: Any  # [interval, species, *cells]
    controls: Any  # [interval, packed]. Intervals that were not begun have NaN.
    past: Past | None


def watch_probes(probes: Any, start: Any, end: Any, trace: Trace, now: LoopState, passage: Passage) -> Trace:
    probed = now.u.reshape(len(now.u), -1)[:, probes].astype(float)
    return observe(trace, share_done(now.control.t, start, end), probed, jnp)


def _advance(request: Request) -> Reply:
    watch = partial(watch_probes, request.probes, request.settings.start, request.end)
    problem = request.operator, request.values, request.settings
    u, frames, controls, trace, past = advance_through(
        *problem,
        request.u,
        request.control,
        request.times,
        request.budget,
        request.past,
        request.trace,
        watch,
    )
    return Reply(trace, u[None] if frames is None else frames, controls, past)


advance_one = Program(_advance)


@Program
def advance_batch(requests: Request) -> Reply:
    return jax.vmap(_advance)(requests)
