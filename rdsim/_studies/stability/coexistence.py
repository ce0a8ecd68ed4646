"""The coexistence states at very many parameter values.

The full search takes milliseconds, so it runs at a few probes only. Their roots seed a multi-start search
at scattered points, or at the anchors of a grid. The rest of a grid starts from its nearest anchor, and
each state then spreads from neighbour to neighbour for as long as it exists.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._base.errors import InputError, warn
from rdsim._numerics.elimination import solve
from rdsim._problem.model import AbstractModel, Parameters
from rdsim._solve.equilibria import search_equilibria
from rdsim._solve.equilibria.roots import distance
from rdsim._solve.equilibria.search import scattered
from rdsim._studies.stability.linearisation import chunk_size, entries, in_chunks, select
from rdsim._studies.stability.setting import HomogeneousModel

# A Newton step this short leaves an error of its square, which is round-off.
_SETTLED = 1e-7
# These bound the search: the points searched in full, the anchors of the coarse grid, the fewest starts at a point, the
# passes that spread states to neighbours, and the states kept at a point.
_PROBES, _ANCHORS, _STARTS, _PASSES, _MOST_STATES = 6, 900, 6, 8, 16
# This many starts are held at a time, which bounds the memory of a large map.
_BLOCK = 2**17
# A relative step below this is round-off.
_NO_STEP = 1e-12
# A species that may change sign is measured against at least this fraction of its largest value.
_FLOOR = 1e-3
# A parameter that is zero is moved by this, to tell a continuum at one point from one everywhere.
_SHIFT = 1e-9
# An iterate below this is on its way to extinction.
_LEAST_SIZE = 1e-30
# Another point's state is disturbed by this much.
_NARROW = 0.01
# A pass that gains at fewer than the first fraction of the points is the last. States within the second distance are
# one.
_FEW, _SAME = 1e-4, 1e-3


@partial(jax.jit, static_argnums=0)
def _newton(
    model: AbstractModel, floors: Array, per_capita: Array, steps: Array, u: Array, values: Parameters
) -> tuple[Array, Array]:
    """States [species, point] and their last steps. A species with a positive floor may change sign.

    Unlike the iteration of a single search, this one is compiled, since a map takes it through millions of points.
    """
    species = range(len(u))

    def advance(carry: tuple) -> tuple:
        index, u, _ = carry
        f, jacobian, *_ = entries(model, list(u), values)
        size = [jnp.maximum(jnp.abs(u[i]), floors[i]) for i in species]
        m = [[jacobian[i][j] * size[j] for j in species] for i in species]
        for i in species:
            m[i][i] -= jnp.where(floors[i] > 0, 0, per_capita) * f[i]
        if len(u) == 2:
            numerators = jnp.stack([m[0][1] * f[1] - m[1][1] * f[0], m[1][0] * f[0] - m[0][0] * f[1]])
            step = numerators / (m[0][0] * m[1][1] - m[0][1] * m[1][0])[None]
        else:
            matrix, rate = jnp.array(m), jnp.array(f)
            # Where the matrix is singular, elimination skips equations, which must not pass for solved.
            step = -solve(matrix, rate)
            step = jnp.where(
                jnp.abs(rate) > 1e3 * jnp.abs(matrix).sum(1) * (jnp.abs(step).max(0) + _NO_STEP)[None],
                1,
                step,
            )
        step = jax.lax.optimization_barrier(step)
        moved = u + jnp.stack(size) * jnp.clip(step, jnp.where(floors > 0, -30, -0.85)[:, None], 30)
        return index + 1, moved, sum(jnp.abs(part) for part in step)

    def unfinished(carry: tuple) -> Array:
        return (carry[0] < steps) & (carry[2] > _SETTLED).any()

    return jax.lax.while_loop(unfinished, advance, (0, u, jnp.ones_like(u[0])))[1:]


class Coexistence:
    """`states` [slot, species, point] holds `counts[point]` states for each point, and NaN after them.

    `values` are numbers, or arrays over the points; `shape` is that of their grid, if they form one.
    """

    def __init__(
        self, setting: HomogeneousModel, values: Mapping[str, Any], shape: tuple[int, ...] | None
    ) -> None:
        self._setting, self._values = setting, values
        self._generator = np.random.default_rng(0)
        self._size = max(map(np.size, values.values()), default=1)
        self.states = np.full((1, len(setting.species), self._size), np.nan)
        self.counts = np.zeros(self._size, np.int8)
        probes = np.unique(np.linspace(0, self._size - 1, _PROBES).astype(int))
        roots = [self._thorough(point) for point in probes]
        sizes = np.abs(np.concatenate(roots)).max(axis=0, initial=0)
        self._floors = np.where(setting.signed, _FLOOR * np.where(sizes > 0, sizes, 1), 0)
        for point, found in zip(probes, roots, strict=True):
            self._add(np.full(len(found), point), found.T)
        if len(probes) < self._size:
            with np.errstate(all="ignore"):
                self._search(shape)

    def _thorough(self, point: int) -> np.ndarray:
        setting, signed = self._setting, self._setting.signed
        values = select(self._values, point)
        found = search_equilibria(
            setting.model, values, signed=bool(signed.any()), coexistence=not signed.any()
        )
        if (found.continuum[:, ~signed] > 0).all(axis=1).any():
            shifted = {
                name: value * 1.001 + _SHIFT if np.ndim(self._values[name]) else value
                for name, value in values.items()
            }
            if len(search_equilibria(setting.model, shifted, coexistence=True).continuum):
                raise InputError(
                    "case: the kinetics have a continuum of equilibria, as with a conserved total, so the "
                    "parameters do not determine a state. Give each species a value in [initial], without NAME_eq."
                )
            where = ", ".join(f"{name} = {values[name]:g}" for name in values if np.ndim(self._values[name]))
            warn(f"At {where} the equilibria form a continuum. The map counts isolated states only.")
        return found.states[(found.states[:, ~signed] > 0).all(axis=1)]

    def _add(self, points: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Stores those that are new, and returns their points."""
        gained, owner = [points[:0]], np.empty(self._size, np.int32)
        while len(points):
            fresh = self.counts[points] < _MOST_STATES
            for slot in self.states[: self.counts[points].max()]:
                known = slot[:, points]
                size = np.maximum(np.abs(known), self._floors[:, None])
                fresh &= ~(np.abs(known - states) <= 10 * _SETTLED * size).all(axis=0)
            if not fresh.all():
                points, states = points[fresh], states[:, fresh]
            owner[points] = order = np.arange(len(points))
            first = owner[points] == order
            chosen = points[first]
            slots = self.counts[chosen]
            if slots.max(initial=0) == len(self.states):
                self.states = np.concatenate([self.states, np.full_like(self.states[:1], np.nan)])
            for species, row in enumerate(states):
                self.states[slots, species, chosen] = row[first]
            self.counts[chosen] += 1
            gained.append(chosen)
            points, states = points[~first], states[:, ~first]
        return np.concatenate(gained)

    def _solve(self, points: np.ndarray, starts: np.ndarray, per_capita: float = 1.0) -> np.ndarray:
        """Runs Newton's method, and returns the points that gained a state."""
        gained = [points[:0]]
        for steps in (6, 12, 30):  # The few that are slow go on without the rest.
            if not len(points):
                break
            newton = partial(_newton, self._setting.model, self._floors, per_capita, steps)
            starts, lengths = in_chunks(newton, starts, select(self._values, points), chunk_size(len(starts)))
            size = np.maximum(np.abs(starts), self._floors[:, None])
            alive = (size.min(axis=0) > _LEAST_SIZE) & (size.max(axis=0) < 1e30)
            done, going = alive & (lengths <= _SETTLED), alive & (lengths > _SETTLED)
            gained.append(self._add(points[done], starts.compress(done, axis=1)))
            points, starts = points[going], starts[:, going]
        return np.concatenate(gained)

    def _starts(self, points: np.ndarray, turn: int) -> np.ndarray:
        """Around the point's own states, around other points' states, and anywhere."""
        generator, shape = self._generator, (len(points), len(self._floors))
        hints = np.array([np.ravel(value)[0] for value in self._values.values()], float)
        starts = generator.permutation(scattered(generator, shape, hints))
        if len(known := np.flatnonzero(self.counts)):
            kind = generator.integers(4, size=len(points))
            own = (kind == 1) & (self.counts[points] > 0)
            source = np.where(own, points, generator.choice(known, len(points)))
            borrowed = self.states[generator.integers(self.counts[source]), :, source]
            width = np.where(own | (kind == 2), generator.choice([0.1, 0.5, 2], len(points)), _NARROW)
            borrowed *= np.exp(width[:, None] * generator.normal(size=shape))
            starts = np.where(kind[:, None] > 0, borrowed, starts)
        flipped = self._setting.signed & (generator.random(shape) < 0.3 + 0.1 * (turn % 3))
        return np.where(flipped, -starts, starts).T

    def _multistart(self, points: np.ndarray) -> None:
        """Goes on until a pass finds next to nothing new."""
        each = max(_STARTS, min(64, chunk_size(len(self._floors)) // len(points)))
        for turn in range(_PASSES):
            gained = 0
            for block in np.array_split(points, -(-len(points) * each // _BLOCK)):
                repeated = np.repeat(block, each)
                gained += len(self._solve(repeated, self._starts(repeated, turn), float(turn != 1)))
            if turn >= 2 and gained <= _FEW * len(points):
                break

    def _follow(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Starts each target from every state of its source."""
        counts, gained = self.counts[sources], [targets[:0]]
        for slot in range(counts.max(initial=0)):
            chosen = counts > slot
            gained.append(self._solve(targets[chosen], self.states[slot].take(sources[chosen], axis=1)))
        return np.concatenate(gained)

    def _spread(self, front: np.ndarray, shape: tuple[int, ...]) -> None:
        """Tries the states of the `front` at each neighbour that has fewer."""
        while len(front):
            pairs = []
            for axis, length in enumerate(shape):
                stride = math.prod(shape[axis + 1 :])
                place = front // stride % length
                for sources, offset in ((front[place > 0], -stride), (front[place < length - 1], stride)):
                    sources = sources[self.counts[sources] > self.counts[sources + offset]]
                    pairs.append((sources, sources + offset))
            front = np.unique(self._follow(*np.concatenate(pairs, axis=1)))

    def _fill(self, shape: tuple[int, ...]) -> None:
        sides = list(shape)
        while math.prod(sides) > _ANCHORS and max(sides) > 2:
            sides[np.argmax(sides)] = max(2, int(max(sides) / 1.1))
        nearest = np.zeros((), int)
        anchors = np.zeros((), int)
        for length, side in zip(shape, sides, strict=True):
            spacing = max(length - 1, 1) / max(side - 1, 1)
            anchors = anchors[..., None] * length + np.rint(np.arange(side) * spacing).astype(int)
            nearest = nearest[..., None] * length + np.rint(
                np.rint(np.arange(length) / spacing) * spacing
            ).astype(int)
        self._multistart(anchors.ravel())
        for first in range(0, self._size, _BLOCK):
            targets = np.arange(first, min(first + _BLOCK, self._size))
            self._follow(nearest.ravel()[targets], targets)
        counts, edge = self.counts.reshape(shape), np.zeros(shape, bool)
        for axis in range(len(shape)):
            rise, marked = np.moveaxis(np.diff(counts, axis=axis), axis, 0), np.moveaxis(edge, axis, 0)
            marked[1:] |= rise > 0
            marked[:-1] |= rise < 0
        self._spread(np.flatnonzero(edge), shape)

    def _search(self, shape: tuple[int, ...] | None) -> None:
        if shape:
            self._fill(shape)
        else:
            self._multistart(np.arange(self._size))
        # An audit by the full search, where fewest states were found and anywhere.
        poorest = np.flatnonzero(self.counts == self.counts.min())
        audited = np.append(self._generator.choice(poorest, 3), self._generator.integers(self._size, size=3))
        missed = 0
        for point in audited:
            known = self.states[: self.counts[point], :, point]
            found = [
                state for state in self._thorough(point) if not (distance(known, state[None]) < _SAME).any()
            ]
            gained = self._add(np.full(len(found), point), np.reshape(found, (-1, len(self._floors))).T)
            missed += bool(len(gained))
            if shape:
                self._spread(gained, shape)
        if missed:
            warn(
                f"A full search at {len(audited)} points of the map found further coexistence states at {missed}, "
                "so others may be missing. Narrow the ranges, and check points with `rdsim.analyze`."
            )
        if self.counts.max() == _MOST_STATES:
            warn(f"Some points have {_MOST_STATES} or more coexistence states; only so many were examined.")
