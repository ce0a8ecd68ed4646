"""Switches and events as smooth maps, so that a derivative knows what they do and when they come.

Were a switch later by δ, the rate before it would act for that much longer, and the rate after it for that much
less. The state thus changes by δ times the difference of the two rates. δ is zero here, but has the derivative
of the switch's time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdsim._solve.adjoint.pullback import Bind
from rdsim._solve.operator import System
from rdsim._solve.stepper import Settings
from rdsim._solve.stepper.impulses import kick
from rdsim._solve.stepper.loop import Passage
from rdsim._solve.stepper.timeline import Timeline


def _rate(system: System, u: Array, t: Array) -> Array:
    return lax.stop_gradient(system.rate(u, t))


def _pull(
    applies: Any,
    function: Callable[[System, Array], Array],
    bind: Bind,
    parameters: Any,
    u: Callable[[], Array],
    bar: Array,
) -> tuple[Any, Array]:
    """The cotangents of the parameters and of the state before a map that is the identity unless it `applies`."""
    unchanged = jax.tree.map(jnp.zeros_like, parameters), bar
    if applies is None:
        return unchanged
    return lax.cond(
        applies,
        lambda: jax.vjp(lambda given, state: function(bind(given), state), parameters, u())[1](bar),
        lambda: unchanged,
    )


class Jumps:
    """What came before and after the step of one pass through the loop."""

    def __init__(self, settings: Settings, passage: Passage) -> None:
        self._settings, self._passage = settings, passage
        self._switched = passage.jump > 0 if settings.forcing else None
        self._fired = ~jnp.isnan(passage.event_time) if settings.events else None
        self._kicked = ~jnp.isnan(passage.noise_from) if settings.noisy else None
        self._end = passage.step.t + passage.step.length

    def _switch(self, system: System, u: Array) -> Array:
        after = self._passage.step.t
        before = after - 2 * self._passage.jump
        delay = Timeline(system, self._settings, u).switch_time(before, after)
        return u + delay * (_rate(system, u, before) - _rate(system, u, after))

    def _events(self, system: System, u: Array) -> Array:
        timeline, (_, _, when, slack, *_) = Timeline(system, self._settings, u), self._passage
        moving = timeline.next_event(when - 2 * slack, slack)
        delay = (moving - lax.stop_gradient(moving)).astype(u.dtype)
        changed = timeline.apply_events(u + delay * _rate(system, u, when - slack), when + delay, slack)
        return system.settle(changed - delay * _rate(system, changed, when + slack), when)

    def _kick(self, system: System, u: Array) -> Array:
        return system.settle(
            kick(system, self._settings, u, self._passage.noise_from, self._passage.noise_to), self._end
        )

    def settled(self, system: System, u: Array) -> Array:
        """The state after a step, with its constraints solved."""
        return system.settle(u, self._end)

    def _shaken(self, system: System, u: Array) -> Array:
        return u if self._kicked is None else lax.cond(self._kicked, lambda: self._kick(system, u), lambda: u)

    def before(self, system: System, u: Array) -> Array:
        return (
            u
            if self._switched is None
            else lax.cond(self._switched, lambda: self._switch(system, u), lambda: u)
        )

    def after(self, system: System, u: Array) -> Array:
        u = u if self._fired is None else lax.cond(self._fired, lambda: self._events(system, u), lambda: u)
        return self._shaken(system, u)

    def _plain_events(self, system: System, u: Array) -> Array:
        if self._fired is None:
            return u
        changed = Timeline(system, self._settings, u).apply_events(
            u, self._passage.event_time, self._passage.slack
        )
        return system.settle(changed, self._end)

    def repeat(self, system: System, u: Array) -> Array:
        """The value of `after`, for a system that cannot be differentiated."""
        return self._shaken(system, self._plain_events(system, u))

    def pull_before(self, bind: Bind, parameters: Any, u: Array, bar: Array) -> tuple[Any, Array]:
        return _pull(self._switched, self._switch, bind, parameters, lambda: u, bar)

    def pull_after(
        self, bind: Bind, parameters: Any, stepped: Callable[[], Array], bar: Array
    ) -> tuple[Any, Array]:
        """`stepped` computes the state before the events, which few passes need."""
        applies = [flag for flag in (self._fired, self._kicked) if flag is not None]
        return _pull(
            jnp.any(jnp.array(applies)) if applies else None, self.after, bind, parameters, stepped, bar
        )

    def pull_settled(
        self, bind: Bind, parameters: Any, stepped: Callable[[], Array], bar: Array
    ) -> tuple[Any, Array]:
        return _pull(
            True if bind(parameters).is_constrained else None, self.settled, bind, parameters, stepped, bar
        )
