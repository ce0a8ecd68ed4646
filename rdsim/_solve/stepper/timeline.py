"""Where steps must end in time: on the switches of the forcing, within its smooth pulses, and on events.

Switches are found ahead of each step, by interval arithmetic on the parts of the terms that depend on t. A step
ends a few units of round-off before a switch, and the next starts as far behind it, so no stage sees the
wrong side.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdsim._numerics.intervals import SWITCHING, Enclosure, Interval
from rdsim._problem.case.events import Event
from rdsim._problem.expression import evaluate
from rdsim._solve.operator import System
from rdsim._solve.operator.metric import spacing_key
from rdsim._solve.stepper.state import Settings
from rdsim_kernels.ir.graph import STATE, TIME

# Back ends order their arithmetic differently, so they may disagree about a switch's time by this many roundings.
_MARGIN_ULPS = 4
# At t = 0 there is no round-off to go by. The margin is then this share of the time ahead.
_LEAST_MARGIN = 1e-30
# A switch is crossed by a jump of this many margins, and times within one more count as the same.
CROSSING = 3
# Where more cells than this switch at times of their own, ending a step on each would take too long. Their
# switches are then left to the error control, and only a pulse that it could miss shortens a step.
_MOST_LOCATED = 4096
# Bisection to round-off takes up to 250 tests. More are needed only where loose bounds graze a threshold.
_MOST_TESTS = 400
_END_OF_TIME = 1e30


def _any(flags: Sequence[Any]) -> Array:
    return functools.reduce(
        jnp.logical_or, (jnp.any(flag) for flag in flags if flag is not None), jnp.bool_(False)
    )


class Timeline:
    """The forcing and the events of a system. `u` stands in for the state wherever a term mixes it with time."""

    def __init__(self, system: System, settings: Settings, u: Array) -> None:
        self._system, self._settings, self._u, self._forcing = system, settings, u, settings.forcing
        self._varying = self._forcing.varying_with(TIME) if self._forcing else []
        self._located, self._watched, self._smooth = list[int](), list[int](), list[int]()
        if self._forcing is None:
            return
        switching = {index for index in self._varying if self._node(index).operation in SWITCHING}
        self._located = sorted(filter(self._can_locate, switching))
        unlocated, stepwise = switching - set(self._located), self._forcing.stepwise(TIME)
        combined = {index for index in stepwise if unlocated & self._forcing.graph.needed([index])}
        self._watched = sorted(unlocated | combined)
        self._smooth = [index for index in self._varying if index not in stepwise]

    def _node(self, index: int) -> Any:
        assert self._forcing is not None
        return self._forcing.graph.nodes[index]

    def _can_locate(self, index: int) -> bool:
        if self._node(index).varies & STATE:
            return False
        return math.prod(jax.eval_shape(lambda: self._between(0.0).pieces(index).low).shape) <= _MOST_LOCATED

    def _between(self, start: Any, end: Any = None) -> Enclosure:
        """The terms from one time to another, or at one time."""
        assert self._forcing is not None
        system, dtype = self._system, self._u.dtype
        known: dict[Any, Any] = {**system.values, **dict(zip(system.model.species, self._u, strict=True))}
        for axis, name in enumerate(system.model.coordinates):
            half = 0.5 * system.values.get(spacing_key(axis), 0)
            known[axis, False], known[axis, True] = known[name].min() - half, known[name].max() + half
        inputs = {name: Interval.exactly(value) for name, value in known.items()}
        first = jnp.asarray(start, dtype)
        inputs["t"] = Interval(first, first if end is None else jnp.asarray(end, dtype))
        return Enclosure(self._forcing.graph, inputs, jnp, dtype)

    def margin(self, t: Array, ahead: Array) -> Array:
        """The distance that is kept from a switch near t, in a stretch that has `ahead` to go."""
        return _MARGIN_ULPS * jnp.finfo(self._u.dtype).eps * jnp.abs(t) + _LEAST_MARGIN * ahead

    def _undecided(self, start: Array, end: Array) -> list[Array]:
        terms = self._between(start, end)
        return [terms.pieces(index).width > 0 for index in self._located]

    def _switch_test(self, t: Array, margin: Array) -> Callable[[Array, Array], Array]:
        """Whether there may be a switch between two times. Comparisons of equal things are never decided."""
        here, later = (
            self._undecided(t + n * margin, t + (n + 1) * margin) for n in (4 * CROSSING, 8 * CROSSING)
        )

        def may_switch(start: Array, end: Array) -> Array:
            flags = zip(self._undecided(start, end), here, later, strict=True)
            return _any([undecided & ~(first & second) for undecided, first, second in flags])

        return may_switch

    def on_switch(self, t: Array, margin: Array) -> Array:
        """Whether a step from t must first cross a switch."""
        if not self._located:
            return jnp.bool_(False)
        return self._switch_test(t, margin)(t - margin / 2, t + (CROSSING - 1) * margin)

    def _flipped(self, indices: Sequence[int], start: Array, end: Array) -> list[Array]:
        before, after = self._between(start), self._between(end)
        return [jnp.abs(after.pieces(index).low - before.pieces(index).low) > 0 for index in indices]

    def before_switch(self, t: Array, end: Array) -> Array:
        """The time just before the first switch up to `end`; infinite if there is none."""
        if not self._located:
            return jnp.full_like(t, jnp.inf)
        ahead = end - t
        may_switch, end = self._switch_test(t, self.margin(t, ahead)), end + self.margin(end, ahead)

        def searching(search: tuple[Array, Array, Array]) -> Array:
            clear, width, tests = search
            return (clear < end) & (width > self.margin(clear, ahead) / 8) & (tests < _MOST_TESTS)

        def test(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            clear, width, tests = search
            trial = jnp.minimum(clear + width, end)
            blocked = may_switch(clear, trial)
            return (
                jnp.where(blocked, clear, trial),
                jnp.where(blocked, 0.5, 1.25) * (trial - clear),
                tests + 1,
            )

        clear, _, tests = lax.while_loop(searching, test, (t, 2 * (end - t), jnp.int32(0)))
        found = (clear < end) & ((tests < _MOST_TESTS) | _any(self._flipped(self._located, clear, end)))
        return jnp.where(found, clear - self.margin(clear, ahead), jnp.inf)

    def hides_pulse(self, start: Array, end: Array) -> Array:
        """Whether the forcing may do something between two times that a step's stages would not show."""
        terms, flips = self._between(start, end), self._flipped(self._watched, start, end)
        returns = [(terms.pieces(i).width > 0) & ~flip for i, flip in zip(self._watched, flips, strict=True)]
        return _any([*map(terms.unresolved, self._smooth), *returns])

    def resolving(self, t: Array, length: Array, shortest: Array) -> Array:
        """The length, halved until a step of it hides no pulse, but no shorter than `shortest`."""
        if not self._forcing:
            return length
        return lax.while_loop(
            lambda trial: (trial > shortest) & self.hides_pulse(t, t + trial),
            lambda trial: jnp.maximum(trial / 2, shortest),
            length,
        )

    def is_calm(self, t: Array) -> Array:
        """Whether nothing depends on time from t on."""
        calm = (self.next_event(t, 0 * t) == jnp.inf) & (not self._system.lags)
        if self._forcing is None:
            return calm
        unmixed = self._forcing.graph.frontier(
            jax.tree.leaves(self._forcing.outputs), lambda index: not self._node(index).varies & STATE
        )
        terms = self._between(t, _END_OF_TIME)
        return calm & ~_any(
            [~(terms[index].width == 0) for index in unmixed if self._node(index).varies & TIME]
        )

    def switch_time(self, before: Array, after: Array) -> Array:
        """Zero, but with the derivative in the parameters of the time of the switch between these two."""
        stepwise = self._forcing.stepwise(TIME) if self._forcing else frozenset()
        causes = [i for i in self._located if not stepwise.intersection(self._node(i).arguments)]
        delay = jnp.zeros((), self._u.dtype)
        for index, flipped in zip(causes, self._flipped(causes, before, after), strict=True):
            trigger, slope = jax.jvp(
                lambda t: self._between(t).trigger(index),  # noqa: B023
                (after,),
                (jnp.ones_like(after),),
            )
            cell = jnp.argmax(flipped)
            trigger, slope = trigger.ravel()[cell], lax.stop_gradient(slope.ravel()[cell])
            moves = flipped.any() & (jnp.abs(slope) > 0)
            delay = jnp.where(
                moves, (lax.stop_gradient(trigger) - trigger) / jnp.where(moves, slope, 1), delay
            )
        return delay

    def _event_time(self, event: Event, after: Array) -> Array:
        """The first time of an event that is later than `after`; infinite if there is none."""
        values, start = self._system.values, self._settings.start
        if event.period is not None:
            period = jnp.asarray(evaluate(event.period, values, jnp), after.dtype)
            count = jnp.maximum(jnp.floor((after - start) / period) + 1, 1)
            return jnp.where(period > 0, start + count * period, jnp.nan)
        fixed = np.array([evaluate(node, {}) for node in event.at if not node.names], after.dtype)
        moving = jnp.array([evaluate(node, values, jnp) for node in event.at if node.names], after.dtype)
        times = jnp.concatenate([fixed, moving])
        return jnp.where(times > after, times, jnp.inf).min()

    def next_event(self, t: Array, slack: Array) -> Array:
        """The first time of any event after t. Those within `slack` of t have been applied."""
        times = (self._event_time(event, t + slack) for event in self._settings.events)
        return functools.reduce(jnp.minimum, times, jnp.full_like(t, jnp.inf))

    def apply_events(self, u: Array, t: Array, slack: Array) -> Array:
        """The state after the events within `slack` of t, in their order. Within one, all species change at once."""
        for event in self._settings.events:
            values, changed = self._system.evaluator(u, t), u
            for species, node in event.assignments:
                changed = changed.at[species].set(jnp.asarray(values(node), u.dtype))
            due = self._event_time(event, lax.stop_gradient(t) - slack) <= t + slack
            u = jnp.where(due, self._system.where_active(changed, u), u)
        return u
