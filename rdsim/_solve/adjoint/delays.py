"""The past's part in a derivative. The forward pass keeps every state, so that any step can be repeated."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdsim._solve.operator import System
from rdsim._solve.operator.fields.system import FieldSystem
from rdsim._solve.stepper import Settings
from rdsim._solve.stepper.loop import Passage
from rdsim._solve.stepper.past import Past, Reading, columns, written

# The rates on the two sides of a breakpoint are taken this share of a step from it.
_BESIDE = 1e-4


class Recall:
    """Of one pass through the loop. Without delays it does nothing."""

    def __init__(self, system: System, settings: Settings, past: Past | None, passage: Passage) -> None:
        self._settings, self._passage, self._system = settings, passage, system
        self._past = None if past is None else past._replace(count=passage.remembered.astype(jnp.int32))

    def _reading(self, t: Array, h: Array | None) -> Reading:
        assert isinstance(self._system, FieldSystem) and self._past is not None
        return Reading(self._system, self._past, self._settings.start, t, h)

    @property
    def _own(self) -> np.ndarray:
        return np.array(columns(self._system))  # type: ignore[arg-type]

    def window(self) -> dict[str, Array]:
        return {} if self._past is None else self._reading(*self._passage.step[:2]).read(self._system)  # type: ignore[arg-type]

    def shifted(self, system: Any, u: Array) -> Array:
        """The state, with the derivative in a delay that comes from a jump which returns at the start of this step."""
        if self._past is None:
            return u
        past, (t, h, *_) = self._past, self._passage.step
        lags, slack = jnp.stack(system.lags), _BESIDE * h / 2
        returns = (
            (past.levels[:, None] == 0) & (jnp.abs(past.times[:, None] + lags[None] - t) <= slack)
        ).any(axis=0) & (lags > 0)

        def jump() -> Array:
            windows = (self._reading(t + side * _BESIDE * h, None).read(self._system) for side in (-1, 1))  # type: ignore[arg-type]
            systems = (self._system.during(window.copy) for window in windows)  # type: ignore[attr-defined]
            before, after = (system.rate(u, t) for system in systems)
            return lax.stop_gradient(before - after)

        lag = lags[returns.argmax()]
        return u + (lag - lax.stop_gradient(lag)).astype(u.dtype) * lax.cond(
            returns.any(), jump, lambda: jnp.zeros_like(u)
        )

    def stored(self, before: Array, after: Array) -> Past | None:
        """The past with the states that the pass added."""
        if self._past is None:
            return None
        values = written(
            self._past.values, self._past.count, self._passage.added, before[self._own], after[self._own]
        )
        return self._past._replace(values=values)

    def pull_stored(self, bars: Past | None, u: Array) -> tuple[Array, Array]:
        """What those states add to the cotangents before and after the jumps at the end of the step."""
        nothing, added = jnp.zeros_like(u), self._passage.added
        if bars is None or self._past is None:
            return nothing, nothing
        first, last = (
            bars.values[self._past.count + offset.astype(jnp.int32)] for offset in (0 * added, added - 1)
        )
        return nothing.at[self._own].set(first * (added == 2)), nothing.at[self._own].set(last * (added > 0))

    def pull_window(
        self, bind: Callable[[Any], Any], parameters: Any, bar: dict[str, Array], bars: Past | None
    ) -> tuple[Any, Past | None]:
        """From the cotangent of the window, to that of the parameters and to those of the past."""
        if bars is None or self._past is None:
            return jax.tree.map(jnp.zeros_like, parameters), None
        reading = self._reading(*self._passage.step[:2])
        window, pull = jax.vjp(
            lambda given, *rest: reading.window(bind(given), *rest),
            parameters,
            reading.stored(),
            self._past.first,
        )
        bar_parameters, bar_stored, bar_first = pull(
            {name: bar[name].astype(own.dtype) for name, own in window.items()}
        )
        values = bars.values
        for (slots, column), parts in zip(reading.places, bar_stored, strict=True):
            values = values.at[slots, column].add(jnp.stack(parts))
        return bar_parameters, bars._replace(values=values, first=bars.first + bar_first)
