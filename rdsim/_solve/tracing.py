"""A model, typed or coded, as a graph of scalar operations, and what can be read from that."""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp

from rdsim._problem.expression import Evaluator
from rdsim._problem.expression.traced import Traced, input_kinds
from rdsim._problem.geometry import EDGE, Wall
from rdsim._problem.model import AbstractModel
from rdsim_kernels.ir.graph import STATE, TIME, UNIFORM


class TracedModel(Traced):
    """`seasonal` tells, for each species, whether its own rate of growth depends on time."""

    seasonal: tuple[bool, ...]
    arguments: tuple

    def identity(self) -> tuple:
        return self.arguments


@functools.lru_cache(maxsize=64)
def trace_model(
    model: AbstractModel, walls: tuple[Wall, ...], scalars: tuple[str, ...], maps: tuple[str, ...]
) -> TracedModel:
    """All terms of the equations, and the expressions on the walls."""
    traced = TracedModel(input_kinds(scalars, maps, model.coordinates, model.species))
    traced.arguments = model, walls, scalars, maps

    def arguments(values: dict[str, Any]) -> tuple:
        u, x = ([values[name] for name in names] for names in (model.species, model.coordinates))
        return u, {name: values[name] for name in (*scalars, *maps)}, x, values["t"]

    def own_slopes(values: dict[str, Any]) -> list[Any]:
        return [
            slope.reaction[index]
            for index, slope in enumerate(model.linearise(*arguments(values)).derivatives)
        ]

    terms = traced.trace(lambda values: model.terms(*arguments(values)))
    for name, *parts in zip(model.species, *terms, strict=True):
        traced.outputs[f"equations.{name}"] = jax.tree.leaves(parts)
    for wall in walls:
        position = {model.coordinates[wall.axis]: traced.graph.input((wall.axis, wall.upper), UNIFORM)}  # type: ignore[arg-type]
        position = {} if wall.axis == EDGE else position
        node = traced.trace(lambda values: Evaluator(values, jnp)(wall.expression), **position)  # noqa: B023
        traced.outputs.setdefault(wall.key, []).append(node)
    slopes = (
        traced.trace(own_slopes)
        if traced.varying_with(TIME)
        else [traced.graph.number(0)] * len(model.species)
    )
    traced.seasonal = tuple(bool(traced.graph.nodes[index].varies & TIME) for index in slopes)
    return traced


@functools.lru_cache(maxsize=64)
def linear_diffusion(
    model: AbstractModel, scalars: tuple[str, ...], maps: tuple[str, ...]
) -> Literal["diagonal", "coupled"] | None:
    """The form of D, if the transport is DΔu with a constant matrix D. Otherwise None."""
    traced = Traced(input_kinds(scalars, maps, model.coordinates, model.species))

    def linearised(values: dict[str, Any]) -> tuple:
        u, x = ([values[name] for name in names] for names in (model.species, model.coordinates))
        terms, _, diffusion = model.linearise(
            u, {name: values[name] for name in (*scalars, *maps)}, x, values["t"]
        )
        factors = [(part.diffusivity, [c for c, _ in part.taxis]) for part in terms.transport]
        return terms.transport, factors, diffusion

    transport, factors, diffusion = traced.trace(linearised)
    nodes = traced.graph.nodes
    if any(part.drift for part in transport) or any(
        nodes[i].varies & ~STATE for i in jax.tree.leaves(transport)
    ):
        return None
    if any(nodes[index].varies for index in jax.tree.leaves((factors, diffusion))):
        return None
    apart = (entry for j, column in enumerate(diffusion) for i, entry in enumerate(column) if i != j)
    return "diagonal" if all(entry in (None, traced.graph.number(0)) for entry in apart) else "coupled"
