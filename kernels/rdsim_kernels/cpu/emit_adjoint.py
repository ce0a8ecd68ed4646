"""The pointwise functions that `adjoint.c` calls, from JAX's derivatives of a stencil's own.

Each gives a `change`: a cell's rate, then the gradients of Σ λ·rate over the whole grid in that cell's state,
and in its copy of each chosen input. Fluxes come with their weights, and are zero through closed faces.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from rdsim_kernels.cpu.writer import Source, Writer, function, switch
from rdsim_kernels.ir.graph import SPACE, STATE
from rdsim_kernels.ir.stencil import Point, Stencil


def _dot(left: Sequence[Any], right: Sequence[Any], start: Any) -> Any:
    return sum((a * b for a, b in zip(left, right, strict=True) if a is not None), jnp.zeros_like(start))


def _pull_cell(
    stencil: Stencil,
    names: Sequence[str],
    here: Point,
    t: ArrayLike,
    adjoint: Sequence[Any],
    faces: Sequence[Any],
) -> list[Any]:
    """`faces` has each neighbour, below and then above along each axis, its λ, and the face's weight."""

    def weighted(u: Sequence[Any], chosen: Sequence[Any]) -> tuple[Any, list[Any]]:
        sources, own = stencil.cell(u, {**here[1], **dict(zip(names, chosen, strict=True))}, t)
        rates, total = list(sources), _dot(sources, adjoint, t)
        for index, (other, other_adjoint, weight) in enumerate(faces):
            axis, above = divmod(index, 2)
            fluxes = stencil.face(axis, own, other) if above else stencil.face(axis, other, own)
            inward = -weight if above else weight
            total += _dot(fluxes, [inward * (a - b) for a, b in zip(adjoint, other_adjoint, strict=True)], t)
            rates = [r if flux is None else r + inward * flux for r, flux in zip(rates, fluxes, strict=True)]
        return total, rates

    gradients, rates = jax.grad(weighted, (0, 1), has_aux=True)(here[0], [here[1][name] for name in names])
    return [*rates, *gradients[0], *gradients[1]]


def _pull_wall(
    stencil: Stencil,
    names: Sequence[str],
    place: tuple[int, bool],
    points: Sequence[Point],
    t: ArrayLike,
    adjoint: Sequence[Any],
    weight: Any,
) -> list[list[Any]]:
    """The changes of the two cells next to a wall. `adjoint` is the first one's."""

    def weighted(varied: Sequence[Any]) -> tuple[Any, list[Any]]:
        first, second = (
            (u, {**values, **dict(zip(names, chosen, strict=True))})
            for (u, chosen), (_, values) in zip(varied, points, strict=True)
        )
        rates = [None if flux is None else -weight * flux for flux in stencil.wall(*place, first, second, t)]
        return _dot(rates, adjoint, t), rates

    gradients, rates = jax.grad(weighted, has_aux=True)(
        [(u, [values[n] for n in names]) for u, values in points]
    )
    return [
        [*own, *u, *chosen] for own, (u, chosen) in zip((rates, [None] * len(rates)), gradients, strict=True)
    ]


def _keep(writer: Writer, shared: Any, arrays: Sequence[str]) -> tuple[list[int], list[Any]]:
    """The values to store of a cell, without their constant factors; and `shared` as loaded from each array."""
    graph = writer.graph
    varying = [q for q in jax.tree.leaves(shared) if graph.nodes[q].varies >= SPACE]
    kept = list(dict.fromkeys(graph.split(q)[1] for q in varying))

    def loaded(array: str, q: int) -> int:
        if q not in varying:
            return q
        scale, rest = graph.split(q)
        return graph.apply("mul", scale, graph.input(f"{array}[{kept.index(rest)}]", STATE))

    return kept, [jax.tree.map(partial(loaded, array), shared) for array in arrays]


def emit_adjoint(writer: Writer, names: Sequence[str]) -> Source:
    """`names` are the inputs to differentiate in."""
    stencil, count = writer.stencil, writer.stencil.components
    u, adjoint = writer.inputs("u", count), writer.inputs("adjoint", count)
    sides = [2 * slot + above for slot in writer.axes for above in (0, 1)]
    shared = writer.trace(stencil.cell, u, writer.values, writer.t)[1]
    kept, others = _keep(writer, shared, [f"around[{side}].q" for side in sides])
    faces = [
        (
            other,
            writer.inputs(f"around[{side}].adjoint", count),
            writer.inputs(f"around[{side}].weight", 1)[0],
        )
        for side, other in zip(sides, others, strict=True)
    ]
    change = writer.trace(partial(_pull_cell, stencil, names), (u, writer.values), writer.t, adjoint, faces)
    walls = {}
    for place in stencil.open_walls:
        points, weight = [writer.wall_point(0), writer.wall_point(1)], writer.inputs("weight", 1)[0]
        first, second = writer.trace(
            partial(_pull_wall, stencil, names, place), points, writer.t, adjoint, weight
        )
        outputs = {"first": writer.or_zero(first), "second": writer.or_zero(second)}
        walls[writer.wall_number(*place)] = writer.body(outputs, "face")

    given = "const real *c, const real *u, const real *m"
    functions = [
        "typedef struct { real q[SHARED + 1], adjoint[COMPONENTS], weight[1]; } Neighbour;\n",
        function(f"share({given}, real *q)", writer.body({"q": kept}, "cell")),
        function(
            f"pull_cell({given}, const real *adjoint, const Neighbour *around, real *change)",
            writer.body({"change": change}, "cell"),
        ),
        switch(
            "pull_wall(int which, const real *c, const real *u0, const real *m0, const real *u1, const real *m1, "
            "const real *adjoint, const real *weight, real *first, real *second)",
            walls,
        ),
    ]
    return writer.finish(
        functions, ("team.c", "calls.c", "ffi.c", "adjoint.c"), SHARED=len(kept), CHOSEN=len(names)
    )
