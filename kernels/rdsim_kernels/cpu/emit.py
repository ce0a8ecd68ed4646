"""The pointwise functions that `row.c`, `sweep.c` and `jacobian.c` call."""

from functools import partial

from rdsim_kernels.cpu.faces import Faces
from rdsim_kernels.cpu.writer import Source, Writer, function, switch, table
from rdsim_kernels.ir.graph import TIME
from rdsim_kernels.ir.stencil import INSIDE, Unavailable

# This many cells of a plane are taken at a time, so that the planes kept stay in the second-level cache.
_BOX_CELLS = 4096


def emit_sweep(writer: Writer) -> Source:
    stencil, graph = writer.stencil, writer.graph
    u, gain = writer.inputs("u", stencil.components), graph.input("gain", TIME)
    sources, shared = writer.trace(stencil.cell, u, writer.values, writer.t)
    faces = Faces(writer, shared)
    own = [
        graph.accumulate(start, gain, source)
        for start, source in zip(writer.inputs("own", len(u)), sources, strict=True)
    ]
    kept = [graph.accumulate(graph.number(0), graph.number(1), q) for q in faces.needs]

    def with_fluxes(steep: int) -> str:
        arrays = [f"results[{plane}]" for plane in range(len(stencil.stencil_weights) + 1)]
        starts = zip(*(writer.inputs(array, len(u)) for array in arrays), strict=True)
        results = (faces.add(n, bool(steep), gain, start) for n, start in enumerate(starts))
        return writer.body(dict(zip(arrays, zip(*results, strict=True), strict=True)), "face")

    walls = {}
    for place in stencil.open_walls:
        outflow = writer.trace(partial(stencil.wall, *place), *map(writer.wall_point, (0, 1)), writer.t)
        walls[writer.wall_number(*place)] = writer.body({"flux": writer.or_zero(outflow)}, "face")

    try:
        jacobian_entries = writer.trace(stencil.jacobian_entries, u, writer.values, writer.t)
    except Unavailable:  # XLA finds the same bounds.
        jacobian_entries = []

    given, guarded = "const real *c, const real *", any(faces.watched.values())
    functions = [
        table("AXES_WATCHED", [sum(1 << slot for slot in faces.watched.get(q, ())) for q in faces.needs]),
        function(
            f"cell({given}u, const real *m, real *own, real *q)",
            writer.body({"own": own, "q": kept}, "cell"),
        ),
        switch(
            "add_fluxes(int which, const real *c, real q[][KEPT + 1], real f[][2], const real *span, "
            "real results[][COMPONENTS])",
            {steep: with_fluxes(steep) for steep in range(1 + guarded)},
        ),
        switch(
            f"wall(int which, {given}u0, const real *m0, const real *u1, const real *m1, real *flux)", walls
        ),
        function(
            f"jacobian_entries({given}u, const real *m, real *found)",
            writer.body({"found": jacobian_entries}, "cell"),
        ),
    ]
    rows = stencil.shape[1] if len(stencil.shape) == 3 else 1
    return writer.finish(
        functions,
        (
            "team.c",
            "calls.c",
            "ffi.c",
            "row.c",
            "sweep.c",
            "sequence.c",
            "jacobian.c",
            *["resizable.c"] * stencil.resizable,
        ),
        KEPT=len(kept),
        JACOBIAN_ENTRIES=len(jacobian_entries),
        LANES=64,
        MASKED=int(INSIDE in writer.values),
        GUARDED=int(guarded),
        BOX_ROWS=min(rows, max(_BOX_CELLS // (1 + guarded) // stencil.shape[-1], 8)),
    )
