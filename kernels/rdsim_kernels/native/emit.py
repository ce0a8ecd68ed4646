"""The pointwise functions that `sweep.c` calls."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax

from rdsim_kernels.graph import SPACE, STATE, TIME
from rdsim_kernels.native.writer import Source, Writer, function, switch

_BOX_CELLS = 4096  # of a plane at a time, so that the planes kept stay in the second-level cache


class Kept(NamedTuple):
    """What is stored of a cell for its faces."""

    nodes: list[int]
    sides: list[Any]  # all that a face needs, as loaded from each of some arrays


def keep(writer: Writer, shared: Any, arrays: Sequence[str], bare: bool) -> Kept:
    """With `bare`, values are stored without their constant factors: fewer values, but perhaps more products."""
    graph = writer.graph

    def split(q: int) -> tuple[int, int]:
        return graph.split(q) if bare else (graph.number(1), q)

    varying = [q for q in jax.tree.leaves(shared) if graph.nodes[q].varies >= SPACE]
    nodes = list(dict.fromkeys(split(q)[1] for q in varying))

    def loaded(array: str, q: int) -> int:
        if q not in varying:
            return q
        scale, rest = split(q)
        return graph.apply("mul", scale, graph.input(f"{array}[{nodes.index(rest)}]", STATE))

    return Kept(nodes, [jax.tree.map(partial(loaded, array), shared) for array in arrays])


def _cheapest_faces(writer: Writer, shared: Any) -> tuple[list[int], list[list[int]]]:
    """What to store, and the fluxes along each axis."""
    graph, stencil = writer.graph, writer.stencil

    def fluxes(kept: Kept, axis: int) -> list[int]:
        return writer.or_zero(writer.trace(partial(stencil.face, axis), *kept.sides))

    def cost(kept: Kept) -> int:
        """A cell has three faces or so, and in each a stored value takes about as long as two operations."""
        in_face = graph.operations([graph.split(flux)[1] for flux in fluxes(kept, 0)])
        return 3 * (in_face + 2 * len(kept.nodes)) + graph.operations(kept.nodes)

    # Some values serve only the derivatives of a flux.
    trial = keep(writer, shared, ("lo", "hi"), bare=False)
    used = graph.needed([fluxes(trial, axis) for axis in range(len(stencil.shape))])
    shared = jax.tree.map(
        lambda q, *loaded: q if used.intersection(loaded) else graph.number(0), shared, *trial.sides
    )
    kept = min((keep(writer, shared, ("lo", "hi"), bare) for bare in (False, True)), key=cost)
    return kept.nodes, [fluxes(kept, axis) for axis in range(len(stencil.shape))]


def emit_sweep(writer: Writer) -> Source:
    stencil, graph = writer.stencil, writer.graph
    u = writer.inputs("u", stencil.components)
    sources, shared = writer.trace(stencil.cell, u, writer.values, writer.t)
    kept, fluxes = _cheapest_faces(writer, shared)
    gain, zero, one = graph.input("gain", TIME), graph.number(0), graph.number(1)
    own = [
        graph.accumulate(start, gain, source)
        for start, source in zip(writer.inputs("own", len(u)), sources, strict=True)
    ]
    kept = [graph.accumulate(zero, one, q) for q in kept]

    # Constant factors of fluxes are left to `sweep.c`, which merges them with its own.
    faces, scales = {}, [[zero] * len(u)] * 3
    for slot, along in zip(writer.axes, fluxes, strict=True):
        scales[slot], rests = map(list, zip(*map(graph.split, along), strict=True))
        faces[slot] = writer.body({"flux": rests}, "face")
    walls = {}
    for place in stencil.open_walls:
        outflow = writer.trace(partial(stencil.wall, *place), *map(writer.wall_point, (0, 1)), writer.t)
        walls[writer.wall_number(*place)] = writer.body({"flux": writer.or_zero(outflow)}, "face")

    given = "const real *c, const real *"
    functions = [
        function(
            f"cell({given}u, const real *m, real *own, real *q)",
            writer.body({"own": own, "q": kept}, "cell"),
        ),
        switch(f"face(int which, {given}lo, const real *hi, real *flux)", faces),
        switch(
            f"wall(int which, {given}u0, const real *m0, const real *u1, const real *m1, real *flux)", walls
        ),
    ]
    rows = stencil.shape[1] if len(stencil.shape) == 3 else 1
    return writer.finish(
        functions,
        ("team.c", "ffi.c", "sweep.c", "sequence.c"),
        [scale for row in scales for scale in row],
        SHARED=len(kept),
        BOX_ROWS=min(rows, max(_BOX_CELLS // stencil.shape[-1], 8)),
        REFLECTING=int(stencil.reflecting),
    )
