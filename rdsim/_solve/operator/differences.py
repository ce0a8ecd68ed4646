"""Inner derivatives on a grid of finite volumes, cell by cell.

A spread is closed off like a flux, except at walls and edges where its species have a value or a gradient. Where they
have a value, spreads within it are zero, so a fourth-order equation is simply supported there. A slope is one-sided at
a boundary of which nothing is known.
"""

from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from rdsim._problem.expression import Evaluator, Node
from rdsim._problem.geometry import EDGE, Wall
from rdsim._problem.model.fields import Field
from rdsim._solve.operator.metric import WHOLE, conductance_key, face_key, on_edge, spacing_key, volume_key
from rdsim._solve.operator.stencil import ModelStencil
from rdsim_kernels.xla.kernel import cut, pad


class Differences:
    """Of one field. `known` has all that its expressions use, and `species` are those that it is computed from."""

    def __init__(
        self,
        stencil: ModelStencil,
        active: Array | None,
        field: Field,
        species: Collection[int],
        known: Mapping[str, Any],
    ) -> None:
        self._stencil, self._active, self._field, self._known = stencil, active, field, known
        self._dtype, names = known["t"].dtype, stencil.model.species
        through_spread = any(name in field.operand.names for name, _ in stencil.spreads)
        self._walls = [
            wall
            for wall in stencil.walls
            if wall.species in species
            and wall.kind in ("value", "gradient")
            and (through_spread or names[wall.species] in field.operand.names)
        ]
        self._cells = stencil.cells[min(species, default=0)] if stencil.cells else None
        self._g, self._c = (
            self._full(node, known, stencil.shape) for node in (field.operand, field.coefficient)
        )

    def _full(self, node: Node, known: Mapping[str, Any], shape: tuple[int, ...]) -> Array:
        return jnp.broadcast_to(jnp.asarray(Evaluator(known, jnp)(node), self._dtype), shape)

    def _shifted(self, array: Array, axis: int, cells: int) -> Array:
        """The values that many cells further along. Beyond a wall they are mirror images."""
        if self._stencil.periodic[axis]:
            return jnp.roll(array, -cells, axis)
        if self._stencil.order == 2:  # What lies beyond is not used, and this fuses better.
            return pad(array, axis, -cells, cells)
        widths = [(abs(cells) * (other == axis),) * 2 for other in range(array.ndim)]
        return cut(
            jnp.pad(array, widths, "symmetric"),
            axis,
            abs(cells) + cells,
            abs(cells) + cells + array.shape[axis],
        )

    def _at_wall(self, axis: int, step: int) -> Array:
        index = lax.broadcasted_iota(jnp.int32, self._stencil.shape, axis)
        return (index == (step > 0) * (self._stencil.shape[axis] - 1)) & (not self._stencil.periodic[axis])

    def _prescribed(
        self, walls: list[Wall], there: dict[str, Any], reach: Any, shape: tuple[int, ...]
    ) -> list[Array]:
        """The operand and the coefficient on a boundary that lies `reach` beyond the cells."""
        given = Evaluator(dict(there), jnp)
        for wall in walls:
            name, value = self._stencil.model.species[wall.species], given(wall.expression)
            there[name] = value if wall.kind == "value" else there[name] + reach * value
            if wall.kind == "value":
                there |= {spread: 0.0 for spread, own in self._stencil.spreads if wall.species in own}
        return [self._full(node, there, shape) for node in (self._field.operand, self._field.coefficient)]

    def _across(self, axis: int, step: int) -> tuple[Array, Array, Array]:
        """For one face of each cell: whether the outward difference is known, that difference, and the coefficient."""
        known = ~self._at_wall(axis, step)
        if self._active is not None:
            known &= self._active & self._shifted(self._active, axis, step)
        if self._cells:
            known &= self._known[face_key(self._cells, axis, step > 0)] > 0
        difference, beyond = self._shifted(self._g, axis, step) - self._g, self._shifted(self._c, axis, step)
        if walls := [wall for wall in self._walls if (wall.axis, wall.upper) == (axis, step > 0)]:
            count, half = self._stencil.shape[axis], self._known[spacing_key(axis)] / 2
            last, coordinate = (step > 0) * (count - 1), self._stencil.model.coordinates[axis]
            there = {
                name: cut(value, axis, last, last + 1)
                if jnp.ndim(value) and value.shape[axis] == count
                else value
                for name, value in self._known.items()
            }
            there[coordinate] += step * half
            g, c = self._prescribed(walls, there, half, self._stencil.shape)
            on_wall = self._at_wall(axis, step)
            known, difference, beyond = (
                known | on_wall,
                jnp.where(on_wall, 2 * (g - self._g), difference),
                jnp.where(on_wall, c, beyond),
            )
        return known, jnp.where(known, difference, 0), jnp.where(known, (self._c + beyond) / 2, 0)

    def slope(self, axis: int) -> Array:
        spacing = self._known[spacing_key(axis)]
        if self._stencil.order > 2:
            pairs = enumerate(self._stencil.stencil_weights, 1)
            changes = (
                d * w * (self._shifted(self._g, axis, d) - self._shifted(self._g, axis, -d)) for d, w in pairs
            )
            return sum(changes) / (2 * spacing)
        (below, fall, _), (above, rise, _) = self._across(axis, -1), self._across(axis, 1)
        if self._cells and not axis and self._field.operand.names <= {*self._stencil.model.species}:
            # Species are even about an axis of symmetry, which is a wall with no area.
            below |= self._at_wall(0, -1) & (self._known[face_key(self._cells, 0, False)] == 0)
        return (rise - fall) * jnp.where(below & above, 0.5, 1).astype(self._dtype) / spacing

    def _inflow(self, axis: int, step: int) -> Any:
        if self._stencil.order > 2:
            return sum(
                weight
                * (self._c + self._shifted(self._c, axis, step * d))
                / 2
                * (self._shifted(self._g, axis, step * d) - self._g)
                for d, weight in enumerate(self._stencil.stencil_weights, 1)
            )
        _, difference, coefficient = self._across(axis, step)
        return (
            coefficient
            * difference
            * (self._known[face_key(self._cells, axis, step > 0)] if self._cells else 1)
        )

    def spread(self) -> Array:
        known, axes = self._known, self._field.axes or range(len(self._stencil.shape))
        result = sum(
            (self._inflow(axis, -1) + self._inflow(axis, 1)) / known[spacing_key(axis)] ** 2 for axis in axes
        )
        result /= known.get(volume_key(self._cells or WHOLE), 1)
        if walls := [wall for wall in self._walls if wall.axis == EDGE]:
            there = on_edge(known, WHOLE, self._stencil.model.coordinates)
            g, c = self._prescribed(walls, there, 0, self._stencil.shape)
            conductance = sum(known[conductance_key(axis)] for axis in axes)
            result += jnp.where(conductance > 0, conductance * (self._c + c) / 2 * (g - self._g), 0)
        return result  # type: ignore[no-any-return]
