"""Calls a compiled stencil from JAX."""

import ctypes
import functools
import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim_kernels.native.build import build
from rdsim_kernels.native.emit import emit
from rdsim_kernels.stages import Gauge, Recurrence, Settled, Stages
from rdsim_kernels.stencil import Stencil, Values

_CELLS_PER_THREAD = 4096  # below this, barriers cost more than a thread saves
_TILE_BYTES = 6 * 2**20  # a thread's share of the last-level cache


class Library(NamedTuple):
    name: str
    fields: tuple[str, ...]
    scalars: tuple[str, ...]
    sizes: dict[str, int]
    workspace_size: Callable[[int, int], int]


def available_threads() -> int:
    """The cores that this process may use: its affinity, within its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        count = min(count, max(1, int(quota) // int(period)))
    return count


@functools.lru_cache(maxsize=256)
def _load(stencil: Stencil, fields: tuple[str, ...], scalars: tuple[str, ...], dtype: str, _: Any) -> Library:
    source = emit(stencil, fields, scalars, dtype)
    key, compiled = build(source.text)
    for entry in ("rate", "euler", "stages", "recur", "prepare"):
        jax.ffi.register_ffi_target(f"rdsim_{key}_{entry}", jax.ffi.pycapsule(getattr(compiled, entry)))
    compiled.workspace_size.restype, compiled.workspace_size.argtypes = ctypes.c_int64, [ctypes.c_int64] * 2
    return Library(f"rdsim_{key}", fields, scalars, source.sizes, compiled.workspace_size)


def load(stencil: Stencil, values: Values, dtype: Any) -> Library:
    """The stencil's library, built if need be. Raises `Unavailable`. Only the ranks of `values` matter."""
    fields = tuple(sorted(name for name in values if np.ndim(values[name])))
    scalars = tuple(sorted(values.keys() - set(fields)))
    return _load(stencil, fields, scalars, np.dtype(dtype).name, (os.getenv("CC"), os.getenv("PATH")))


class NativeKernel(Stages):
    """Not differentiable: JAX refuses to differentiate a foreign call, so no gradient is silently zero."""

    def __init__(
        self, stencil: Stencil, values: Values, weights: Sequence[Any], dtype: Any, threads: int
    ) -> None:
        self._library = library = load(stencil, values, dtype)
        self._dtype, sizes, cells = dtype, library.sizes, math.prod(stencil.shape)
        self._threads = max(1, min(threads, cells // _CELLS_PER_THREAD, sizes["N0"] // 4))
        scalars = jnp.array([*(values[name] for name in library.scalars), 0], dtype)
        statics = jnp.zeros(1, dtype)
        if sizes["STATICS"]:
            fields = jnp.stack([jnp.broadcast_to(values[name], stencil.shape) for name in library.fields])
            statics = self._call(
                "prepare", self._array(sizes["STATICS"], cells), scalars, fields.astype(dtype)
            )
        padded = {1: [0, 0, weights[0]], 2: [weights[0], 0, weights[-1]], 3: weights}[len(weights)]
        self._common = scalars, statics, jnp.array(padded, dtype)

    def _array(self, *shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, self._dtype)

    def _call(self, entry: str, results: Any, *arguments: Array, **options: Any) -> Any:
        name = f"{self._library.name}_{entry}"
        return jax.ffi.ffi_call(name, results, vmap_method="sequential", **options)(*arguments)

    def _plan(self, count: Any, arrays: int) -> Array:
        """Stages, threads, and the tile: its depth in stages and its width in planes."""
        sizes = self._library.sizes
        row = sizes["N2"] * (arrays * sizes["COMPONENTS"] + sizes["STATICS"]) * np.dtype(self._dtype).itemsize
        own = -(-sizes["N0"] // self._threads)
        depth, band = 2, own
        if own * sizes["N1"] * row > _TILE_BYTES:
            band = max(_TILE_BYTES // (2 * sizes["BOX_ROWS"] * row), 8)
            # The seams between threads grow with the square of the depth.
            depth = int(np.clip(min(band, own // 16), 2, 16 if sizes["N1"] == 1 else 4))
        if "PLAN" in os.environ: depth, band = eval(os.environ["PLAN"])
        return jnp.array([count, self._threads, depth, band], jnp.int32)

    def _stages(
        self, entry: str, count: Any, rows: Any, *arrays: Array, work_arrays: int = 0, results: int = 1
    ) -> Sequence[Array]:
        shapes = self._array(self._library.workspace_size(self._threads, work_arrays)), self._array(*arrays[0].shape)
        plan, rows = self._plan(count, 2 * len(arrays)), jnp.asarray(rows, self._dtype)
        return self._call(entry, (*shapes, *shapes[1:] * (results - 1)), *self._common, plan, rows, *arrays)[1:]

    def rate(self, u: Array, t: Any) -> Array:
        return self._stages("rate", 1, [t, 0, 0, 0, 1, 0], u)[0]

    def euler(self, u: Array, t: Array, step: Array, count: Array) -> Array:
        return self._stages("euler", count, [t, step], u, work_arrays=1)[0]

    def last_stages(self, u: Array, f: Array, recurrence: Recurrence) -> tuple[Array, Array]:
        z, before = self._stages("stages", recurrence.length - 1, recurrence.rows, u, f, results=2)
        return z, jnp.where(recurrence.length > 2, before, f)

    def recur(self, u: Array, f: Array, recurrence: Recurrence, gauge: Gauge) -> Settled:
        state = self._array(*u.shape)
        results = self._array(self._library.workspace_size(self._threads, 2)), state, state, self._array()
        measure = (gauge.rtol, recurrence.step, recurrence.estimate_weight, gauge.size, gauge.threshold)
        arguments = (
            self._plan(recurrence.length, 4),
            recurrence.rows,
            u,
            f,
            jnp.hstack([*measure, gauge.atol, gauge.positive]).astype(u.dtype),
        )
        aliases = {5: 1, 6: 2}
        return Settled(
            *self._call("recur", results, *self._common, *arguments, input_output_aliases=aliases)[1:]
        )
