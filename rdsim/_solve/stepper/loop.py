"""The compiled loop: takes steps up to a given time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rdsim._solve.operator import System, over_cells
from rdsim._solve.stepper import impulses
from rdsim._solve.stepper.base import Step
from rdsim._solve.stepper.controller import RADIUS_MARGIN, next_length, refresh_bounds, root_level
from rdsim._solve.stepper.delays import Delays
from rdsim._solve.stepper.methods import METHODS, better_method
from rdsim._solve.stepper.past import Past, is_full
from rdsim._solve.stepper.stabilised import Stabilised
from rdsim._solve.stepper.state import Control, LoopState, Settings, Status, as_floats, choose
from rdsim._solve.stepper.timeline import CROSSING, Timeline
from rdsim._solve.stepper.tolerance import (
    SMALL,
    count_turns,
    has_rare_cells,
    is_negative,
    measure,
    relative_tolerance,
    update_tolerance,
)
from rdsim_kernels.ir.stages import ErrorNorm

# Above this cell Péclet number, the central flux is no longer monotone.
MONOTONE_PECLET = 2 * (1 + 1e-6)
# The first step is this share of a save interval, or of the fastest time scale if that is shorter.
_FIRST_OF_INTERVAL, _FIRST_OF_FASTEST = 1e-3, 0.1
# A step may be stretched by this factor to end on a saved time.
_STRETCH = 1.05
# A step that is this share of the first one is exact for any linear term, however small the values are.
_SHORT = 0.1
# A species that leaves zero has no scale yet. It does so in a step of this share of the save interval.
_INSTANT = 1e-10
# Margins of round-off, below which a step can no longer be shortened with effect, or a pulse integrated to 1%.
_FEWEST_MARGINS = 300
# A step of many stages goes far, so this many count as one step in the age of the spectral bounds.
_STAGES_PER_AGE = 16
# Euler steps are batched, to spread the cost of checking for NaN: this many updates of an unknown at a time.
_BATCH_WORK, _SMALLEST_BATCH, _LARGEST_BATCH = 2**29, 16, 256
# Smaller errors than this would mislead the predictive controller.
_LEAST_REMEMBERED_ERROR = 1e-2

Notes = TypeVar("Notes")
Span = tuple[Any, Any]
"""The start and the end of a save interval."""
# A fixed step may be stretched by this fraction, so that rounding adds no tiny step.
_SPARE = 1e-6
# At t = 0 there is no round-off to go by, and a step has collapsed at this fraction of the interval.
_SHORTEST = 1e-30


class Passage(NamedTuple):
    """What one pass through the loop did, in enough detail to repeat it."""

    step: Step
    jump: Array  # The time that was skipped to cross a switch before the step; otherwise zero.
    event_time: Array  # The time of the events that followed the step; otherwise NaN.
    slack: Array  # Events within this of that time were applied.
    noise_from: Any = np.nan  # The noise between these two times followed the step; otherwise they are NaN.
    noise_to: Any = np.nan
    remembered: Any = 0.0  # The past had this many states before the step.
    added: Any = 0.0  # The step added this many.


class _Proposal(NamedTuple):
    step: Step
    end: Array  # The time after it.
    longest: Array  # The longest step that the method may take.
    slack: Array  # Times this close to the end count as the same.
    noise: Any  # These are the ends of the next piece of noise, if there is any.
    piece: Any  # With delays, these are the end of the smooth piece and the level of the breakpoint there.


def _slack(timeline: Timeline, t: Array, span: Span) -> Array:
    return (CROSSING + 1) * timeline.margin(t, span[1] - span[0])


def _keeps_rate(system: System, settings: Settings) -> bool:
    """Whether the rate at the end of one step serves the next. Impulses and new windows spoil it."""
    return METHODS[settings.method].uses_rate and not (system.is_noisy or system.lags)


def _first_length(control: Control, span: Span) -> Array:
    return jnp.minimum(_FIRST_OF_INTERVAL * (span[1] - span[0]), _FIRST_OF_FASTEST / control.bounds.total)


def _prepare(system: System, settings: Settings, now: LoopState, span: Span) -> LoopState:
    """Crosses a switch, if there is one here, and brings the rate, the bounds and the tolerances up to date."""
    u, f, control, past = now
    if settings.forcing or settings.events:
        timeline = Timeline(system, settings, u)
        margin = timeline.margin(control.t, span[1] - span[0])
        crossing = timeline.on_switch(control.t, margin)
        jump = crossing * jnp.minimum(CROSSING * margin, span[1] - control.t)
        control = control._replace(
            t=control.t + jump,
            jump=control.jump + jump,
            restart=jnp.maximum(control.restart, crossing),
            restarted_at=jnp.where(crossing, control.t, control.restarted_at),
        )
        if _keeps_rate(system, settings):
            stale = (control.restart > 0) | jnp.isnan(f.ravel()[0])
            f = lax.cond(stale, lambda: METHODS[settings.method].carried(system, u, control.t), lambda: f)
            control = control._replace(evaluations=control.evaluations + control.restart)
    due = (control.bounds_left <= 0) | (control.restart > 0)
    control = lax.cond(due, lambda: refresh_bounds(system, settings, u, control), lambda: control)
    control = control._replace(
        review_left=control.review_left * (1 - control.restart), restart=0 * control.restart
    )
    if settings.dt is None or settings.spectral:
        control = update_tolerance(system, settings, u, f, control)
    return LoopState(u, f, control, past)


def _propose(
    system: System, settings: Settings, now: LoopState, span: Span, batched: bool
) -> tuple[_Proposal, Control]:
    """The next step: one of equal pieces up to the next saved time, event or switch."""
    stepper, fixed, (u, _, control, past) = METHODS[settings.method], settings.dt is not None, now
    t, radius, timeline = control.t, RADIUS_MARGIN * control.bounds.total, Timeline(system, settings, u)
    longest = stepper.longest(system, u, radius, control.bounds.drift * (not fixed))
    longest = jnp.full_like(longest, jnp.inf) if fixed and stepper.stability_limit else longest
    if fixed:
        wanted = jnp.asarray(settings.dt, t.dtype)
    else:
        wanted = jnp.minimum(
            _STRETCH * jnp.where(control.step > 0, control.step, _first_length(control, span)), longest
        )
    # After a batch has failed, single steps find the time at which it did.
    size = np.clip(_BATCH_WORK // u.size, _SMALLEST_BATCH, _LARGEST_BATCH)
    batch = jnp.where(control.rejected > 0, 1, size) if stepper.batches and batched and past is None else 1
    stop, noise, piece = span[1], None, None
    if past is not None:
        allowed, *piece = Delays(system, settings, past).limits(
            timeline, t, wanted, _slack(timeline, t, span)
        )
        wanted, stop = (
            jnp.minimum(wanted, allowed),
            jnp.where(piece[0] >= stop - _slack(timeline, stop, span), stop, piece[0]),
        )
    if system.is_noisy:
        noise = impulses.next_piece(settings, t, span)
        stop = jnp.minimum(stop, (noise[0] + noise[1]) / 2)
        wanted = jnp.minimum(wanted, _STRETCH * settings.noise_step / settings.substeps)
    if settings.events:
        event = timeline.next_event(t, _slack(timeline, t, span))
        stop = jnp.where(event >= stop - _slack(timeline, stop, span), stop, event)
    if settings.forcing:
        shortest = _FEWEST_MARGINS * timeline.margin(t, span[1] - span[0])
        resolved = timeline.resolving(t, jnp.minimum(batch * wanted, stop - t), wanted if fixed else shortest)
        if fixed:
            batch = jnp.clip(jnp.floor(resolved / wanted + _SPARE), 1, batch)
            missed = timeline.hides_pulse(t, jnp.minimum(t + wanted, stop))
        else:
            wanted, missed = jnp.where(resolved < stop - t, resolved, wanted), jnp.bool_(False)
        switch = timeline.before_switch(t, jnp.minimum(t + batch * wanted, stop))
        # The pulse between two switches may be too short for the precision.
        missed |= (control.jump > 0) & (switch - t < shortest)
        control = control._replace(
            unresolved_at=jnp.minimum(control.unresolved_at, jnp.where(missed, t, jnp.inf))
        )
        stop = jnp.minimum(stop, jnp.maximum(switch, t + shortest / _FEWEST_MARGINS))

    remaining = stop - t
    # A fixed step that divides the interval but for round-off should not be followed by a tiny one.
    spare = 4 * jnp.finfo(t.dtype).eps * jnp.abs(t) + _SPARE * wanted if fixed else 0
    pieces = jnp.maximum(jnp.ceil((remaining - spare) / wanted), 1)
    h, repeats = remaining / pieces, jnp.minimum(pieces, batch)
    step = Step(t, h, radius, repeats.astype(jnp.int32), root_level(settings, control), wanted)
    end = jnp.where(repeats == pieces, stop, t + repeats * h)
    return _Proposal(step, end, longest, _slack(timeline, end, span), noise, piece), control


def _error_norm(system: System, settings: Settings, now: LoopState, h: Array, span: Span) -> ErrorNorm:
    u, _, control, _ = now
    size, ones = jnp.asarray(system.unknowns(u), u.dtype), jnp.ones(len(u))
    if settings.dt is not None:  # Huge tolerances keep a finite state's error finite.
        return ErrorNorm(ones, ones[0], 0 * ones, size, jnp.asarray(jnp.inf, u.dtype))
    magnitudes, rtol = control.magnitudes, relative_tolerance(settings, control, u.dtype)
    atol = jnp.where(settings.atol > 0, settings.atol, magnitudes.atol)
    short = (h <= _SHORT * _first_length(control, span)) & (settings.atol == 0)
    atol = jnp.where(short, jnp.maximum(atol, SMALL * settings.rtol * magnitudes.peak), atol)
    margin = Timeline(system, settings, u).margin(control.t, span[1] - span[0])
    instant = short & (h <= jnp.maximum(_INSTANT * (span[1] - span[0]), _FEWEST_MARGINS * margin))
    atol = jnp.where(instant & (magnitudes.size <= magnitudes.atol), jnp.inf, atol)
    if system.is_noisy:
        atol = jnp.maximum(atol, METHODS[settings.method].noise_allowance * magnitudes.kick)
    positive = jnp.array(settings.densities) & ~is_negative(settings, magnitudes)
    return ErrorNorm(atol, rtol, positive, size, jnp.ones((), u.dtype))


def _judge(
    settings: Settings, control: Control, proposal: _Proposal, error: Array, accepted: Array, span: Span
) -> Control:
    """The status after an attempt, the length to try next, and the method that the attempt speaks for."""
    stepper, (t, h, _, repeats, *_), longest = METHODS[settings.method], proposal.step, proposal.longest
    if settings.dt is not None:
        status = jnp.where(accepted | (repeats > 1), Status.RUNNING, Status.NOT_FINITE)
        return control._replace(step=h, status=jnp.where(h > longest, Status.UNSTABLE, status))
    assert stepper.estimate_order is not None
    length = jnp.minimum(next_length(control, h, error, stepper.estimate_order), span[1] - span[0])
    resolution = jnp.maximum(4 * jnp.finfo(t.dtype).eps * jnp.abs(t), _SHORTEST * (span[1] - t))
    status = jnp.where(jnp.minimum(length, longest) > resolution, Status.RUNNING, Status.COLLAPSED)
    if settings.alternatives:
        favoured = better_method(
            settings.method, settings.alternatives, h, length, longest, span[1] - span[0], control.bounds
        )
        streak = jnp.where(favoured == control.favoured, control.streak + accepted, 0)
        switch = (streak >= control.patience) & (favoured != settings.alternatives.index(settings.method))
        status = jnp.where(switch & (status == Status.RUNNING), Status.SWITCH, status)
        control = control._replace(favoured=favoured, streak=streak)
    return control._replace(step=length, status=status)


def _count(
    settings: Settings, control: Control, step: Step, error: Array, accepted: Array, evaluations: ArrayLike
) -> Control:
    """Enters an attempt in the statistics, and ages what was estimated before it."""
    ageing = (
        jnp.maximum(evaluations / _STAGES_PER_AGE, 1)
        if isinstance(METHODS[settings.method], Stabilised)
        else 1
    )
    fresh = control.bounds_left == control.bounds_life
    return control._replace(
        last_step=step.length,
        last_error=jnp.where(accepted, jnp.maximum(error, _LEAST_REMEMBERED_ERROR), 0),
        bounds_left=jnp.where(accepted | fresh, control.bounds_left - accepted * ageing, 0),
        review_left=control.review_left - accepted,
        jump=jnp.where(accepted, 0, control.jump),
        accepted=control.accepted + accepted * step.repeats,
        rejected=control.rejected + ~accepted,
        evaluations=control.evaluations + evaluations,
    )


def _settle(system: System, u: Array, control: Control, t: Array, due: Array) -> tuple[Array, Control]:
    if not system.is_constrained:
        return u, control
    solved = lax.cond(due, lambda: system.settle(u, t), lambda: u)
    found = jnp.isfinite(solved).all()
    return jnp.where(found, solved, u), control._replace(
        status=jnp.where(found, control.status, Status.NO_SOLUTION)
    )


def _shake(
    system: System, settings: Settings, u: Array, control: Control, piece: tuple[Array, Array], due: Array
) -> tuple[Array, Control]:
    """Applies the noise of a piece, if it is due."""

    def kicked() -> tuple[Array, Array]:
        moved = impulses.kick(system, settings, u, *piece)
        size = jnp.sqrt(over_cells(jnp.sum, (moved - u) ** 2) * len(u) / system.unknowns(u))
        return moved, size.astype(control.magnitudes.kick.dtype)

    u, size = lax.cond(due, kicked, lambda: (u, control.magnitudes.kick))
    status = jnp.where(jnp.isfinite(size).all(), control.status, Status.BAD_NOISE)
    return u, control._replace(magnitudes=control.magnitudes._replace(kick=size), status=status)


def _arrive(
    system: System, settings: Settings, now: LoopState, proposal: _Proposal, accepted: Array, span: Span
) -> tuple[LoopState, Passage]:
    """Moves the clock to the end of an accepted step, and applies the events and the noise there."""
    u, f, control, past = now
    end, slack, event_time = proposal.end, proposal.slack, jnp.full_like(control.t, jnp.nan)
    if settings.forcing or settings.events or past is not None:
        end = jnp.where(span[1] - end <= slack, span[1], end)
    u, control = _settle(system, u, control, end, accepted)
    stepped, passage = u, Passage(proposal.step, 0 * end, event_time, slack)
    if settings.events:
        timeline = Timeline(system, settings, u)
        event = timeline.next_event(control.t, _slack(timeline, control.t, span))
        due = accepted & (event <= end + slack)
        end = jnp.where(due & (end < span[1]), jnp.maximum(event, end), end)
        event_time, before = jnp.where(due, event, jnp.nan), measure(system, u, control.magnitudes)
        u = lax.cond(due, lambda: timeline.apply_events(u, event, slack), lambda: u)
        status = jnp.where(jnp.isfinite(u).all() & ~jnp.isnan(event), control.status, Status.BAD_EVENT)
        control = control._replace(
            restart=due,
            restarted_at=jnp.where(due, end, control.restarted_at),
            magnitudes=before,
            status=status,
        )
        u, control = _settle(system, u, control, end, due)
    if system.is_noisy:
        start, stop = proposal.noise
        due = accepted & ((start + stop) / 2 <= end + slack)
        u, control = _settle(system, *_shake(system, settings, u, control, proposal.noise, due), end, due)
        passage = passage._replace(noise_from=jnp.where(due, start, jnp.nan), noise_to=stop)
    if past is not None:
        count, past = (
            past.count,
            Delays(system, settings, past).remember(
                proposal.step, end, (stepped, u), accepted, proposal.piece, slack, control.step
            ),
        )
        passage = passage._replace(remembered=count, added=past.count - count)
        full = is_full(system, past, jnp.where(accepted, end, control.t))  # type: ignore[arg-type]
        control = control._replace(
            status=jnp.where(full & (control.status == Status.RUNNING), Status.PAST_FULL, control.status)
        )
    control = control._replace(
        t=jnp.where(accepted, end, control.t),
        magnitudes=count_turns(settings, measure(system, u, control.magnitudes)),
    )
    if settings.most_steps is not None:
        outgrown = control.accepted >= settings.most_steps
        if not settings.reviews:
            outgrown |= has_rare_cells(settings, control.magnitudes)
        running = control.status == Status.RUNNING
        control = control._replace(status=jnp.where(outgrown & running, Status.OUTGROWN, control.status))
    return LoopState(u, f, as_floats(control), past), passage._replace(event_time=event_time)


def take_step(
    system: System, settings: Settings, now: LoopState, span: Span, batched: bool = True
) -> tuple[LoopState, Passage]:
    """Tries one step towards the end of the save interval."""
    stepper, delays = (
        METHODS[settings.method],
        None if now.past is None else Delays(system, settings, now.past),
    )
    now = _prepare(delays.at(now.control.t) if delays else system, settings, now, span)
    proposal, control = _propose(system, settings, now, span, batched)
    step, error_norm = proposal.step, _error_norm(system, settings, now, proposal.step.length, span)
    # Without the limiter, a step would leave ripples. It is thrown away, and the host changes the operator.
    unfit = settings.watch_drift and (control.magnitudes.peclet > MONOTONE_PECLET).any()
    fixed = settings.dt is not None
    if not fixed:
        error_norm = error_norm._replace(threshold=jnp.where(unfit, -1, error_norm.threshold))
    if delays:
        system, misfit = delays.over(step, now.u, error_norm)
        error_norm = error_norm._replace(threshold=jnp.where(misfit > 1, -1, error_norm.threshold))
    fresh = stepper.uses_rate and not _keeps_rate(system, settings)
    start = stepper.carried(system, now.u, step.t) if fresh else now.f
    (u, f, error), evaluations = stepper.attempt(system, now.u, start, step, error_norm, exact=fixed)
    f, evaluations = now.f if fresh else f, evaluations + fresh
    error = jnp.maximum(error, misfit) if delays else error
    accepted, error = (error <= error_norm.threshold) & ~jnp.asarray(unfit), error.astype(step.length.dtype)
    if fixed and settings.watch_drift:
        u, f = jnp.where(unfit, now.u, u), jnp.where(unfit, now.f, f)
    judged = _count(
        settings,
        _judge(settings, control, proposal, error, accepted, span),
        step,
        error,
        accepted,
        evaluations,
    )
    judged = judged._replace(
        error_sum=control.error_sum + jnp.where(accepted, error * error_norm.rtol, 0) * (not fixed)
    )
    if delays:
        judged = judged._replace(
            step=jnp.where(accepted, delays.next_length(judged.step, step, u, error_norm), judged.step)
        )
    if settings.watch_drift:
        stopped = control._replace(status=Status.NEEDS_LIMITER, bounds_left=0)
        judged = choose(unfit, stopped, judged)
    now, passage = _arrive(system, settings, LoopState(u, f, judged, now.past), proposal, accepted, span)
    return now, passage._replace(jump=control.jump)


def begin(system: System, settings: Settings, u: Array, control: Control, past: Past | None) -> LoopState:
    """The rate is not part of what is remembered, so that a resumed run repeats an unbroken one."""
    control = control._replace(magnitudes=measure(system, u, control.magnitudes))
    if not _keeps_rate(system, settings):
        return LoopState(u, jnp.zeros((), u.dtype), as_floats(control), past)
    # With switches or events, a step can find the rate for itself, and NaN asks it to. That is compiled only once.
    carried = partial(METHODS[settings.method].carried, system, u, control.t)
    f = jnp.full_like(jax.eval_shape(carried), jnp.nan) if settings.forcing or settings.events else carried()
    return LoopState(u, f, as_floats(control._replace(evaluations=control.evaluations + 1)))


def apply_first_events(system: System, settings: Settings, u: Array) -> Array:
    """The state after the events at the very start."""
    timeline, start = Timeline(system, settings, u), jnp.asarray(settings.start)
    return system.settle(timeline.apply_events(u, start, _slack(timeline, start, (0.0, 1.0))), start)


def advance(
    system: System,
    settings: Settings,
    u: Array,
    control: Control,
    times: Array,
    allowed: Callable[[Control], Array],
    notes: Notes,
    watch: Callable[[Notes, LoopState, Passage], Notes],
    batched: bool = True,
    past: Past | None = None,
) -> tuple[Array, Control, Notes, Past | None]:
    """Steps through the save intervals between `times`, until the status changes or no more work is `allowed`.

    This is the only loop over steps. After each try, `watch` brings the caller's `notes` up to date.
    """

    def going(carry: tuple[Array, LoopState, Notes]) -> Array:
        now = carry[1].control
        return (now.t < times[-1]) & (now.status == Status.RUNNING) & allowed(now)

    def step(carry: tuple[Array, LoopState, Notes]) -> tuple[Array, LoopState, Notes]:
        interval, now, notes = carry
        span = (times[0], times[1]) if len(times) == 2 else (times[interval], times[interval + 1])
        now, passage = take_step(system, settings, now, span, batched)
        return interval + (now.control.t >= span[1]), now, watch(notes, now, passage)

    first = jnp.int32(0), begin(system, settings, u, control, past), notes
    _, (u, _, control, past), notes = lax.while_loop(going, step, first)
    magnitudes = control.magnitudes._replace(roughness=system.roughness(u))
    return u, as_floats(control._replace(magnitudes=magnitudes)), notes, past
