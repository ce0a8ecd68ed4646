"""Block-tridiagonal systems, solved in C. The code depends on the size of a block alone."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from rdsim_kernels.cpu.build import build


@functools.cache
def load(size: int, dtype: str) -> str:
    """Registers the solver with XLA, and gives its name. Raises `Unavailable`."""
    real = {"float32": "float", "float64": "double"}[dtype]
    library = build(f"#define B {size}L\ntypedef {real} real;\n", ["calls.c", "tridiagonal.c"])[1]
    for entry in ("factorise", "solve"):
        jax.ffi.register_ffi_target(
            f"rdsim_{size}_{real}_{entry}", jax.ffi.pycapsule(getattr(library, entry))
        )
    return f"rdsim_{size}_{real}"


def solver(blocks: Array) -> Callable[[Array], Array]:
    """From blocks [lower, diagonal or upper, row, column, place] to the solver for vectors [row, place]."""
    _, size, _, count = blocks.shape
    name = load(size, np.dtype(blocks.dtype).name)

    def call(entry: str, shape: tuple[int, ...], *arguments: Array) -> Array:
        result = jax.ShapeDtypeStruct(shape, blocks.dtype)
        return jax.ffi.ffi_call(f"{name}_{entry}", result, vmap_method="sequential")(*arguments)

    return functools.partial(call, "solve", (size, count), call("factorise", (count, 3, size, size), blocks))
