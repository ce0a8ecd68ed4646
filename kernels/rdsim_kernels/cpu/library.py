"""A compiled library of a stencil, and calls to it from JAX."""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from rdsim_kernels.cpu.build import build
from rdsim_kernels.cpu.emit import emit_sweep
from rdsim_kernels.cpu.emit_adjoint import emit_adjoint
from rdsim_kernels.cpu.writer import Writer
from rdsim_kernels.ir.stencil import Stencil, Values


class Library(NamedTuple):
    name: str
    fields: tuple[str, ...]
    scalars: tuple[str, ...]
    sizes: dict[str, int]
    prepared_size: int
    workspace_size: Callable[[int, int], int]


@functools.lru_cache(maxsize=256)
def _load(
    stencil: Stencil, fields: tuple[str, ...], scalars: tuple[str, ...], dtype: str, chosen: Any, _: Any
) -> Library:
    writer = Writer(stencil, fields, scalars, dtype)
    source = emit_sweep(writer) if chosen is None else emit_adjoint(writer, chosen)
    key, compiled = build(source.text, source.files)
    for entry in (
        "prepare",
        *(("rate", "euler", "stages", "recur", "survey") if chosen is None else ("pull",)),
    ):
        jax.ffi.register_ffi_target(f"rdsim_{key}_{entry}", jax.ffi.pycapsule(getattr(compiled, entry)))
    compiled.workspace_size.restype, compiled.workspace_size.argtypes = ctypes.c_int64, [ctypes.c_int64] * 2
    compiled.prepared_size.restype = ctypes.c_int64
    sizes = source.sizes, compiled.prepared_size(), compiled.workspace_size
    return Library(f"rdsim_{key}", fields, scalars, *sizes)


def load(
    stencil: Stencil, values: Values, dtype: DTypeLike, chosen: tuple[str, ...] | None = None
) -> Library:
    """The stencil's library, built if need be; with `chosen`, that of its adjoint in those values.

    Raises `Unavailable`. Only the ranks of `values` matter.
    """
    fields = tuple(sorted(name for name in values if np.ndim(values[name])))
    scalars = tuple(sorted(values.keys() - set(fields)))
    return _load(stencil, fields, scalars, np.dtype(dtype).name, chosen, (os.getenv("CC"), os.getenv("PATH")))


class Bound:
    """A library with its run-time inputs, for use inside one traced computation."""

    def __init__(
        self,
        library: Library,
        shape: tuple[int, ...],
        values: Values,
        weights: Sequence[Any],
        dtype: DTypeLike,
    ) -> None:
        self.library, self._dtype = library, dtype
        scalars, statics = (
            jnp.array([*(values[name] for name in library.scalars), 0], dtype),
            jnp.zeros(1, dtype),
        )
        if library.prepared_size:
            fields = jnp.stack([jnp.broadcast_to(values[name], shape) for name in library.fields])
            statics = self._call("prepare", [(library.prepared_size,)], scalars, fields.astype(dtype))[0]
        padded = {1: [0, 0, weights[0]], 2: [weights[0], 0, weights[-1]], 3: weights}[len(weights)]
        self._common = scalars, statics, jnp.array(padded, dtype)

    def _call(self, entry: str, shapes: Sequence[tuple[int, ...]], *arguments: Array, **options: Any) -> Any:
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
        workspace = (self.library.workspace_size(plan[1], work_arrays),)
        arguments = jnp.array(plan, jnp.int32), *(jnp.asarray(array, self._dtype) for array in arrays)
        return self._call(entry, [workspace, *shapes], *self._common, *arguments, **options)[1:]

    def survey(self, threads: int, t: ArrayLike, u: Array) -> Array:
        shape = threads, self.library.sizes["JACOBIAN_ENTRIES"], self.library.sizes["LANES"]
        arguments = *self._common, jnp.int32(threads), jnp.asarray(t, self._dtype), u
        return self._call("survey", [shape], *arguments)[0].max(axis=(0, 2))
