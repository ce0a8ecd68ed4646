"""Cells that are not whole boxes: shells around a centre, and the parts of cells that lie within the edge of a mask.

The stencil then multiplies each flux by the open part of its face, and each reaction by the volume of its cell. Its
result is divided by that volume. All are given to it as maps.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rdsim._problem.expression.point import shell_area
from rdsim._problem.geometry import EDGE, Grid, Wall
from rdsim._problem.geometry.edge import Crossings, CutCells
from rdsim._problem.model import AbstractModel, Parameters, Transport
from rdsim._problem.model.base import total
from rdsim._solve.operator.fluxes import FluxRule, flux, side
from rdsim_kernels.ir.stencil import Values

# Species with a value on the edge keep whole cells. All others share the cut ones, if there are any.
WHOLE, CUT = "whole", "cut"
EDGE_AREA = "edge area"


def spacing_key(axis: int) -> str:
    return f"spacing {axis}"


def face_key(cells: str, axis: int, upper: bool) -> str:
    return f"{cells} face {axis} {upper}"


def volume_key(cells: str) -> str:
    return f"{cells} volume"


def conductance_key(axis: int) -> str:
    return f"edge conductance {axis}"


def _normal_key(axis: int) -> str:
    return f"edge normal {axis}"


def _point_key(cells: str, axis: int) -> str:
    return f"{cells} point {axis}"


def cell_kinds(count: int, walls: Sequence[Wall], curved: int, is_cut: bool) -> tuple[str, ...]:
    """For each species, `WHOLE` or `CUT`. Empty if all cells are plain boxes."""
    held = {wall.species for wall in walls if wall.axis == EDGE and wall.kind == "value"}
    if not (held or curved or is_cut):
        return ()
    return tuple(CUT if is_cut and species not in held else WHOLE for species in range(count))


def metric_inputs(
    grid: Grid, crossings: Crossings | None, cut: CutCells | None, parameters: Parameters, xp: ModuleType
) -> dict[str, Any]:
    axes, spacing, inputs = range(len(grid.shape)), grid.spacing(parameters, xp), {}
    shell, ends = 1.0, (1.0, 1.0)
    if grid.curved:
        radius = grid.centres(parameters, xp)[0]
        shell = shell_area(grid.curved, radius, spacing[0])
        ends = tuple(shell_area(grid.curved, radius + shift * spacing[0]) for shift in (-0.5, 0.5))  # type: ignore[assignment]
    for cells, parts in ((WHOLE, crossings), (CUT, cut)):
        if parts is None and (cells == CUT or not grid.curved):
            continue
        for axis in axes:
            for upper, end in enumerate(ends):
                opened = 1.0 if parts is None else parts[upper][axis]
                inputs[face_key(cells, axis, bool(upper))] = opened * (shell if axis else end)
            if parts is not None:
                inputs[_point_key(cells, axis)] = parts.point[axis]
    if grid.curved:
        inputs[volume_key(WHOLE)] = shell
    if cut is not None:
        inputs[volume_key(CUT)] = shell * xp.where(cut.volume > 0, cut.volume, 1)
        inputs[EDGE_AREA] = cut.area * (shell_area(grid.curved, cut.point[0]) if grid.curved else 1)
    if crossings is not None:
        # A cut cell whose centre is outside is held near the edge's value, as if that were half a cell away.
        outside = (crossings.lower + crossings.upper + crossings.conductance).sum(axis=0) == 0
        for axis in axes:
            inputs[conductance_key(axis)] = (crossings.conductance[axis] + 2 * outside) / spacing[axis] ** 2
            inputs[_normal_key(axis)] = (crossings.lower[axis] - crossings.upper[axis]) / spacing[axis]
            if cut is not None:
                inputs[_point_key(WHOLE, axis)] = xp.where(outside, cut.point[axis], crossings.point[axis])
    return inputs


def on_edge(values: Values, cells: str, coordinates: Sequence[str]) -> dict[str, Any]:
    """The inputs, with the coordinates of each cell's piece of the edge."""
    return {**values, **{name: values[_point_key(cells, axis)] for axis, name in enumerate(coordinates)}}


def edge_inflows(
    model: AbstractModel,
    walls: Sequence[Wall],
    rules: Sequence[FluxRule],
    spreads: Sequence[str],
    u: Sequence[Any],
    values: Values,
    t: ArrayLike,
) -> list[Any]:
    """What enters each cell through the edge, times its volume. The fields in `spreads` are zero where values hold."""

    def arguments(state: Sequence[Any], inputs: Values) -> tuple:
        return state, inputs, [inputs[axis] for axis in model.coordinates], t

    inflows: list[Any] = [None] * len(u)
    edges, axes = [wall for wall in walls if wall.axis == EDGE], range(len(model.coordinates))
    for wall in (wall for wall in edges if wall.kind == "flux"):
        outflow = model.evaluator(*arguments(u, on_edge(values, CUT, model.coordinates)))(wall.expression)
        inflows[wall.species] = jnp.where(values[EDGE_AREA] > 0, -values[EDGE_AREA] * outflow, 0)
    if not (held := [wall for wall in edges if wall.kind == "value"]):
        return inflows
    there, state = on_edge(values, WHOLE, model.coordinates), list(u)
    there |= {name: jnp.zeros_like(there[name]) for name in spreads}
    for wall in held:
        state[wall.species] = model.evaluator(*arguments(u, there))(wall.expression) + jnp.zeros_like(u[0])
    conductance = sum(values[conductance_key(axis)] for axis in axes)
    distance = 1 / jnp.where(conductance > 0, conductance, np.inf)

    def outwards(transport: Transport) -> Transport:
        drifts = (b * values[_normal_key(axis)] for axis, b in enumerate(transport.drift) if b is not None)
        return transport._replace(drift=(total(list(drifts)),))

    points = [
        (own, model.terms(*arguments(own, inputs)).transport) for own, inputs in ((u, values), (state, there))
    ]
    for species in (wall.species for wall in held):
        # The limiter does not reach the edge, so the bound on a density's flux stands in for it.
        rule = rules[species]._replace(
            limited=False, density=rules[species].density or rules[species].limited
        )
        inner, outer = (
            side(rule, own[species], outwards(terms[species]), [distance]) for own, terms in points
        )
        if (across := flux(rule, 0, inner, outer)) is not None:
            inflows[species] = jnp.where(conductance > 0, -conductance * across, 0) * values.get(
                volume_key(WHOLE), 1
            )
    return inflows
