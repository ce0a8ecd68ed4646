"""Small JAX functions as lists of scalar operations, which one compiled interpreter runs.

For a model's kinetics and their derivatives, XLA would take a second to compile what takes microseconds to compute,
and NumPy would spend its time on calls.
"""

import ctypes
import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core

from rdsim_kernels import cache
from rdsim_kernels.cpu.build import build, in_background
from rdsim_kernels.cpu.writer import DOUBLE_PRECISION
from rdsim_kernels.ir.graph import LIBRARY_CALLS, OPERATIONS, UNIFORM, Graph
from rdsim_kernels.ir.stencil import Unavailable

# A function whose intermediate values have more entries than this is left to XLA, as unrolling it would take longer.
_MOST_ENTRIES = 100_000
# XLA then takes points in batches of this size, so that one compiled program serves any number of them.
_BATCH = 128
# The interpreter takes this many points at a time, which spreads the cost of choosing an operation.
_LANES = 32
_EACH_LANE, _EACH_USED = (
    '_Pragma("omp simd") for (long k = 0; k < LANES; k++)',
    "for (long k = 0; k < used; k++)",
)
_CODES = {name: code for code, name in enumerate(OPERATIONS)}


def _build_interpreter() -> Callable[..., int] | None:
    """None without a C compiler. XLA then gives the same numbers, so there is nothing to warn of."""
    cases = "".join(
        f"  case {_CODES[name]}: {_EACH_USED if name in LIBRARY_CALLS else _EACH_LANE} "
        f"r[k] = {text.format('a[k]', 'b[k]', 'c[k]')}; break;\n"
        for name, text in OPERATIONS.items()
    )
    source = (
        f"{DOUBLE_PRECISION}#define LANES {_LANES}\n"
        "static inline void apply(int operation, long used, real *restrict r, "
        f"const real *a, const real *b, const real *c) {{\n  switch (operation) {{\n{cases}  }}\n}}\n"
    )
    try:
        run = build(source, ["denormals.c", "tape.c"], level=1)[1].run
    except Unavailable:
        return None
    run.argtypes = [*[ctypes.c_char_p] * 4, ctypes.c_int64, ctypes.c_void_p]
    return run


@functools.cache
def _interpreter() -> Future[Callable[..., int] | None]:
    """The compiler runs while the first function is traced."""
    return in_background(_build_interpreter)


class _Tape(NamedTuple):
    shape: tuple[int, ...]
    code: bytes  # It is laid out as tape.c says, or empty if the function cannot be unrolled.
    numbers: bytes


def _entries(jaxpr: core.Jaxpr) -> int:
    called = (inner.jaxpr for each in jaxpr.eqns for inner in each.params.values() if hasattr(inner, "jaxpr"))
    own = (np.prod(getattr(value.aval, "shape", ())) for each in jaxpr.eqns for value in each.outvars)
    return int(sum(own)) + sum(map(_entries, called))


def _assemble(graph: Graph, inputs: list[list[int]], outputs: list[int]) -> tuple[bytes, bytes]:
    """A slot is used again once its value has been read for the last time, so that all stay in cache."""
    needed = sorted(graph.needed(outputs))
    numbers = [index for index in needed if graph.nodes[index].operation == "number"]
    slots = {index: slot for slot, index in enumerate([*numbers, *inputs[0], *inputs[1]])}
    computed, kept, free = [index for index in needed if index not in slots], {*slots, *outputs}, list[int]()
    last_use = {argument: index for index in computed for argument in graph.nodes[index].arguments}
    count, instructions = len(slots), []
    for index in computed:
        node = graph.nodes[index]
        slots[index], count = (free.pop(), count) if free else (count, count + 1)
        instructions += [_CODES[node.operation], slots[index], *(slots[i] for i in (node.arguments * 3)[:3])]
        free += [slots[i] for i in dict.fromkeys(node.arguments) if last_use[i] == index and i not in kept]
    counts = [len(numbers), *map(len, inputs), len(computed), len(outputs), count]
    code = np.array([*counts, *instructions, *(slots[index] for index in outputs)], np.int32)
    return code.tobytes(), np.array([graph.nodes[index].detail for index in numbers], float).tobytes()


def _record(function: Callable[[Array, Array], Array], sizes: tuple[int, int]) -> _Tape:
    with jax.enable_x64():
        traced = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct((size,), float) for size in sizes))
        shape, graph = traced.out_avals[0].shape, Graph()
        # With no input marked as state, the graph keeps the order of the arithmetic as it was written.
        inputs = [[graph.input(f"{i} {j}", UNIFORM) for j in range(size)] for i, size in enumerate(sizes)]
        try:
            if _entries(traced.jaxpr) > _MOST_ENTRIES:
                raise Unavailable("the function is too large")
            (outputs,) = graph.run(traced, [np.array(nodes, int) for nodes in inputs])
        except Unavailable:
            return _Tape(shape, b"", b"")
    return _Tape(shape, *_assemble(graph, inputs, outputs.ravel().tolist()))


class HostFunction:
    """A function in float64, of a vector that all points share and a vector of each point's own.

    `identity` tells it from all others, so that a later process need not trace it again.
    """

    def __init__(
        self, function: Callable[[Array, Array], Array], sizes: tuple[int, int], identity: object
    ) -> None:
        interpreter = _interpreter()
        self._tape = cache.kept("tapes", (identity, sizes), lambda: _record(function, sizes))
        self._run = interpreter.result() if self._tape.code else None
        self._batched, self._sizes = jax.jit(jax.vmap(function, (None, 1), -1)), sizes

    def _by_xla(self, shared: np.ndarray, own: np.ndarray, out: np.ndarray) -> None:
        count = own.shape[1]
        with jax.enable_x64():
            for first in range(0, count, _BATCH):
                found = np.asarray(
                    self._batched(shared, own[:, np.arange(first, first + _BATCH).clip(max=count - 1)])
                )
                out[..., first : first + _BATCH] = found[..., : count - first]

    def __call__(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        """`own` is [entry], or [entry, point]. The points then make the last axis of the result too."""
        assert shared.dtype == own.dtype == np.float64 and (len(shared), len(own)) == self._sizes
        shape, code, numbers = self._tape
        out = np.empty(shape + own.shape[1:])
        if self._run is None:
            self._by_xla(shared, *((own, out) if own.ndim > 1 else (own[:, None], out[..., None])))
        elif out.size:
            count, target = (
                own.shape[1] if own.ndim > 1 else 1,
                ctypes.addressof(ctypes.c_char.from_buffer(out.data)),
            )
            if not self._run(code, numbers, shared.tobytes(), own.tobytes(), count, target):
                raise MemoryError
        return out
