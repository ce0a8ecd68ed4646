"""A JAX function of a few numbers, with its loops and branches, compiled to C and run on many points.

Under `vmap`, XLA takes both sides of every branch and waits for the longest loop. Here each point goes its own way.
"""

import ctypes
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from rdsim_kernels import cache
from rdsim_kernels.cpu.build import build
from rdsim_kernels.cpu.writer import DOUBLE_PRECISION, literal
from rdsim_kernels.ir.flow import FlowGraph
from rdsim_kernels.ir.graph import OPERATIONS, UNIFORM


def _name(graph: FlowGraph, index: int) -> str:
    node = graph.nodes[index]
    if node.operation == "number":
        return literal(node.detail)
    if node.operation == "part":
        return f"v{node.arguments[0]}_{node.detail}"
    return str(node.detail) if node.operation == "input" else f"v{index}"


def _assign(graph: FlowGraph, targets: Sequence[str], values: Sequence[int], known: set[int]) -> list[str]:
    """Statements that compute the values, and give them to the targets. `known` gains the nodes that they declare."""
    needed, pending, lines = set(), list(values), []
    while pending:
        if (index := pending.pop()) not in needed and index not in known:
            needed.add(index)
            pending += graph.nodes[index].arguments
    for index in sorted(needed):
        node = graph.nodes[index]
        arguments = [_name(graph, argument) for argument in node.arguments]
        if node.operation == "cond":
            results = [f"v{index}_{place}" for place in range(len(node.detail[0]))]
            lines += [f"real {result};" for result in results]
            for number, branch in enumerate(node.detail):
                opening = f"if ({arguments[0]} == {number})" if number < len(node.detail) - 1 else ""
                lines += [
                    f"{'else ' * bool(number)}{opening} {{",
                    *_assign(graph, results, branch, set(known)),
                    "}",
                ]
        elif node.operation == "while":
            loop, inside = node.detail, set(known)
            results = [f"v{index}_{place}" for place in range(len(arguments))]
            lines += [f"real {result} = {first};" for result, first in zip(results, arguments, strict=True)]
            lines += ["for (real going;;) {"]
            lines += [
                f"const real {_name(graph, i)} = {now};" for i, now in zip(loop.carried, results, strict=True)
            ]
            lines += [*_assign(graph, ["going"], [loop.condition], inside), "if (!going) break;"]
            lines += [*_assign(graph, results, loop.following, inside), "}"]
        elif node.operation in OPERATIONS:
            lines.append(f"const real v{index} = {OPERATIONS[node.operation].format(*arguments)};")
        known.add(index)
    return lines + [
        f"{target} = {_name(graph, value)};" for target, value in zip(targets, values, strict=True)
    ]


def _emit(function: Callable[[Array, Array], Array], sizes: tuple[int, int]) -> tuple[str, int]:
    """The source, and the length of the result."""
    graph = FlowGraph()
    inputs = [
        np.array([graph.input(f"{array}[{slot}]", UNIFORM) for slot in range(size)], int)
        for array, size in zip(("shared", "own"), sizes, strict=True)
    ]
    with jax.enable_x64():
        traced = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct((size,), float) for size in sizes))
        outputs = graph.run(traced, inputs)[0].tolist()
    body = "\n".join(_assign(graph, [f"out[{slot}]" for slot in range(len(outputs))], outputs, set()))
    return (
        f"{DOUBLE_PRECISION}#define OWN {sizes[1]}\n#define OUT {len(outputs)}\n"
        f"static void one_point(const real *shared, const real *own, real *restrict out) {{\n{body}\n}}\n"
    ), len(outputs)


class ScalarProgram:
    """A function in float64 from a vector that all points share, and a vector of each point's own, to a vector.

    `identity` tells it from all others, so that a later process need not trace it again. Raises `Unavailable`.
    """

    def __init__(
        self, function: Callable[[Array, Array], Array], sizes: tuple[int, int], identity: object
    ) -> None:
        source, self._length = cache.kept("sources", (identity, sizes), lambda: _emit(function, sizes))
        self._run, self._sizes = build(source, ["denormals.c", "scalar.c"], level=2)[1].run, sizes
        self._run.argtypes, self._run.restype = [*[ctypes.c_void_p] * 3, ctypes.c_int64], None

    def __call__(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        """`own` and the result are [point, entry]. Python's lock is released meanwhile."""
        shared, own = (np.ascontiguousarray(array, float) for array in (shared, own))
        assert (*shared.shape, *own.shape[1:]) == self._sizes
        out = np.empty((len(own), self._length))
        self._run(shared.ctypes.data, own.ctypes.data, out.ctypes.data, len(own))
        return out
