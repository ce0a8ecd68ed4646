"""The generated half of a kernel's C source: sizes, and the pointwise functions that `sweep.c` calls.

Only numbered slots and numbers are written out; no name from a model reaches the source.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsim_kernels.graph import OPERATIONS, SPACE, STATE, TIME, UNIFORM, Graph
from rdsim_kernels.stencil import Stencil, Unavailable

_MOST_NODES = 50_000
import os
_BOX_CELLS = int(os.getenv("BOX",4096))  # of a plane at a time, so that the planes kept stay in the second-level cache


class Source(NamedTuple):
    text: str
    sizes: dict[str, int]


def _literal(value: float) -> str:
    if math.isfinite(value):
        return f"(real)({value.hex()})"
    return "(real)NAN" if math.isnan(value) else f"(real)({'-' * (value < 0)}INFINITY)"


class _Writer:
    """Sorts values by how often they change: per stage (`c`), per cell once and for all (`m`), or both."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.uniforms: dict[int, int] = {}
        self.statics: dict[int, int] = {}

    def _stored(self, index: int, level: str) -> str | None:
        node = self.graph.nodes[index]
        if level != "once" and node.varies in (UNIFORM, TIME):
            return f"c[{self.uniforms.setdefault(index, len(self.uniforms))}]"
        if level == "cell" and node.varies == SPACE:
            return f"m[{self.statics.setdefault(index, len(self.statics))}]"
        return node.detail if node.operation == "input" else None

    def body(self, outputs: Mapping[str, Sequence[int]], level: str) -> str:
        nodes, names, needed = self.graph.nodes, {}, []
        pending = [index for group in outputs.values() for index in group]
        while pending:
            index = pending.pop()
            if index in names:
                continue
            node = nodes[index]
            stored = _literal(node.detail) if node.operation == "number" else self._stored(index, level)
            names[index] = stored or f"v{index}"
            if stored is None:
                needed.append(index)
                pending += node.arguments
        lines = [
            f"const real v{i} = {OPERATIONS[nodes[i].operation].format(*map(names.get, nodes[i].arguments))};"
            for i in sorted(needed)
        ]
        for array, group in outputs.items():
            lines += [f"{array}[{slot}] = {names[index]};" for slot, index in enumerate(group)]
        return "".join(f"    {line}\n" for line in lines)


def _function(signature: str, body: str) -> str:
    return f"INLINE void {signature} {{\n{body}}}\n"


def _switch(signature: str, bodies: Mapping[int, str]) -> str:
    return _function(
        signature, "".join(f"  if (which == {i}) {{\n{body}  }}\n" for i, body in bodies.items())
    )


def _or_zero(graph: Graph, nodes: Sequence[int | None]) -> list[int]:
    return [graph.number(0) if node is None else node for node in nodes]


class _Faces(NamedTuple):
    kept: list[int]  # what is stored for each cell
    fluxes: list[list[int]]  # [axis][component]
    cost: int


def _trace_faces(graph: Graph, stencil: Stencil, shared: Any, dtype: Any, bare: bool) -> _Faces:
    """With `bare`, values are stored without their constant factors: fewer values, but perhaps more products."""

    def split(q: int) -> tuple[int, int]:
        return graph.split(q) if bare else (graph.number(1), q)

    varying = [q for q in jax.tree.leaves(shared) if graph.nodes[q].varies >= SPACE]
    kept = list(dict.fromkeys(split(q)[1] for q in varying))

    def loaded(array: str, q: int) -> int:
        if q not in varying:
            return q
        scale, rest = split(q)
        return graph.apply("mul", scale, graph.input(f"{array}[{kept.index(rest)}]", STATE))

    sides = [jax.tree.map(partial(loaded, array), shared) for array in ("lo", "hi")]
    fluxes = [
        _or_zero(graph, graph.trace(partial(stencil.face, axis), dtype, *sides))
        for axis in range(len(stencil.shape))
    ]

    def operations(nodes: Sequence[int]) -> int:
        return _Writer(graph).body({"": nodes}, "cell").count("const real")

    # A stored value takes about as long as two operations in each of a cell's faces.
    in_faces = operations([graph.split(flux)[1] for flux in fluxes[-1]]) + 2 * len(kept)
    return _Faces(kept, fluxes, 3 * in_faces + operations(kept))


def emit(stencil: Stencil, fields: Sequence[str], scalars: Sequence[str], dtype: Any) -> Source:
    graph = Graph()
    writer, zero = _Writer(graph), graph.number(0)
    # The C code always sees three axes: planes, rows, and cells along a row.
    axes = {1: [2], 2: [0, 2], 3: [0, 1, 2]}[len(stencil.shape)]

    def inputs(array: str, count: int, varies: int) -> tuple[int, ...]:
        return tuple(graph.input(f"{array}[{slot}]", varies) for slot in range(count))

    t = graph.input("t", TIME)
    named = dict(zip(scalars, inputs("scalars", len(scalars), UNIFORM), strict=True))
    raw = inputs("raw", len(fields), SPACE)
    values = {**named, **dict(zip(fields, raw, strict=True))}
    sources, shared = graph.trace(stencil.cell, dtype, inputs("u", stencil.components, STATE), values, t)
    choices = (_trace_faces(graph, stencil, shared, dtype, bare) for bare in (False, True))
    kept, traced_faces, _ = min(choices, key=lambda choice: choice.cost)

    # Constant factors are left to `sweep.c`, which merges them with its own: a row for each axis, then sources.
    scales = [[zero] * stencil.components for _ in range(4)]

    def unscaled(row: int, nodes: Sequence[int]) -> list[int]:
        scales[row], rests = map(list, zip(*map(graph.split, nodes), strict=True))
        return rests

    faces = {
        slot: writer.body({"flux": unscaled(slot, fluxes)}, "face")
        for slot, fluxes in zip(axes, traced_faces, strict=True)
    }

    def point(number: int) -> tuple:
        slots = [writer.statics.setdefault(node, len(writer.statics)) for node in raw]
        there = {
            name: graph.input(f"m{number}[{slot}]", STATE) for name, slot in zip(fields, slots, strict=True)
        }
        return inputs(f"u{number}", stencil.components, STATE), {**named, **there}

    walls = {}
    for place in stencil.open_walls:
        traced = graph.trace(
            lambda *rest, place=place: stencil.wall(*place, *rest), dtype, point(0), point(1), t
        )
        walls[2 * axes[place[0]] + place[1]] = writer.body({"flux": _or_zero(graph, traced)}, "face")
    if len(graph.nodes) > _MOST_NODES:
        raise Unavailable(f"the model has more than {_MOST_NODES:,} operations")

    cell = writer.body({"source": unscaled(3, sources), "q": kept}, "cell")
    given = "const real *c, const real *"
    functions = [
        _function(f"cell({given}u, const real *m, real *source, real *q)", cell),
        _switch(f"face(int which, {given}lo, const real *hi, real *flux)", faces),
        _switch(
            f"wall(int which, {given}u0, const real *m0, const real *u1, const real *m1, real *flux)", walls
        ),
        _function(
            "statics(const real *scalars, const real *raw, real *m)",
            writer.body({"m": list(writer.statics)}, "once"),
        ),
        _function(
            "uniforms(const real *scalars, real t, real *c, real *scales)",
            writer.body({"c": list(writer.uniforms), "scales": sum(scales, [])}, "once"),
        ),
    ]
    rows = stencil.shape[1] if len(axes) == 3 else 1
    sizes = {
        **{f"N{slot}": stencil.shape[axes.index(slot)] if slot in axes else 1 for slot in range(3)},
        **{f"PERIODIC{slot}": int(slot in axes and stencil.periodic[axes.index(slot)]) for slot in range(3)},
        "BOX_ROWS": min(rows, max(_BOX_CELLS // stencil.shape[-1], 8)),
        "COMPONENTS": stencil.components,
        "SHARED": len(kept),
        "FIELDS": len(fields),
        "STATICS": len(writer.statics),
        "UNIFORMS": len(writer.uniforms),
        "WALLS": sum(1 << which for which in walls),
        "REFLECTING": int(stencil.reflecting),
        "SINGLE": int(np.dtype(dtype) == np.float32),
    }
    defines = "".join(f"#define {name} {value}L\n" for name, value in sizes.items())
    return Source(defines + '#include "prelude.c"\n' + "".join(functions), sizes)
