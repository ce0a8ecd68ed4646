"""Drift and taxis at any cell Péclet number, with no overshoot.

The flux is the upwind one, plus as much of its difference from the central flux as can be added without making
a new extremum. That is all of it wherever diffusion dominates or the solution is smooth. Three things make
room for it: diffusion across the face; a slope of the same sign upstream, as in total-variation-diminishing
schemes; and an extremum that is already there and is smooth, which those schemes would flatten.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rdsim._problem.model import AbstractModel, Parameters
from rdsim._solve.operator.fluxes import carried
from rdsim_kernels.xla.kernel import cut

# Were diffusion cancelled in full, round-off would decide the sign of the flux from an empty cell.
DIFFUSION_SHARE = 1 - 1e-6
# Beside the top of a parabola, the central flux needs room for one second difference.
_CURVATURE_ROOM = 2.0
# That room opens gradually as a slope upstream turns, so that the flux is continuous in the state.
_OPENING = 4.0
# A density's face value exceeds that of the upwind cell by at most this multiple of it, so it stays positive.
_MOST_EXCESS = 3.0
# The limiter looks this many faces upstream.
_UPSTREAM = 3
# A profile is continued beyond a wall only if it bends alike over this many faces. A front is narrower than that.
_SMOOTH_FACES = 6


def _common_part(bends: Sequence[Array]) -> Array:
    """The size of these second differences, if they have one sign and differ less than twofold; otherwise zero."""
    lowest, highest = reduce(jnp.minimum, bends), reduce(jnp.maximum, bends)
    return jnp.maximum(jnp.maximum(2 * lowest - highest, lowest - 2 * highest), 0)


def _beyond_wall(inside: Sequence[Array]) -> list[Array]:
    """The differences across the wall and further out, from those inside, which start at the wall.

    A smooth profile goes on along a parabola, so that an extremum is known as it enters. Any other goes on
    straight: to guess an extremum behind a front would let the front overshoot.
    """
    # Over two cells, the ripple that the central flux leaves at a wall cancels.
    bends = [outer - inner for outer, inner in zip(inside, inside[2:], strict=False)]
    guesses = list(inside[2::-1])
    for _ in range(_UPSTREAM + 1):
        guesses.append(3 * (guesses[-1] - guesses[-2]) + guesses[-3])
    # The guess is trusted in full once the bends agree well, and gradually before, which keeps the flux continuous.
    # The bends are scaled first, or the derivative of this ratio would overflow ahead of a front.
    unit = lax.stop_gradient(reduce(jnp.maximum, map(jnp.abs, bends)))
    bends = [bend / jnp.maximum(unit, jnp.finfo(unit.dtype).tiny ** 0.5) for bend in bends]
    trust = jnp.minimum(_OPENING * _common_part(bends) / jnp.maximum(jnp.abs(bends[0]), 0.5), 1)
    return [inside[0] + trust * (guess - inside[0]) for guess in guesses[3:]]


def _smooth_extremum(ahead: Array, here: Array, behind: Sequence[Array]) -> Array:
    """The room that an extremum just upstream makes. Arguments are differences across successive faces."""
    curvature = _common_part([ahead - here, here - behind[0], behind[0] - behind[1]])
    turned = reduce(jnp.maximum, (-jnp.sign(here) * slope for slope in behind), jnp.zeros_like(here))
    return jnp.minimum(_CURVATURE_ROOM * curvature, _OPENING * turned)


class LimitedFlux:
    """The fluxes of one species along one axis, times the cell size. Entry i is the face after cell i.

    `is_open` is false for faces on a wall or on the edge of a mask.
    """

    def __init__(
        self,
        model: AbstractModel,
        values: Parameters,
        u: Array,
        t: Array,
        species: int,
        axis: int,
        is_open: Array,
    ) -> None:
        self._model, self._values, self._u, self._t = model, values, u, t
        self._species, self._axis, self._open = species, axis, is_open

    def _shift(self, array: Any, cells: int) -> Array:
        """The values that many cells further along."""
        return jnp.roll(jnp.broadcast_to(array, self._open.shape), -cells, self._axis)

    def _arguments(self, own: Array) -> tuple:
        state = [own if index == self._species else other for index, other in enumerate(self._u)]
        return state, self._values, [self._values[axis] for axis in self._model.coordinates], self._t

    def _central(self, lower: Array, upper: Array, spacing: ArrayLike) -> Array | None:
        """The central flux, were these the species' values on the two sides of each face."""
        actual, below, above = (
            self._model.terms(*self._arguments(own)).transport[self._species]
            for own in (self._u[self._species], lower, self._shift(upper, -1))
        )
        drops = [g - self._shift(g, 1) for _, g in actual.taxis]
        above = jax.tree.map(lambda term: self._shift(term, 1), above)
        parts = [carried(transport, drops, self._axis, spacing) for transport in (below, above)]
        return None if parts[0] is None else 0.5 * (parts[0] + parts[1])

    def _upwind(self, lower: Array, upper: Array, spacing: ArrayLike) -> tuple[Array, Array, Array]:
        """The monotone flux of first order, whether the flow is up the axis, and its speed times the cell size."""
        (from_lower, lower_speed), (from_upper, upper_speed) = (
            jax.jvp(lambda value: self._central(value, value, spacing), (own,), (jnp.ones_like(own),))
            for own in (lower, upper)
        )
        secant = jnp.sign(from_upper - from_lower) * jnp.sign(upper - lower)
        one_way = jnp.sign(lower_speed) == jnp.sign(upper_speed)
        forward = jnp.where(one_way, lower_speed > 0, secant > 0)
        speed = jnp.maximum(jnp.abs(lower_speed), jnp.abs(upper_speed))
        # Where a nonlinear flow parts, neither side is upwind, and the Lax–Friedrichs flux opens the fan.
        parting = 0.5 * (from_lower + from_upper - speed * (upper - lower))
        upwind = jnp.where(forward, from_lower, from_upper)
        return jnp.where((lower_speed < 0) & (upper_speed > 0), parting, upwind), forward, speed

    def _differences(self, difference: Array, periodic: bool) -> Callable[[int], Array]:
        """Gives the differences across the faces that many further along."""
        count, axis = difference.shape[self._axis], self._axis
        if periodic:
            return partial(self._shift, difference)
        # On a very short axis, the last face is repeated, and nothing then counts as smooth.
        inwards = np.minimum(np.arange(_SMOOTH_FACES), max(count - 2, 0))
        before, after = (
            _beyond_wall([cut(difference, axis, i, i + 1) for i in faces.tolist()])
            for faces in (inwards, max(count - 2, 0) - inwards)
        )
        padded = jnp.concatenate([*before[::-1], cut(difference, axis, 0, count - 1), *after], axis)
        padded = lax.optimization_barrier(padded)
        return lambda faces: cut(padded, axis, _UPSTREAM + 1 + faces, _UPSTREAM + 1 + faces + count)

    def fluxes(
        self, spacing: ArrayLike, periodic: bool, density: bool, through_walls: tuple[Any, Any]
    ) -> Array | None:
        """`through_walls` are the fluxes up the axis through the closed faces before and after a face."""
        lower = self._u[self._species]
        upper = self._shift(lower, 1)
        if (central := self._central(lower, upper, spacing)) is None:
            return None
        # Barriers keep XLA from compiling all that comes before them anew for each shift, which takes seconds.
        central, upwind, forward, speed, difference = lax.optimization_barrier(
            (central, *self._upwind(lower, upper, spacing), jnp.where(self._open, upper - lower, 0))
        )

        def upstream(shifted: Callable[[int], Array], faces: int) -> Array:
            return jnp.where(forward, shifted(-faces), shifted(faces))

        ahead, *behind = map(partial(upstream, self._differences(difference, periodic)), (-1, 1, 2, 3))
        # Next to a wall, the flux that enters there tells the slope over the half cell up to it.
        from_wall = 2 * (upwind - jnp.where(forward, *through_walls))
        slope = jnp.where(upstream(partial(self._shift, self._open), 1), speed * behind[0], from_wall)
        extremum = _smooth_extremum(ahead, difference, behind)
        if density:
            extremum = jnp.minimum(extremum, _MOST_EXCESS * jnp.abs(jnp.where(forward, lower, upper)))
        room = jnp.maximum(jnp.sign(difference) * slope, 0) + speed * extremum
        own = self._model.linearise(*self._arguments(lower)).diffusion[self._species][self._species]
        if own is not None:
            room += (
                DIFFUSION_SHARE * jnp.maximum(jnp.minimum(own, self._shift(own, 1)), 0) * jnp.abs(difference)
            )
        excess = central - upwind
        limited = jnp.where(jnp.abs(excess) <= room, central, upwind + jnp.sign(excess) * room)
        return lax.optimization_barrier(jnp.where(self._open, limited, 0))
