"""The CUDA source of a stencil: its sizes, the pointwise functions that `stage.cu` calls, and that file."""

import functools
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim_kernels.cpu.writer import Writer, function, literal, switch
from rdsim_kernels.cuda.tiling import Tiling, choose_tiling
from rdsim_kernels.ir.graph import SPACE, STATE, UNIFORM
from rdsim_kernels.ir.stencil import Stencil, Values

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
"""The name and the shape of each run-time input."""


class _CudaWriter(Writer):
    """What is the same for all cells and times is computed beforehand. The rest costs less than reading it would."""

    def _stored(self, index: int, level: str) -> str | None:
        node = self.graph.nodes[index]
        if node.varies == UNIFORM:  # The weights of the three axes come first.
            return f"c[{3 + self.uniforms.setdefault(index, len(self.uniforms))}]"
        return node.detail if node.operation == "input" else None


class Source(NamedTuple):
    text: str
    tiling: Tiling
    fields: tuple[str, ...]
    writer: Writer

    def inputs(self, values: Values, weights: Sequence[Any], dtype: Any) -> tuple[Array, Array]:
        """The kernels' first two arguments: the uniform values, and the fields one after another."""
        writer, slots = self.writer, self.tiling.slots
        scalars = {writer.values[name]: values[name] for name in values if not np.ndim(values[name])}
        uniforms = writer.graph.evaluate(list(writer.uniforms), scalars)
        by_axis = [weights[slots.index(slot)] if slot in slots else 0 for slot in range(3)]
        fields = [jnp.zeros(1, dtype), *(jnp.ravel(values[name]) for name in self.fields)]
        return jnp.array([*by_axis, *uniforms], dtype), jnp.concatenate(fields, dtype=dtype)


def _fetch(shapes: Sequence[tuple[int, ...]], slots: Sequence[int]) -> str:
    """A field has a single entry along the axes in which it does not vary."""
    lines, start = [], 1
    for number, shape in enumerate(shapes):
        terms = (
            f" + i{slots[axis]} * {math.prod(shape[axis + 1 :])}LL"
            for axis in range(len(shape))
            if shape[axis] > 1
        )
        lines.append(f"    raw[{number}] = fields[{start}LL{''.join(terms)}];\n")
        start += math.prod(shape)
    return function("fetch(const real *fields, int i0, int i1, int i2, real *raw)", "".join(lines))


def _faces(writer: Writer, shared: Any) -> tuple[list[int], list[list[int]]]:
    """The values to keep of each cell, and the fluxes along each axis in terms of those."""
    graph, stencil = writer.graph, writer.stencil
    varying = [
        value for value in dict.fromkeys(jax.tree.leaves(shared)) if graph.nodes[value].varies >= SPACE
    ]

    def fluxes(kept: list[int]) -> tuple[list[int], list[list[int]]]:
        sides = [dict(zip(kept, writer.inputs(side, len(kept)), strict=True)) for side in ("lower", "upper")]
        cells = [jax.tree.map(lambda value, own=own: own.get(value, value), shared) for own in sides]
        span = graph.input("span", STATE)
        found = [
            writer.or_zero(writer.trace(partial(stencil.face, axis), *cells, span))
            for axis in range(len(stencil.shape))
        ]
        used = graph.needed(found)
        return [value for value in kept if used & {own[value] for own in sides}], found

    # The first pass only finds out which values are used.
    return fluxes(fluxes(varying)[0])


@functools.lru_cache(maxsize=64)
def emit(stencil: Stencil, shapes: Shapes, dtype: str) -> Source:
    """Raises `Unavailable`."""
    fields = {name: shape for name, shape in shapes if shape}
    writer = _CudaWriter(stencil, list(fields), [name for name, shape in shapes if not shape], dtype)
    sources, shared = writer.trace(
        stencil.cell, writer.inputs("u", stencil.components), writer.values, writer.t
    )
    kept, fluxes = _faces(writer, shared)
    kept = kept or [writer.graph.number(0)]  # C has no empty arrays.
    tiling = choose_tiling(stencil, len(kept), np.dtype(dtype).itemsize)
    slots, points = tiling.slots, []
    for side in (0, 1):
        there = dict(zip(fields, writer.inputs(f"raw{side}", len(fields), SPACE), strict=True))
        points.append((writer.inputs(f"u{side}", stencil.components), writer.values | there))
    walls = {
        2 * slots[axis] + upper: writer.or_zero(
            writer.trace(partial(stencil.wall, axis, upper), *points, writer.t)
        )
        for axis, upper in stencil.open_walls
    }

    given, weights = "const real *c, real t, const real *", enumerate(stencil.stencil_weights, 1)
    functions = [
        _fetch(list(fields.values()), slots),
        function(
            f"cell({given}u, const real *raw, real *source, real *kept)",
            writer.body({"source": sources, "kept": kept}, ""),
        ),
        switch(
            f"face(int which, {given}lower, const real *upper, real span, real *flux)",
            {slot: writer.body({"flux": flux}, "") for slot, flux in zip(slots, fluxes, strict=True)},
        ),
        switch(
            f"wall(int which, {given}u0, const real *raw0, const real *u1, const real *raw1, real *flux)",
            {which: writer.body({"flux": flux}, "") for which, flux in walls.items()},
        ),
        "INLINE real stencil_weight(int apart) { return "
        + "".join(f"apart == {apart} ? {literal(weight)} : " for apart, weight in weights)
        + "0; }\n",
    ]
    sizes = {
        **{f"N{slot}": count for slot, count in enumerate(tiling.counts)},
        **{f"HALO{slot}": halo for slot, halo in enumerate(tiling.halos)},
        **{f"PERIODIC{slot}": slot in slots and stencil.periodic[slots.index(slot)] for slot in range(3)},
        **dict(zip(("DEPTH", "ROWS", "LANES"), tiling.tile, strict=True)),
        "BLOCKS": tiling.blocks,
        "COMPONENTS": stencil.components,
        "FIELDS": len(fields),
        "KEPT": len(kept),
        "WALLS": sum(1 << which for which in walls),
        "SINGLE": dtype == "float32",
    }
    prelude, loops = (
        Path(__file__).with_name(name).read_text("utf-8") for name in ("prelude.cu", "stage.cu")
    )
    defines = "".join(f"#define {name} {int(value)}\n" for name, value in sizes.items())
    return Source(defines + prelude + "".join(functions) + loops, tiling, tuple(fields), writer)


def source_for(stencil: Stencil, values: Values, dtype: Any) -> Source:
    """Only the shapes of `values` matter."""
    return emit(
        stencil, tuple((name, np.shape(values[name])) for name in sorted(values)), np.dtype(dtype).name
    )
