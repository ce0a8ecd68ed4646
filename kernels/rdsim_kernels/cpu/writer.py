"""Writes a stencil's traced functions as C.

Only numbered slots and numbers are written out; no name from a model reaches the source.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from rdsim_kernels.ir.graph import OPERATIONS, SPACE, STATE, TIME, UNIFORM, Graph
from rdsim_kernels.ir.stencil import Point, Stencil, Unavailable, count_key

# A model with more operations than this is left to XLA, rather than to a very long run of the C compiler.
_MOST_NODES = 50_000


# This is all that the operations of a graph need, in a library that has no stencil.
DOUBLE_PRECISION = (
    "#include <math.h>\n#define MATH(name) name\n#define MULTIPLY_ADD fma\ntypedef double real;\n"
)


class Source(NamedTuple):
    """The generated half of a library: sizes, and the pointwise functions that `files` call."""

    text: str
    sizes: dict[str, int]
    files: tuple[str, ...]


def literal(value: float) -> str:
    if math.isfinite(value):
        return f"(real)({value.hex()})"
    return "(real)NAN" if math.isnan(value) else f"(real)({'-' * (value < 0)}INFINITY)"


def function(signature: str, body: str) -> str:
    return f"INLINE void {signature} {{\n{body}}}\n"


def switch(signature: str, bodies: Mapping[int, str]) -> str:
    return function(signature, "".join(f"  if (which == {i}) {{\n{body}  }}\n" for i, body in bodies.items()))


def table(name: str, entries: Sequence[int]) -> str:
    return f"static const long {name}[] = {{{', '.join(map(str, [*entries, 0]))}}};\n"


class Writer:
    """Sorts values by how often they change: per stage (`c`), per cell (`m`) or face (`f`), or both."""

    def __init__(
        self, stencil: Stencil, fields: Sequence[str], scalars: Sequence[str], dtype: DTypeLike
    ) -> None:
        self.stencil, self.graph, self._dtype, self._fields = stencil, Graph(), dtype, fields
        self.uniforms: dict[int, int] = {}
        self.statics: dict[int, int] = {}
        self._face_statics: dict[tuple[int, int], int] = {}
        # The C code always sees three axes: planes, rows, and cells along a row.
        self.axes = {1: [2], 2: [0, 2], 3: [0, 1, 2]}[len(stencil.shape)]
        self.t = self.graph.input("t", TIME)
        nodes = *self.inputs("scalars", len(scalars), UNIFORM), *self.inputs("raw", len(fields), SPACE)
        self.values = dict(zip((*scalars, *fields), nodes, strict=True))

    def inputs(self, array: str, count: int, varies: int = STATE) -> tuple[int, ...]:
        return tuple(self.graph.input(f"{array}[{slot}]", varies) for slot in range(count))

    def trace(self, function: Callable[..., Any], *arguments: Any) -> Any:
        traced = self.graph.trace(function, self._dtype, *arguments)
        if len(self.graph.nodes) > _MOST_NODES:
            raise Unavailable(f"the model has more than {_MOST_NODES:,} operations")
        return traced

    def or_zero(self, nodes: Sequence[int | None]) -> list[int]:
        return [self.graph.number(0) if node is None else node for node in nodes]

    def wall_point(self, number: int) -> Point:
        """One of the two cells next to a wall, from the arrays u0 and m0, or u1 and m1."""
        slots = {name: self.statics.setdefault(self.values[name], len(self.statics)) for name in self._fields}
        there = {name: self.graph.input(f"m{number}[{slot}]", STATE) for name, slot in slots.items()}
        return self.inputs(f"u{number}", self.stencil.components), {**self.values, **there}

    def on_side(self, side: int, index: int) -> int:
        """A value that depends on position alone, in the cell below (0) or above (1) a face."""
        there = self.inputs(f"raw{side}", len(self._fields), SPACE)
        fields = (self.values[name] for name in self._fields)
        return self.graph.substitute([index], dict(zip(fields, there, strict=True)))[0]

    def face_static(self, slot: int, index: int) -> int:
        """Where in `f` to find a value made of `on_side` ones, for faces along this axis."""
        return self._face_statics.setdefault((slot, index), len(self._face_statics))

    def wall_number(self, axis: int, upper: bool) -> int:
        return 2 * self.axes[axis] + upper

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
            stored = literal(node.detail) if node.operation == "number" else self._stored(index, level)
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

    def finish(self, functions: Sequence[str], files: tuple[str, ...], **sizes: int) -> Source:
        """Adds the functions that fill `m`, `f` and `c`."""
        stencil, axes, given = self.stencil, self.axes, "const real *scalars, const real *"
        fillers = {
            f"statics({given}raw, real *m)": {"m": list(self.statics)},
            f"face_statics({given}raw0, const real *raw1, real *f)": {
                "f": [i for _, i in self._face_statics]
            },
            f"uniforms({given}weights, real t, real gain, real *c)": {"c": list(self.uniforms)},
        }
        functions = [
            *functions,
            table("FACE_AXIS", [slot for slot, _ in self._face_statics]),
            *(function(signature, self.body(outputs, "once")) for signature, outputs in fillers.items()),
        ]
        sizes |= {
            **{f"N{slot}": stencil.shape[axes.index(slot)] if slot in axes else 1 for slot in range(3)},
            **{
                f"PERIODIC{slot}": int(slot in axes and stencil.periodic[axes.index(slot)])
                for slot in range(3)
            },
            **dict.fromkeys(("COUNT_SLOT0", "COUNT_SLOT1", "COUNT_SLOT2"), 0),
            **{
                f"COUNT_SLOT{slot}": list(self.values).index(count_key(axis))
                for axis, slot in enumerate(axes)
                if stencil.resizable
            },
            "RESIZABLE": int(stencil.resizable),
            "COMPONENTS": stencil.components,
            "HALO": len(stencil.stencil_weights),
            "FIELDS": len(self._fields),
            "STATICS": len(self.statics),
            "FACE_STATICS": len(self._face_statics),
            "UNIFORMS": len(self.uniforms),
            "WALLS": sum(1 << self.wall_number(*place) for place in stencil.open_walls),
            "SINGLE": int(np.dtype(self._dtype) == np.float32),
        }
        defines = "".join(f"#define {name} {value}L\n" for name, value in sizes.items())
        return Source(defines + '#include "prelude.c"\n' + "".join(functions), sizes, files)
