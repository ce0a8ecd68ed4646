"""The flux through a wall, for each kind of condition."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from rdsim._problem.geometry import Wall
from rdsim._problem.model import AbstractModel, Transport
from rdsim._problem.model.base import Linearised, total
from rdsim._solve.operator.fluxes import FluxRule, carried, flux, side
from rdsim._solve.operator.limiter import DIFFUSION_SHARE
from rdsim_kernels.ir.stencil import Point


class WallFace:
    """The face of a cell on one side of the domain, where these `walls` hold.

    Whatever is not prescribed there is `extrapolated` to it linearly, which keeps second order.
    """

    def __init__(
        self,
        model: AbstractModel,
        walls: Sequence[Wall],
        cell: Point,
        extrapolated: Point,
        spacing: ArrayLike,
        t: ArrayLike,
    ) -> None:
        self._model, self._walls, self._cell, self._spacing, self._t = model, walls, cell, spacing, t
        self._axis, self._outward = walls[0].axis, 1 if walls[0].upper else -1
        state, inputs = list(extrapolated[0]), extrapolated[1]
        prescribed = model.evaluator(*self._arguments(extrapolated))
        for wall in walls:
            own = cell[0][wall.species]
            if wall.kind == "value":
                state[wall.species] = prescribed(wall.expression) + jnp.zeros_like(own)
            elif wall.kind == "gradient":
                state[wall.species] = own + 0.5 * spacing * prescribed(wall.expression)
        self._face: Point = state, inputs

    def _arguments(self, point: Point) -> tuple:
        return *point, [point[1][axis] for axis in self._model.coordinates], self._t

    def _transport(self, point: Point, species: int) -> Transport:
        return self._model.terms(*self._arguments(point)).transport[species]

    def _linearised(self) -> Linearised:
        return self._model.linearise(*self._arguments(self._face))

    def outflow(self, wall: Wall, rule: FluxRule) -> Any:
        """The outward flux of the wall's species, times the cell size. None if nothing can cross."""
        if wall.kind == "flux":
            return self._spacing * self._model.evaluator(*self._arguments(self._face))(wall.expression)
        return self._to_value(wall.species, rule) if wall.kind == "value" else self._by_gradients(wall)

    def _to_value(self, species: int, rule: FluxRule) -> Any:
        """The two-point flux over the half cell between the centre and the wall."""
        points, half = (self._cell, self._face)[:: self._outward], self._spacing / 2
        transports = [self._transport(point, species) for point in points]
        sides = (
            side(rule, point[0][species], transport, [half] * (self._axis + 1))
            for point, transport in zip(points, transports, strict=True)
        )
        lower, upper = sides
        across = flux(rule, self._axis, lower, upper)
        if rule.limited:
            difference = self._face[0][species] - self._cell[0][species]
            across = total([across, self._upwinded(species, transports, difference)])
        return None if across is None else 2 * self._outward * across

    def _upwinded(self, species: int, transports: Sequence[Transport], difference: Any) -> Any:
        """Drift and taxis from the upwind side, moved towards the central flux as far as diffusion allows."""
        lower, upper = transports
        drops = [low - high for (_, low), (_, high) in zip(lower.taxis, upper.taxis, strict=True)]
        linear = self._linearised()
        from_lower, from_upper, speed = (
            carried(transport, drops, self._axis, self._spacing / 2)
            for transport in (lower, upper, linear.derivatives[species].transport[species])
        )
        if from_lower is None:
            return None
        upwind, diffusivity = jnp.where(speed > 0, from_lower, from_upper), linear.diffusion[species][species]
        allowed = 0.0 if diffusivity is None else DIFFUSION_SHARE * jnp.abs(diffusivity * difference)
        return upwind + jnp.maximum(jnp.minimum(0.5 * (from_lower + from_upper) - upwind, allowed), -allowed)

    def _rises(self) -> Point:
        """The outward derivatives of the state and the inputs, times the cell size."""
        given = {wall.species for wall in self._walls}
        state, inputs = jax.tree.map(
            lambda face, cell: 2 * (face - cell), self._face, (list(self._cell[0]), self._cell[1])
        )
        for species, transport in enumerate(self._model.terms(*self._arguments(self._face)).transport):
            drifts = any(b is not None for b in transport.drift[self._axis : self._axis + 1])
            moves = transport.potential is not None or transport.diffusivity is not None
            if species not in given and moves and not drifts:  # It is level at a closed wall.
                state[species] = jnp.zeros_like(state[species])
        return state, inputs

    def _by_gradients(self, wall: Wall) -> Any:
        """The flux from the terms at the wall itself. An outflow passes only what is carried, and only outwards."""
        species, rises = wall.species, self._rises()

        def transport(state: Any, inputs: Any) -> Transport:
            terms = self._transport((state, inputs), species)
            return jax.tree.map(lambda term: term + jnp.zeros_like(state[species]), terms)

        there, rise = jax.jvp(transport, self._face, rises)
        drops, distance = [-g for _, g in rise.taxis], self._outward * self._spacing
        convective = carried(there, drops, self._axis, distance)
        if wall.kind == "gradient":
            own = None if there.diffusivity is None else there.diffusivity * rises[0][species]
            return total([convective, *(-part for part in (rise.potential, own) if part is not None)])
        if convective is None:
            return None
        speed = carried(
            self._linearised().derivatives[species].transport[species], drops, self._axis, distance
        )
        return jnp.where(speed >= 0, convective, 0)
