"""The fused stage for GPUs, in Pallas on its Triton back end. On a CPU it is interpreted, for tests.

The grid is flattened and cut into blocks of a power of two, so any shape works. Each cell gathers its
neighbours and evaluates their cell function again: that is more arithmetic, but one pass over memory.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import pallas as pl
from jax.experimental.pallas import triton
from jax.typing import ArrayLike

from rdsim_kernels.ir.graph import STATE, Graph
from rdsim_kernels.ir.stages import Stages
from rdsim_kernels.ir.stencil import Point, Stencil, Unavailable, Values

# One program of the GPU takes this many cells, which is eight warps.
_BLOCK = 256


def _unrolled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one cell, for blocks. Triton has no small arrays, so they are unrolled first."""

    @partial(jax.jit, inline=True)  # It is traced once for all neighbours.
    def on_blocks(*arguments: Any) -> Any:
        graph, (leaves, structure) = Graph(), jax.tree.flatten(arguments)
        slots = [graph.input(str(index), STATE) for index in range(len(leaves))]
        outputs = graph.trace(function, leaves[0].dtype, *jax.tree.unflatten(structure, slots))
        return graph.evaluate(outputs, dict(zip(slots, leaves, strict=True)))

    return on_blocks


def _flat(index: Sequence[Array], shape: Sequence[int]) -> Array:
    """The place of a cell in an array of this shape, which may be broadcast along some axes."""
    terms = (i * np.int32(math.prod(shape[axis + 1 :])) for axis, i in enumerate(index) if shape[axis] > 1)
    return sum(terms, jnp.zeros_like(index[0]))


def _block_rate(
    stencil: Stencil,
    point: Callable[[Sequence[Array]], Point],
    index: list[Array],
    weights: Sequence[Array],
    t: Array,
) -> list[Array]:
    def moved(axis: int, shift: int) -> list[Array]:
        count = np.int32(stencil.shape[axis])
        to = index[axis] + np.int32(shift)
        # The stencil may reach round, or through the mirror, more than once.
        period = count if stencil.periodic[axis] else 2 * count
        to = lax.rem(to + np.int32(abs(shift)) * period, period)
        to = jnp.where(to < count, to, 2 * count - 1 - to)
        return [*index[:axis], to, *index[axis + 1 :]]

    def at_edge(axis: int, upper: bool) -> Array:
        return index[axis] == (stencil.shape[axis] - 1) * upper

    here, evaluate = point(index), _unrolled(stencil.cell)
    sources, cell = evaluate(*here, t)
    rates = list(sources)
    for axis, weight in enumerate(weights):
        face = _unrolled(partial(stencil.face, axis))
        for (distance, coefficient), sign in itertools.product(
            enumerate(stencil.stencil_weights, 1), (-1, 1)
        ):
            there = moved(axis, sign * distance)
            other = evaluate(*point(there), t)[1]
            span = (sign * (there[axis] - index[axis])).astype(t.dtype)
            span = jnp.full_like(t, distance) if stencil.periodic[axis] else span
            for n, flux in enumerate(face(*(cell, other)[::sign], span)):
                if flux is not None:
                    rates[n] -= sign * coefficient * weight * jnp.where(span == 0, 0, flux)
    for axis, upper in stencil.open_walls:
        wall = _unrolled(partial(stencil.wall, axis, upper))
        fluxes = wall(here, point(moved(axis, -1 if upper else 1)), t)
        for n, flux in enumerate(fluxes):
            if flux is not None:
                rates[n] -= weights[axis] * jnp.where(at_edge(axis, upper), flux, 0)
    return rates


class PallasKernel(Stages):
    def __init__(self, stencil: Stencil, values: Values, weights: Sequence[Any]) -> None:
        if math.prod(stencil.shape) >= 2**31 - _BLOCK:
            raise Unavailable("the grid has more cells than 32-bit indices can count")
        self._stencil, self._weights = stencil, weights
        self._fields = {name: value for name, value in values.items() if jnp.ndim(value)}
        self._scalars = {name: value for name, value in values.items() if not jnp.ndim(value)}

    def _kernel(self, numbers: Any, fields: Sequence[Any], arrays: Sequence[Any], out: Any) -> None:
        """With `arrays` (z,): out = a z + c F(z). With (z, u, before, f): a stage of a recurrence."""
        stencil, (z, *recurrence) = self._stencil, arrays
        shape, components = stencil.shape, range(stencil.components)
        t, sigma, a, b, c, d, *rest = (
            jnp.broadcast_to(numbers[i], (_BLOCK,)) for i in range(numbers.shape[0])
        )
        weights, scalars = rest[: len(shape)], dict(zip(self._scalars, rest[len(shape) :], strict=True))
        # The last block repeats the last cell, and stores the same value again.
        cells = jnp.minimum(
            pl.program_id(0) * _BLOCK + jnp.arange(_BLOCK, dtype=jnp.int32), math.prod(shape) - 1
        )
        index = [
            lax.rem(lax.div(cells, np.int32(math.prod(shape[axis + 1 :]))), np.int32(count))
            for axis, count in enumerate(shape)
        ]

        def point(index: Sequence[Array]) -> Point:
            at = _flat(index, shape)
            u = [recurrence[0][n, at] + sigma * z[n, at] if recurrence else z[n, at] for n in components]
            pairs = zip(self._fields.items(), fields, strict=True)
            return u, {**scalars, **{name: ref[_flat(index, field.shape)] for (name, field), ref in pairs}}

        for n, rate in enumerate(_block_rate(stencil, point, index, weights, t)):
            value = a * z[n, cells] + c * rate
            out[n, cells] = (
                value + b * recurrence[1][n, cells] + d * recurrence[2][n, cells] if recurrence else value
            )

    def _launch(self, row: Any, *arrays: Array) -> Array:
        like = arrays[0]
        numbers = jnp.array([*row, *self._weights, *self._scalars.values()], like.dtype)
        flat = [array.reshape(len(like), -1) for array in arrays]
        call = partial(
            pl.pallas_call,
            self._kernel,
            jax.ShapeDtypeStruct(flat[0].shape, like.dtype),
            grid=(pl.cdiv(flat[0].shape[1], _BLOCK),),
            name="rdsim_stage",
        )
        compiled, interpreted = call(compiler_params=triton.CompilerParams()), call(interpret=True)
        fields = [field.ravel() for field in self._fields.values()]
        return lax.platform_dependent(numbers, fields, flat, cpu=interpreted, default=compiled).reshape(
            like.shape
        )

    def rate(self, u: Array, t: ArrayLike) -> Array:
        return self._launch([t, 1, 0, 0, 1, 0], u)

    def euler(self, u: Array, t: Array, step: Array, count: Array) -> Array:
        return lax.fori_loop(
            0, count, lambda index, u: self._launch([t + index * step, 1, 1, 0, step, 0], u), u
        )

    def stage(self, row: Array, u: Array, f: Array, z: Array, before: Array) -> Array:
        return self._launch(row, z, u, before, f)
