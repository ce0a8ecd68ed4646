"""A model, its walls and its mask as the pointwise functions of a finite-volume stencil."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from rdsim._problem.geometry import EDGE, Wall
from rdsim._problem.model import AbstractModel
from rdsim._problem.model.base import total
from rdsim._problem.model.fields import PREFIX
from rdsim._solve.operator.fluxes import FluxRule, carriers, flux, side
from rdsim._solve.operator.metric import edge_inflows, face_key, spacing_key, volume_key
from rdsim._solve.operator.walls import WallFace
from rdsim_kernels.ir.stencil import INSIDE, Point, Stencil, Values


def extrapolation_weights(order: int) -> tuple[float, ...]:
    """The weights of the fluxes between cells 1, 2, … apart, which are those of the central second difference.

    The error of a two-point flux is even in the distance, so each further distance cancels one more of its terms.
    """
    half = order // 2
    return tuple(
        (-1) ** (d + 1) * 2 * math.comb(order, half - d) / (d**2 * math.comb(order, half))
        for d in range(1, half + 1)
    )


def _inside(values: Values) -> Any:
    """Whether a cell is in the mask; None without one."""
    return values[INSIDE] > 0 if INSIDE in values else None


def _only_where(chosen: Any, values: Sequence[Any]) -> tuple:
    """Selects rather than multiplies: a formula may well be NaN outside the mask."""
    return tuple(
        value if chosen is None or value is None else jnp.where(chosen, value, 0) for value in values
    )


def _face(rules: Sequence[FluxRule], axis: int, lower: Any, upper: Any, span: ArrayLike) -> Sequence[Any]:
    fluxes = [
        flux(rule, axis, low, high, span) for rule, low, high in zip(rules, lower[0], upper[0], strict=True)
    ]
    if lower[2]:
        fluxes = [
            None if own is None else own * faces[axis] for own, faces in zip(fluxes, lower[2], strict=True)
        ]
    return _only_where(None if lower[1] is None else lower[1] == upper[1], fluxes)


@dataclass(frozen=True)
class ModelStencil(Stencil):
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    model: AbstractModel
    rules: tuple[FluxRule, ...]
    walls: tuple[Wall, ...]
    maps: tuple[str, ...]
    order: int = 2
    resizable: bool = False
    cells: tuple[
        str, ...
    ] = ()  # If the cells are not plain boxes, this names each species' kind; see `metric`.
    spreads: tuple[
        tuple[str, tuple[int, ...]], ...
    ] = ()  # These fields are second derivatives, of these species.

    @property
    def components(self) -> int:
        return len(self.model.species)

    @property
    def open_walls(self) -> tuple[tuple[int, bool], ...]:
        return tuple(sorted({(wall.axis, wall.upper) for wall in self.walls if wall.axis != EDGE}))

    @property
    def stencil_weights(self) -> tuple[float, ...]:
        return extrapolation_weights(self.order)

    def _position(self, values: Values) -> list[Any]:
        return [values[axis] for axis in self.model.coordinates]

    def cell(self, u: Sequence[Any], values: Values, t: ArrayLike) -> tuple[Sequence[Any], Any]:
        terms = self.model.terms(u, values, self._position(values), t)
        spacing = [values[spacing_key(axis)] for axis in range(len(self.shape))]
        sides = tuple(side(*each, spacing) for each in zip(self.rules, u, terms.transport, strict=True))
        # NaN equals nothing, so one comparison of two marks tells whether a face is open.
        mark = jnp.where(_inside(values), values[INSIDE], jnp.nan) if INSIDE in values else None
        faces = tuple(
            [values[face_key(cells, axis, True)] for axis in range(len(self.shape))] for cells in self.cells
        )
        sources: Sequence[Any] = terms.reaction
        if self.cells:
            parts = zip(sources, self.volumes(values), self.edge_inflows(u, values, t), strict=True)
            sources = [total([volume * reaction, inflow]) for reaction, volume, inflow in parts]
        return _only_where(_inside(values), sources), (sides, mark, faces)

    def volumes(self, values: Values) -> list[Any]:
        """What each species' result must be divided by."""
        return [values.get(volume_key(cells), 1) for cells in self.cells]

    def edge_inflows(self, u: Sequence[Any], values: Values, t: ArrayLike) -> Sequence[Any]:
        inflows = edge_inflows(
            self.model, self.walls, self.rules, [name for name, _ in self.spreads], u, values, t
        )
        return _only_where(_inside(values), inflows)

    def face(self, axis: int, lower: Any, upper: Any, span: ArrayLike = 1) -> Sequence[Any]:
        return _face(self.rules, axis, lower, upper, span)

    def unbounded_face(self, axis: int, lower: Any, upper: Any, span: ArrayLike) -> Sequence[Any]:
        return _face([rule._replace(density=False) for rule in self.rules], axis, lower, upper, span)

    def carriers(self, axis: int, shared: Any) -> Sequence[Sequence[Any]]:
        return [carriers(rule, axis, here) for rule, here in zip(self.rules, shared[0], strict=True)]

    def jacobian_entries(self, u: Sequence[Any], values: Values, t: ArrayLike) -> Sequence[Any]:
        """The reactions' Jacobian and then the diffusion matrix, each column by column."""
        linear = self.model.linearise(u, values, self._position(values), t)
        columns = [*(slope.reaction for slope in linear.derivatives), *linear.diffusion]
        entries = [jnp.zeros_like(u[0]) if entry is None else entry for column in columns for entry in column]
        return _only_where(_inside(values), entries)

    def wall(self, axis: int, upper: bool, first: Point, second: Point, t: ArrayLike) -> Sequence[Any]:
        (u, values), (next_u, next_values) = first, second
        walls = [wall for wall in self.walls if (wall.axis, wall.upper) == (axis, upper)]

        spreads = dict(self.spreads)

        def extrapolate(near: Any, far: Any) -> Any:
            return near + _only_where(_inside(next_values), [0.5 * (near - far)])[0]

        def on_wall(name: str, near: Any) -> Any:
            if name == self.model.coordinates[axis]:
                return near + (0.5 if upper else -0.5) * values[spacing_key(axis)]
            if name not in self.maps:
                return near
            if name in spreads:  # It is zero where its species have values, and level elsewhere.
                return near * all(wall.kind != "value" or wall.species not in spreads[name] for wall in walls)
            if name.startswith(PREFIX):
                return extrapolate(near, next_values[name])
            # A map can jump; a coefficient must not change its sign, or vanish, on the way to the wall.
            there = extrapolate(near, next_values[name])
            return jnp.where(jnp.abs(there - near) <= 0.5 * jnp.abs(near), there, near)

        inputs = {name: value for name, value in values.items() if name != INSIDE}
        extrapolated = (
            list(map(extrapolate, u, next_u)),
            {name: on_wall(name, inputs[name]) for name in inputs},
        )
        face = WallFace(self.model, walls, (u, inputs), extrapolated, values[spacing_key(axis)], t)
        fluxes: list[Any] = [None] * self.components
        for wall in walls:
            fluxes[wall.species] = face.outflow(wall, self.rules[wall.species])
            if self.cells and fluxes[wall.species] is not None:
                fluxes[wall.species] *= values[face_key(self.cells[wall.species], axis, upper)]
        return _only_where(_inside(values), fluxes)
