"""The generated half of a kernel's C source: sizes, and the pointwise functions that `sweep.c` calls.

Only numbered slots and numbers are written out; no name from a model reaches the source.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsim_kernels.graph import OPERATIONS, SPACE, STATE, TIME, UNIFORM, Graph
from rdsim_kernels.stencil import Stencil, Unavailable

_MOST_NODES = 50_000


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


def emit(stencil: Stencil, fields: Sequence[str], scalars: Sequence[str], dtype: Any) -> Source:
    graph = Graph()
    writer, zero = _Writer(graph), graph.number(0)
    # The C code always sees three axes: planes, rows, and cells along a row.
    axes = {1: [2], 2: [0, 2], 3: [0, 1, 2]}[len(stencil.shape)]

    def inputs(array: str, count: int, varies: int) -> tuple[int, ...]:
        return tuple(graph.input(f"{array}[{slot}]", varies) for slot in range(count))

    def fluxes(traced: Sequence[int | None]) -> dict[str, list[int]]:
        return {"flux": [zero if node is None else node for node in traced]}

    t = graph.input("t", TIME)
    named = dict(zip(scalars, inputs("scalars", len(scalars), UNIFORM), strict=True))
    raw = inputs("raw", len(fields), SPACE)
    values = {**named, **dict(zip(fields, raw, strict=True))}
    sources, shared = graph.trace(stencil.cell, dtype, inputs("u", stencil.components, STATE), values, t)
    kept = list(dict.fromkeys(q for q in jax.tree.leaves(shared) if graph.nodes[q].varies >= SPACE))

    def side(array: str) -> Any:
        return jax.tree.map(
            lambda q: graph.input(f"{array}[{kept.index(q)}]", STATE) if q in kept else q, shared
        )

    faces = {}
    for axis, slot in enumerate(axes):
        traced = graph.trace(
            lambda *pair, axis=axis: stencil.face(axis, *pair), dtype, side("lo"), side("hi")
        )
        faces[slot] = writer.body(fluxes(traced), "face")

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
        walls[2 * axes[place[0]] + place[1]] = writer.body(fluxes(traced), "face")
    if len(graph.nodes) > _MOST_NODES:
        raise Unavailable(f"the model has more than {_MOST_NODES:,} operations")

    cell = writer.body({"source": list(sources), "q": kept}, "cell")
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
            "uniforms(const real *scalars, real t, real *c)",
            writer.body({"c": list(writer.uniforms)}, "once"),
        ),
    ]
    sizes = {
        **{f"N{slot}": stencil.shape[axes.index(slot)] if slot in axes else 1 for slot in range(3)},
        **{f"PERIODIC{slot}": int(slot in axes and stencil.periodic[axes.index(slot)]) for slot in range(3)},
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
