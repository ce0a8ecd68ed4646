"""What delays add to a pass through the loop."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._solve.operator import System
from rdsim._solve.operator.fields.system import FieldSystem
from rdsim._solve.stepper import past as pasts
from rdsim._solve.stepper.base import Step
from rdsim._solve.stepper.past import Past, Reading
from rdsim._solve.stepper.state import Settings
from rdsim._solve.stepper.timeline import Timeline
from rdsim_kernels.ir.stages import ErrorNorm

# A state that is nearer than this share of a step to another would make the interpolation ill-conditioned.
_NEAREST = 0.05
# The error of the interpolation shortens a step by no more than this factor, which includes the usual safety.
_MOST_SHRINKING, _SAFETY = 0.5, 0.9


class Delays:
    """`system` has no window yet."""

    def __init__(self, system: System, settings: Settings, past: Past) -> None:
        assert isinstance(system, FieldSystem)
        self._system, self._settings, self._past = system, settings, past
        self._controlled = settings.dt is None and not system.is_noisy

    def at(self, t: Array) -> FieldSystem:
        """The system at one moment."""
        return self._system.during(
            lambda: Reading(self._system, self._past, self._settings.start, t, None).read(self._system)
        )

    def over(self, step: Step, u: Array, error_norm: ErrorNorm) -> tuple[FieldSystem, Array]:
        """The system during a step, and the error of its polynomials."""
        window = Reading(self._system, self._past, self._settings.start, step.t, step.length).read(
            self._system
        )
        error = jnp.zeros((), u.dtype)
        if self._controlled:
            size = jnp.abs(u)
            for field in self._system.layout.delays:
                index, level = (
                    self._system.model.species.index(field.operand.value),
                    window[pasts.coefficient_names(field, 0)[0]],
                )
                size = size.at[index].max(jnp.abs(level))
            error = error_norm.norm(pasts.window_error(self._system, window, u, step.length), size)
        return self._system.during(lambda: window), error

    def limits(self, timeline: Timeline, t: Array, wanted: Array, slack: Array) -> tuple[Array, Array, Array]:
        """The longest step from t, the end of the smooth piece that t is in, and the level of the breakpoint there."""
        end, level = pasts.next_breakpoint(self._system, self._past, t, slack)
        others = [(timeline.next_event(t, slack), 0)] if self._settings.events else []
        if self._settings.forcing:
            others.append((timeline.before_switch(t, t + (self._system.layout.degree + 1) * wanted), 1))
        for time, own in others:
            level = jnp.where(
                time < end - slack, own, jnp.where(time <= end + slack, jnp.minimum(level, own), level)
            )
            end = jnp.minimum(end, time)
        return jnp.maximum(pasts.longest_step(self._system, self._past, end), slack), end, level

    def next_length(self, length: Array, step: Step, u: Array, error_norm: ErrorNorm) -> Array:
        """No longer than keeps the states close enough together to be interpolated."""
        if not self._controlled:
            return length
        error = error_norm.norm(pasts.surprise(self._system, self._past, u, step.t + step.length), u)
        factor = _SAFETY * error.astype(length.dtype) ** (-1 / (self._system.layout.degree + 1))
        allowed = step.length * jnp.maximum(factor, _MOST_SHRINKING)
        return jnp.where(
            factor < 1, jnp.minimum(length, allowed), jnp.minimum(length, jnp.maximum(allowed, step.wanted))
        )

    def remember(
        self,
        step: Step,
        t: Array,
        states: tuple[Array, Array],
        accepted: Array,
        piece: tuple[Array, Array],
        slack: Array,
        following: Array,
    ) -> Past:
        """`states` are those before and after any jump at t, and `piece` is the end and the level from `limits`.

        `following` is the length of the next step.
        """
        # This adds nothing, but puts the writing after all that reads the ring. XLA would otherwise copy it whole.
        past = self._past._replace(count=self._past.count + (step.radius + following < 0))
        own, (end, level) = np.array(pasts.columns(self._system)), piece
        ends = t >= end - slack
        apart = (t - pasts.last_time(self._past) > _NEAREST * step.wanted) & (
            end - t > _NEAREST * step.length
        )
        return pasts.remember(
            past,
            t,
            states[0][own],
            states[1][own],
            accepted & (ends | apart),
            jnp.where(ends, level, jnp.inf),
        )
