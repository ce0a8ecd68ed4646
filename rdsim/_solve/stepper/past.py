"""The states that delays look back to, and the polynomials that a step reads from them.

Accepted states go into a ring, so memory follows the delay and not the run. They are interpolated by Lagrange's
formula, which needs no rates and so suits stiff steps as well as explicit ones. A kink at the start, at an event or at
a switch comes back after each delay, one derivative smoother. Steps end on these breakpoints, and interpolation never
reaches across one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdsim._numerics.fusion import materialised
from rdsim._solve.operator.fields.system import FieldSystem
from rdsim._solve.operator.fields.windows import MIDDLE, PACE, coefficient_names

# A stencil reaches back this many states at most, and a step adds up to two.
_REACH, _ADDED = 6, 2
# A state is too near to the next if they are this share of the usual gap apart.
_CROWDED = 0.05


class Past(NamedTuple):
    """State number n lies in slot n modulo the capacity. A breakpoint has two: the last of a piece and the first."""

    times: Any  # [slot]
    pieces: Any  # [slot]. It numbers the smooth pieces.
    levels: Any  # [slot]. At the first state of a piece, the lowest derivative that may jump. Elsewhere it is infinite.
    values: Any  # [slot, delayed species, *cells]
    first: Any  # [delayed species, *cells]. This is the history, where that is constant.
    count: Any

    @property
    def capacity(self) -> int:
        return len(self.times)


def columns(system: FieldSystem) -> list[int]:
    """The species that are delayed."""
    delayed = {field.operand.value for field in system.layout.delays}
    return [index for index, name in enumerate(system.model.species) if name in delayed]


def start_past(before: Any, after: Any, t: Any, capacity: int, xp: Any = np) -> Past:
    """From the delayed species before and after any events at the start."""
    first = np.arange(capacity) == 0
    values = xp.concatenate([after[None], xp.zeros((capacity - 1, *after.shape), after.dtype)])
    return Past(
        xp.where(first, t, 0.0),
        np.where(first, 0, -1).astype(np.int32),
        np.where(first, 0, np.inf),
        values,
        before,
        np.int32(1),
    )


def _latest(past: Past, s: Array) -> Array:
    """The number of the last state at or before each time, or of the oldest that is kept."""
    numbers = past.count - 1 - (past.count - 1 - np.arange(past.capacity, dtype=np.int32)) % past.capacity
    oldest = jnp.maximum(past.count + _ADDED - past.capacity, 0)
    return jnp.maximum(jnp.where(past.times[None] <= s[:, None], numbers[None], 0).max(axis=1), oldest)


class Stencils(NamedTuple):
    """The states from which each of some times is interpolated, [time, state]."""

    slots: Array
    used: Array  # A short piece has fewer.

    def weights(self, past: Past, s: Array) -> Array:
        times, apart = past.times[self.slots], ~np.eye(self.slots.shape[1], dtype=bool)[None]
        pairs = apart & self.used[:, None] & self.used[..., None]
        gaps = jnp.where(pairs, times[..., None] - times[:, None], 1)
        return self.used * jnp.where(pairs, (s[:, None] - times)[:, None] / gaps, 1).prod(axis=2)


def stencils(past: Past, s: Array, degree: int) -> Stencils:
    latest = _latest(past, lax.stop_gradient(s))
    around = latest[:, None] + np.arange(-degree, degree + 1, dtype=np.int32)[None]
    kept = (around >= jnp.maximum(past.count - past.capacity, 0)) & (around < past.count)
    same = kept & (past.pieces[around % past.capacity] == past.pieces[latest % past.capacity][:, None])
    low, high = latest - same[:, :degree].sum(axis=1), latest + same[:, degree + 1 :].sum(axis=1)
    first = jnp.clip(latest - (degree - 1) // 2, low, jnp.maximum(high - degree, low))
    numbers = first[:, None] + np.arange(degree + 1)[None]
    return Stencils(jnp.minimum(numbers, high[:, None]) % past.capacity, numbers <= high[:, None])


class Reading:
    """The delayed fields from t to t + h. With no h, they are constant at their values at t.

    Attributes:
        places: For each field, the slots and the column of the stored values that it needs.
    """

    def __init__(self, system: FieldSystem, past: Past, start: Any, t: Array, h: Array | None) -> None:
        self._past, self._start, self._t, self._h, layout = past, start, t, h, system.layout
        count = 1 if h is None else layout.degree + 1
        # Chebyshev's points lie strictly within the step, and so on the right side of any breakpoint.
        self._points = -np.cos(np.pi * (np.arange(count) + 0.5) / count)
        self._stencils = [stencils(past, self._times(lag), layout.degree) for lag in system.lags]
        self._species = [system.model.species.index(field.operand.value) for field in layout.delays]
        self.places = [
            (own.slots.ravel(), columns(system).index(i))
            for own, i in zip(self._stencils, self._species, strict=True)
        ]

    def _times(self, lag: Array) -> Array:
        length = 0.0 if self._h is None else self._h
        return self._t - lag + length * jnp.asarray((self._points + 1) / 2, self._t.dtype)

    def stored(self) -> list[list[Array]]:
        """Single slices fuse with the sums that use them, as one gather would not."""
        return [[self._past.values[slot, column] for slot in slots] for slots, column in self.places]

    def _samples(self, system: FieldSystem, index: int, stored: list[Array], first: Array) -> list[Array]:
        """One field at each of Chebyshev's points."""
        times, count, samples = self._times(system.lags[index]), system.layout.degree + 1, []
        for point, weights in enumerate(self._stencils[index].weights(self._past, times).astype(first.dtype)):
            # Differences from the nearest state keep a constant exact, however the weights round.
            nearest, *others = stored[point * count :][:count]
            changes = (weight * (other - nearest) for weight, other in zip(weights[1:], others, strict=True))
            earlier = system.history(self._species[index], jnp.minimum(times[point], self._start))
            earlier = first[self.places[index][1]] if earlier is None else earlier
            samples.append(jnp.where(times[point] < self._start, earlier, nearest + sum(changes)))
        return samples

    def _powers(self, samples: list[Array], degree: int) -> list[Array]:
        fit = np.linalg.inv(np.vander(self._points, increasing=True)).tolist()
        powers = [sum(w * (own - samples[0]) for w, own in zip(row, samples, strict=True)) for row in fit]
        return [samples[0] + powers[0], *powers[1:], *[0 * samples[0]] * (degree + 1 - len(fit))]

    def window(self, system: FieldSystem, stored: list[list[Array]] | None, first: Array) -> dict[str, Array]:
        """The inputs of the polynomials. They are differentiable in the arguments. `stored` defaults to the past's."""
        degree, t, h = system.layout.degree, self._t, self._h
        window = {MIDDLE: t, PACE: 0 * t} if h is None else {MIDDLE: t + h / 2, PACE: 2 / h}

        def all_samples() -> list[list[Array]]:
            return [self._samples(system, i, own, first) for i, own in enumerate(stored or self.stored())]

        samples = all_samples() if h is None else materialised(all_samples, t)
        powers = materialised(lambda: [self._powers(own, degree) for own in samples], t)
        for field, own in zip(system.layout.delays, powers, strict=True):
            window |= zip(coefficient_names(field, degree), own, strict=True)
        return window

    def read(self, system: FieldSystem) -> dict[str, Array]:
        return self.window(system, None, self._past.first)


def window_error(system: FieldSystem, window: dict[str, Array], u: Array, h: Array) -> Array:
    """The last Chebyshev term of each polynomial, shaped as the state.

    A jump in the history keeps it large for any step, but harms less the shorter that is beside the delay.
    """
    estimate, degree = jnp.zeros_like(u), system.layout.degree
    for field, lag in zip(system.layout.delays, system.lags, strict=True):
        share = jnp.where(lag > 0, jnp.minimum((degree + 1) * h / lag, 1), 0).astype(u.dtype) * 0.5 ** (
            degree - 1
        )
        top = share * jnp.abs(window[coefficient_names(field, degree)[-1]])
        estimate = estimate.at[system.model.species.index(field.operand.value)].max(top)
    return system.where_active(estimate)


def surprise(system: FieldSystem, past: Past, u: Array, t: Array) -> Array:
    """About the error of interpolating between states as far apart as the latest, shaped as the state."""
    degree, own = system.layout.degree, np.array(columns(system))
    found = stencils(past, t[None], degree)
    weights = found.weights(past, t[None])[0].astype(u.dtype)
    # With even steps, extrapolating errs about this many times as much as interpolating near the end does.
    change = (
        u[own] - sum(w * past.values[slot] for w, slot in zip(weights, found.slots[0], strict=True))
    ) / 2 ** (degree + 2)
    return system.where_active(jnp.zeros_like(u).at[own].set(change * found.used.all()))


def next_breakpoint(system: FieldSystem, past: Past, t: Array, slack: Array) -> tuple[Array, Array]:
    """Its time and its level. Those that are too smooth to show in the interpolation are left out."""
    lags = jnp.stack(system.lags)[None]
    times = past.times[:, None] + lags
    times = jnp.where(
        (past.levels[:, None] < system.layout.degree) & (lags > slack) & (times > t + slack), times, jnp.inf
    )
    return times.min(), jnp.where(times <= times.min() + slack, past.levels[:, None] + 1, jnp.inf).min()


def shortest_lag(system: FieldSystem) -> Array:
    lags = jnp.stack(system.lags)
    return jnp.where(lags > 0, lags, jnp.inf).min()


def longest_step(system: FieldSystem, past: Past, piece_end: Array) -> Array:
    """A step may not read its own end. A piece must have a whole stencil of states before it ends or is read."""
    newest, count = past.pieces[(past.count - 1) % past.capacity], system.layout.degree + 1
    began = jnp.where(past.levels < jnp.inf, past.times, -jnp.inf).max()
    is_young = (past.pieces == newest).sum() < count
    return jnp.where(
        is_young, jnp.minimum(shortest_lag(system), piece_end - began) / count, shortest_lag(system)
    )


def last_time(past: Past) -> Array:
    return past.times[(past.count - 1) % past.capacity]  # type: ignore[no-any-return]


def written(values: Array, number: Array, added: Array, before: Array, after: Array) -> Array:
    """The ring's values once a step has `added` states: `after`, and if there are two, `before` ahead of it.

    Slots beyond the count hold nothing that is needed, so both are always written.
    """
    capacity = len(values)
    values = values.at[number % capacity].set(jnp.where(added == _ADDED, before, after))
    return values.at[(number + 1) % capacity].set(after)


def remember(past: Past, t: Array, before: Array, after: Array, wanted: Array, level: Array) -> Past:
    """With the delayed species at t, before and after any jump there. A finite `level` starts a new piece."""
    added = jnp.where(level < jnp.inf, _ADDED, 1) * wanted
    slots, piece = (
        (past.count + np.arange(_ADDED)) % past.capacity,
        past.pieces[(past.count - 1) % past.capacity],
    )
    pieces = jnp.where(np.arange(_ADDED) < added, piece + np.arange(_ADDED, dtype=np.int32), -1)
    return past._replace(
        times=past.times.at[slots].set(t),
        pieces=past.pieces.at[slots].set(pieces),
        levels=past.levels.at[slots].set(
            jnp.stack([jnp.inf + level, jnp.where(added == _ADDED, level, jnp.inf)])
        ),
        values=written(past.values, past.count, added, before, after),
        count=past.count + added.astype(past.count.dtype),
    )


def is_full(system: FieldSystem, past: Past, t: Array) -> Array:
    """Whether the next step could overwrite a state that is still needed."""
    oldest = past.count + 2 * _ADDED + _REACH - past.capacity
    return (past.count + 2 * _ADDED > past.capacity) & (
        past.times[oldest % past.capacity] >= t - jnp.stack(system.lags).max()
    )  # type: ignore[no-any-return]


def needed(past: Past, t: float, lag: float) -> Past:
    """On the host, the states that can still be read, in order and with no spare slots."""
    count, times = int(past.count), np.asarray(past.times)
    slots = np.arange(max(count + _ADDED - past.capacity, 0), count) % past.capacity
    slots = slots[max(np.searchsorted(times[slots], t - lag) - _REACH - 1, 0) :]
    arrays = (np.asarray(array)[slots] for array in past[:4])
    return Past._make([*arrays, np.asarray(past.first), np.int32(len(slots))])


def with_breakpoint(past: Past, t: float, before: np.ndarray, after: np.ndarray, level: float) -> Past:
    """On the host, the ring with a piece that ends at t and a new one. It may lose states that are no longer needed."""
    kept = needed(past, t, np.inf)
    times, pieces, levels, values = (array[3 * _ADDED - past.capacity :] for array in kept[:4])
    if times[-1] == t and levels[-1] < np.inf:  # A piece has only just begun.
        values[-1], levels[-1] = after, min(levels[-1], level)
        arrays = [times, pieces, levels, values]
    else:
        # Two states of one piece at nearly the same time would spoil the interpolation.
        crowds = len(times) > 1 and levels[-1] == np.inf and t - times[-1] < _CROWDED * (t - times[-2])
        added = [t, t], pieces[-1] + np.arange(_ADDED), [np.inf, level], [before, after]
        arrays = [
            np.concatenate([old[: len(old) - crowds], new], dtype=old.dtype)
            for old, new in zip((times, pieces, levels, values), added, strict=True)
        ]
    return with_capacity(Past._make([*arrays, kept.first, np.int32(len(arrays[0]))]), past.capacity)


def with_capacity(past: Past, capacity: int) -> Past:
    """From the result of `needed`."""
    spare = capacity - past.capacity
    blanks = (0.0, -1, np.inf, 0.0)
    arrays = (
        np.concatenate([own, np.full((spare, *own.shape[1:]), blank, own.dtype)])
        for own, blank in zip(past, blanks, strict=False)
    )
    return Past._make([*arrays, past.first, past.count])
