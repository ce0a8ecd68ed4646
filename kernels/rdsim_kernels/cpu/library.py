"""A compiled library of a stencil, and calls to it from JAX."""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from rdsim_kernels import cache
from rdsim_kernels.cpu.build import build, in_background
from rdsim_kernels.cpu.emit import emit_sweep
from rdsim_kernels.cpu.emit_adjoint import emit_adjoint
from rdsim_kernels.cpu.writer import Source, Writer
from rdsim_kernels.ir.stencil import Stencil, Unavailable, Values


class Library(NamedTuple):
    name: str
    fields: tuple[str, ...]
    scalars: tuple[str, ...]
    sizes: dict[str, int]
    prepared_size: int
    workspace_size: Callable[[int, int], int]


class _Request(NamedTuple):
    """All that decides the source of a library."""

    stencil: Stencil
    fields: tuple[str, ...]
    scalars: tuple[str, ...]
    dtype: str
    chosen: tuple[str, ...] | None

    @classmethod
    def of(
        cls, stencil: Stencil, values: Values, dtype: DTypeLike, chosen: tuple[str, ...] | None
    ) -> "_Request":
        fields = tuple(sorted(name for name in values if np.ndim(values[name])))
        return cls(stencil, fields, tuple(sorted(values.keys() - set(fields))), np.dtype(dtype).name, chosen)

    def emit(self) -> Source:
        writer = Writer(*self[:4])
        return emit_sweep(writer) if self.chosen is None else emit_adjoint(writer, self.chosen)


@functools.lru_cache(maxsize=256)
def _source(request: _Request) -> Source:
    return cache.kept("sources", request, request.emit)


def _build(request: _Request) -> tuple[str, ctypes.CDLL]:
    source = _source(request)
    # A resizable kernel is for short runs. At level 2 it compiles in two thirds of the time, and is nearly as quick.
    return build(source.text, source.files, 2 if request.stencil.resizable else 3)


@functools.lru_cache(maxsize=256)
def _load(request: _Request, compiler: object) -> Library:
    source = _source(request)
    key, compiled = _build(request)
    for entry in ("prepare", "rate", "euler", "stages", "recur", "survey", "measure", "keep", "pull"):
        if hasattr(compiled, entry):
            jax.ffi.register_ffi_target(f"rdsim_{key}_{entry}", jax.ffi.pycapsule(getattr(compiled, entry)))
    compiled.workspace_size.restype, compiled.workspace_size.argtypes = ctypes.c_int64, [ctypes.c_int64] * 2
    compiled.prepared_size.restype = ctypes.c_int64
    sizes = source.sizes, compiled.prepared_size(), compiled.workspace_size
    return Library(f"rdsim_{key}", request.fields, request.scalars, *sizes)


def load(
    stencil: Stencil, values: Values, dtype: DTypeLike, chosen: tuple[str, ...] | None = None
) -> Library:
    """The stencil's library, built if need be; with `chosen`, that of its adjoint in those values.

    Raises `Unavailable`. Only the ranks of `values` matter.
    """
    return _load(_Request.of(stencil, values, dtype, chosen), (os.getenv("CC"), os.getenv("PATH")))


@functools.lru_cache(maxsize=256)
def _start_building(request: _Request) -> None:
    _source(request)
    in_background(lambda: _build(request))


def prefetch(stencil: Stencil, values: Values, dtype: DTypeLike) -> None:
    """Starts the compiler on a library that will probably be loaded. `load` reports any failure."""
    with suppress(Unavailable):
        _start_building(_Request.of(stencil, values, dtype, None))


class Bound:
    """A library with its run-time inputs, for use inside one traced computation."""

    def __init__(
        self,
        library: Library,
        shape: tuple[int, ...],
        values: Values,
        weights: Sequence[Any],
        dtype: DTypeLike,
        threads: int,
    ) -> None:
        self.library, self._dtype, self.threads = library, dtype, threads
        scalars, statics = (
            jnp.array([*(values[name] for name in library.scalars), 0], dtype),
            jnp.zeros(1, dtype),
        )
        if library.prepared_size:
            fields = jnp.stack([jnp.broadcast_to(values[name], shape) for name in library.fields])
            statics = self._call("prepare", [(library.prepared_size,)], scalars, fields.astype(dtype))[0]
        padded = {1: [0, 0, weights[0]], 2: [weights[0], 0, weights[-1]], 3: weights}[len(weights)]
        self._common = scalars, statics, jnp.array(padded, dtype)

    def _call(
        self, entry: str, shapes: Sequence[tuple[int, ...]], *arguments: ArrayLike, **options: Any
    ) -> Any:
        results = [jax.ShapeDtypeStruct(shape, self._dtype) for shape in shapes]
        name = f"{self.library.name}_{entry}"
        return jax.ffi.ffi_call(name, results, vmap_method="sequential", **options)(*arguments)

    def call(
        self,
        entry: str,
        shapes: Sequence[tuple[int, ...]],
        plan: Sequence[Any],
        *arrays: Any,
        work_arrays: int = 0,
        **options: Any,
    ) -> Sequence[Array]:
        """Results of these shapes. `plan` starts with the counts of stages and of threads."""
        workspace = (self.library.workspace_size(self.threads, work_arrays),)
        arguments = jnp.array(plan, jnp.int32), *(jnp.asarray(array, self._dtype) for array in arrays)
        return self._call(entry, [workspace, *shapes], *self._common, *arguments, **options)[1:]

    def survey(self, threads: int, t: ArrayLike, u: Array) -> Array:
        shape = threads, self.library.sizes["JACOBIAN_ENTRIES"], self.library.sizes["LANES"]
        arguments = *self._common, jnp.int32(threads), jnp.asarray(t, self._dtype), u
        return self._call("survey", [shape], *arguments)[0].max(axis=(0, 2))

    def measure(self, fewest: int, u: Array, *mask: Array) -> Array:
        return self._call("measure", [(3, len(u))], self._common[0], np.int32(fewest), u, *mask)[0]

    def keep(self, index: Array, u: Array, frames: Array) -> Array:
        return self._call(
            "keep", [frames.shape], self._common[0], index, u, frames, input_output_aliases={3: 0}
        )[0]
