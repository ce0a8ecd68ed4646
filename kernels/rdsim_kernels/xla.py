"""The stencil in plain JAX: the reference, on any device, and the back end that is differentiated."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdsim_kernels.stages import Stages
from rdsim_kernels.stencil import Point, Stencil, Values


def _cut(array: Any, axis: int, start: int, stop: int) -> Any:
    return lax.slice_in_dim(array, start, stop, axis=axis) if jnp.ndim(array) else array


def _pad(array: Array, axis: int, before: int, after: int) -> Array:
    widths = [(before, after, 0) if other == axis else (0, 0, 0) for other in range(array.ndim)]
    return lax.pad(array, jnp.zeros((), array.dtype), widths)


class XlaKernel(Stages):
    def __init__(self, stencil: Stencil, values: Values, weights: Sequence[Any]) -> None:
        self.stencil, self.values, self.weights = stencil, values, weights

    def wall_cells(self, u: Array, axis: int, upper: bool) -> tuple[Point, Point]:
        """The two layers of cells next to a wall."""
        count = u.shape[axis + 1]

        def layer(depth: int) -> Point:
            index = count - 1 - depth if upper else depth

            def cut(array: Any) -> Any:
                return (
                    _cut(array, axis, index, index + 1) if jnp.shape(array)[axis:][:1] == (count,) else array
                )

            return jax.tree.map(cut, (tuple(u), self.values))

        return layer(0), layer(min(1, count - 1))

    def rate(self, u: Array, t: Any) -> Array:
        return self._evaluate(u, t, with_source=True)

    def transport(self, u: Array, t: Any) -> Array:
        """The rate without its sources."""
        return self._evaluate(u, t, with_source=False)

    def _evaluate(self, u: Array, t: Any, with_source: bool) -> Array:
        stencil, shape, t = self.stencil, u.shape[1:], jnp.asarray(t, u.dtype)

        def full(array: Any, shape: tuple[int, ...] = shape) -> Array:
            return jnp.broadcast_to(jnp.asarray(array, u.dtype), shape)

        sources, cells = stencil.cell(tuple(u), self.values, t)
        cells = jax.tree.map(full, cells)
        rates = [full(source if with_source else 0) for source in sources]
        for axis, count in enumerate(shape):
            if stencil.periodic[axis]:
                pair = cells, jax.tree.map(lambda q, axis=axis: jnp.roll(q, -1, axis), cells)
            else:
                lower = jax.tree.map(lambda q, axis=axis, count=count: _cut(q, axis, 0, count - 1), cells)
                pair = lower, jax.tree.map(lambda q, axis=axis, count=count: _cut(q, axis, 1, count), cells)
            for index, flux in enumerate(stencil.face(axis, *pair)):
                if flux is None:
                    continue
                if stencil.periodic[axis]:
                    rates[index] += self.weights[axis] * (jnp.roll(flux, 1, axis) - flux)
                else:
                    rates[index] += self.weights[axis] * (_pad(flux, axis, 1, 0) - _pad(flux, axis, 0, 1))
        for axis, upper in stencil.open_walls:
            layer, rest = (*shape[:axis], 1, *shape[axis + 1 :]), shape[axis] - 1
            for index, flux in enumerate(stencil.wall(axis, upper, *self.wall_cells(u, axis, upper), t)):
                if flux is not None:
                    padded = _pad(full(flux, layer), axis, *((rest, 0) if upper else (0, rest)))
                    rates[index] -= self.weights[axis] * padded
        return jnp.stack(rates)
