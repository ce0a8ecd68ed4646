"""The compiled loop: takes steps up to a given time, choosing their length."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdsim._operator import Scales, System
from rdsim._pytrees import STATIC
from rdsim._stepper.base import Step
from rdsim._stepper.methods import METHODS, better_method
from rdsim._stepper.stabilised import Stabilised
from rdsim_kernels.stages import Gauge

_RADIUS_MARGIN = 1.02
_MOST_GROWTH = 1.2  # of the radius from one estimate to the next, that is allowed for
_OLDEST_SCALES = 16  # steps
_STAGES_PER_AGE = 16
_SAFETY = 0.85


class Status(IntEnum):
    RUNNING = 0
    SWITCH = 1  # `Control.favoured` should take over
    NOT_FINITE = 2
    COLLAPSED = 3
    UNSTABLE = 4  # a fixed step that no stage count can make stable


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    rtol: Any
    atol: Any  # [species]
    dt: Any = None  # a fixed step; None to adapt
    method: str = field(default="rkc", metadata=STATIC)
    alternatives: tuple[str, ...] = field(default=(), metadata=STATIC)
    densities: tuple[bool, ...] = field(default=(), metadata=STATIC)


class Control(NamedTuple):
    """All that the loop remembers besides the state. Every entry is a float."""

    t: Any
    step: Any  # the next one to try; zero before the first
    last_step: Any
    last_error: Any  # zero after a rejection
    scales: Scales
    scales_left: Any  # steps until they are estimated again
    scales_life: Any
    lowest: Any  # [species], as of the last estimate of the scales, or the last return
    favoured: Any
    streak: Any  # steps in a row that favoured that method
    patience: Any  # the streak that ends in a switch
    accepted: Any
    rejected: Any
    evaluations: Any
    status: Any


def start_control(t: Any, species: int) -> Control:
    zero = Control._make([0.0] * len(Control._fields))
    return zero._replace(t=t, scales=Scales(0.0, 0.0, 0.0, 0.0), lowest=np.zeros(species), patience=10.0)


class Taken(NamedTuple):
    """The outcome of one pass through the loop."""

    u: Array
    f: Array
    control: Control


def _floats(control: Control) -> Control:
    return jax.tree.map(lambda value: jnp.asarray(value, jnp.result_type(float)), control)


def _lowest(system: System, u: Array) -> Array:
    """Each species' lowest value, if that is negative."""
    return jnp.minimum(system.where_active(u).min(axis=tuple(range(1, u.ndim))), 0)


def _refresh(system: System, settings: Settings, u: Array, control: Control) -> Control:
    """Scales that hardly changed are trusted for twice as long."""
    scales = Scales(*system.scales(u, control.t))
    now, before = (s.diffusion + s.drift + s.reaction for s in (scales, control.scales))
    steady = jnp.abs(now - before) <= (_RADIUS_MARGIN - 1) * now
    life = jnp.where(
        steady, jnp.clip(2 * control.scales_life, 1, _OLDEST_SCALES), jnp.ceil(control.scales_life / 2)
    )
    if isinstance(METHODS[settings.method], Stabilised):
        if settings.dt is not None:
            life = jnp.ones_like(life)  # No error control would catch a stale bound.
        else:  # A radius that has grown will go on growing, and the next estimate may be twice as far off.
            growth = jnp.where(before > 0, jnp.clip(now / before, 1, _MOST_GROWTH), 1)
            scales = scales._replace(total=scales.total * jnp.maximum(growth**2 / _RADIUS_MARGIN, 1))
    life = jnp.maximum(life, 1)
    return _floats(
        control._replace(scales=scales, scales_left=life, scales_life=life, lowest=_lowest(system, u))
    )


def _next_length(control: Control, h: Array, error: Array, order: int) -> Array:
    """The classical rule, held back when the error has been growing."""
    error = jnp.maximum(error, 1e-10)
    factor = _SAFETY * error ** (-1 / order)
    trend = h / control.last_step * (control.last_error / error) ** (1 / order)
    factor *= jnp.where(
        (control.last_error > 0) & (error <= 1) & (h >= control.last_step / 2), jnp.minimum(trend, 1), 1
    )
    after_rejection = (control.last_error == 0) & (control.accepted > 0)
    factor = jnp.clip(jnp.nan_to_num(factor, nan=0.2), 0.1, jnp.where(after_rejection, 1, 8))
    # A step cut short to hit a saved time is no evidence against the longer one.
    return jnp.where(factor >= 1, jnp.maximum(h * factor, control.step), h * factor)


def take_step(
    system: System, settings: Settings, now: Taken, span: tuple[Any, Any], batched: bool = True
) -> tuple[Taken, Step]:
    """Tries one step towards the end of `span`, the save interval."""
    stepper, fixed, stop = METHODS[settings.method], settings.dt is not None, span[1]
    u, f, control = now
    control = lax.cond(
        control.scales_left <= 0, lambda: _refresh(system, settings, u, control), lambda: control
    )
    radius, remaining = _RADIUS_MARGIN * control.scales.total, stop - control.t
    longest, resolution = (
        stepper.longest(u, radius, control.scales.drift * (not fixed)),
        4 * jnp.finfo(remaining.dtype).eps * jnp.abs(control.t),
    )
    if fixed:
        wanted = settings.dt
        pieces = jnp.ceil((remaining - resolution) / wanted - 1e-6)
    else:
        first = jnp.minimum(1e-3 * (stop - span[0]), 0.1 / radius)
        wanted = jnp.minimum(1.05 * jnp.where(control.step > 0, control.step, first), longest)
        pieces = jnp.ceil(remaining / wanted)
    pieces = jnp.maximum(pieces, 1)
    h = remaining / pieces
    # Batches amortise the check for NaN. After one fails, single steps find the time.
    batch = (
        jnp.where(control.rejected > 0, 1, np.clip(2**29 // u.size, 16, 256))
        if stepper.batches and batched
        else 1
    )
    repeats = jnp.minimum(pieces, batch)
    step = Step(control.t, h, radius, repeats.astype(jnp.int32))

    size, threshold = jnp.asarray(system.unknowns(u), u.dtype), jnp.inf if fixed else 1.0
    positive = jnp.array(settings.densities) & (control.lowest > -10 * settings.atol)
    gauge = Gauge(settings.atol, jnp.asarray(settings.rtol), positive, size, jnp.asarray(threshold, u.dtype))
    if fixed:  # Huge tolerances keep a finite state's error finite.
        gauge = gauge._replace(atol=jnp.ones_like(gauge.atol), rtol=jnp.ones_like(gauge.rtol))
    (u, f, error), evaluations = stepper.attempt(system, u, f, step, gauge, exact=fixed)
    accepted, error = error <= threshold, error.astype(h.dtype)

    if fixed:
        status = jnp.where(accepted | (repeats > 1), Status.RUNNING, Status.NOT_FINITE)
        status, length = jnp.where(h > longest, Status.UNSTABLE, status), h
    else:
        assert stepper.estimate_order is not None
        length = jnp.minimum(_next_length(control, h, error, stepper.estimate_order), stop - span[0])
        collapsed = ~(jnp.minimum(length, longest) > jnp.maximum(resolution, 1e-30 * remaining))
        status = jnp.where(collapsed, Status.COLLAPSED, Status.RUNNING)
    favoured, streak = control.favoured, control.streak
    if settings.alternatives:
        favoured = better_method(
            settings.method, settings.alternatives, h, longest, stop - span[0], control.scales
        )
        streak = jnp.where(favoured == control.favoured, streak + accepted, 0)
        switch = (streak >= control.patience) & (favoured != list(METHODS).index(settings.method))
        status = jnp.where(switch & (status == Status.RUNNING), Status.SWITCH, status)
    # A step of many stages goes far, and costs much more than an estimate does.
    ageing = jnp.maximum(evaluations / _STAGES_PER_AGE, 1) if isinstance(stepper, Stabilised) else 1
    control = control._replace(
        t=jnp.where(accepted, jnp.where(repeats == pieces, stop, control.t + repeats * h), control.t),
        step=length,
        last_step=h,
        last_error=jnp.where(accepted, jnp.maximum(error, 1e-2), 0),
        scales_left=jnp.where(
            accepted | (control.scales_left == control.scales_life),
            control.scales_left - accepted * ageing,
            0,
        ),
        favoured=favoured,
        streak=streak,
        accepted=control.accepted + accepted * repeats,
        rejected=control.rejected + ~accepted,
        evaluations=control.evaluations + evaluations,
        status=status,
    )
    return Taken(u, f, _floats(control)), step


def begin(system: System, settings: Settings, u: Array, control: Control) -> Taken:
    """The rate is not part of what is remembered, so that a resumed run repeats an unbroken one."""
    if not METHODS[settings.method].uses_rate:
        return Taken(u, jnp.zeros((), u.dtype), _floats(control))
    return Taken(u, system.rate(u, control.t), _floats(control._replace(evaluations=control.evaluations + 1)))


def advance(
    system: System,
    settings: Settings,
    u: Array,
    control: Control,
    span: tuple[Any, Any],
    budget: Any,
    notes: Any = None,
    watch: Callable[[Any, Taken], Any] = lambda notes, now: notes,
) -> tuple[Array, Control, Any]:
    """Steps until the end of `span`, a change of status, or `budget` more evaluations.

    After each try, `watch` brings `notes` up to date.
    """
    last = control.evaluations + budget

    def going(carry: tuple[Taken, Any]) -> Array:
        now = carry[0].control
        return (now.t < span[1]) & (now.status == Status.RUNNING) & (now.evaluations < last)

    def step(carry: tuple[Taken, Any]) -> tuple[Taken, Any]:
        now = take_step(system, settings, carry[0], span)[0]
        return now, watch(carry[1], now)

    end, notes = lax.while_loop(going, step, (begin(system, settings, u, control), notes))
    return end.u, _floats(end.control._replace(lowest=_lowest(system, end.u))), notes
