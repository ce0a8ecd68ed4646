"""The stencil in plain JAX: the reference, on any device, and the back end that is differentiated."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from rdsim_kernels.ir.graph import SPACE, STATE, TIME, Graph
from rdsim_kernels.ir.stages import Recurrence, Stages
from rdsim_kernels.ir.stencil import Point, Stencil, Unavailable, Values, count_key
from rdsim_kernels.ir.turns import CPU_TURNS, in_turns


def cut(tree: Any, axis: int, start: int, stop: int | None) -> Any:
    return jax.tree.map(lambda array: lax.slice_in_dim(array, start, stop, axis=axis), tree)


def pad(array: Array, axis: int, before: int, after: int) -> Array:
    widths = [(before, after, 0) if other == axis else (0, 0, 0) for other in range(array.ndim)]
    return lax.pad(array, jnp.zeros((), array.dtype), widths)


class XlaKernel(Stages):
    def __init__(
        self, stencil: Stencil, values: Values, weights: Sequence[Any], turns: tuple[int, ...] = CPU_TURNS
    ) -> None:
        self.stencil, self.values, self.weights, self.turns = stencil, values, weights, turns

    def wall_cells(self, u: Array, axis: int, upper: bool) -> tuple[Point, Point]:
        """The two layers of cells next to a wall."""
        count = u.shape[axis + 1]
        used = self.values[count_key(axis)].astype(jnp.int32) if self.stencil.resizable else count

        def layer(depth: int) -> Point:
            index = used - 1 - depth if upper else depth

            def select(array: Any) -> Any:
                return (
                    (
                        cut(array, axis, index, index + 1)
                        if isinstance(index, int)
                        else lax.dynamic_slice_in_dim(array, index, 1, axis)
                    )
                    if jnp.ndim(array) and array.shape[axis] == count
                    else array
                )

            return jax.tree.map(select, (tuple(u), self.values))

        return layer(0), layer(min(1, count - 1))

    def rate(self, u: Array, t: ArrayLike) -> Array:
        return self.evaluate(u, jnp.asarray(t, u.dtype), with_source=True)

    def transport(self, u: Array, t: ArrayLike) -> Array:
        """The rate without its sources."""
        return self.evaluate(u, jnp.asarray(t, u.dtype), with_source=False)

    def last_stages(self, u: Array, f: Array, recurrence: Recurrence) -> tuple[Array, Array]:
        """XLA vectorises a stage for a CPU only if each component is an array, and each weight a finished scalar."""
        if isinstance(recurrence.length, int):
            return super().last_stages(u, f, recurrence)
        if self.turns != CPU_TURNS:
            return self._in_single_passes(u, f, recurrence)
        count, components = recurrence.length - 1, range(len(u))

        def stage(row: Sequence[Array], z: Sequence[Array], before: Sequence[Array]) -> tuple:
            t, sigma, a, b, c, d = row
            rate = self.rate(jnp.stack([u[n] + sigma * z[n] for n in components]), t)
            return tuple(a * z[n] + b * before[n] + c * rate[n] + d * f[n] for n in components), z

        def rows(turn: Any) -> list[tuple]:
            return [tuple(recurrence.row(2 * turn - count % 2 + i)) for i in (0, 1)]

        def twice(turn: Array, carry: tuple) -> tuple:
            pair, (first, second) = carry
            return stage(second, *stage(first, *pair)), rows(turn + 1)

        z, before = lax.fori_loop(0, (count + 1) // 2, twice, ((tuple(f),) * 2, rows(0)))[0]
        return jnp.stack(z), jnp.stack(before)

    def _dear_values(self, dtype: DTypeLike) -> list[int]:
        """Of the values that a cell shares with its faces, the places of those that take a division or worse."""
        graph = Graph()
        u = [graph.input(f"u {n}", STATE) for n in range(self.stencil.components)]
        values = {
            name: graph.input(name, SPACE * bool(jnp.ndim(value))) for name, value in self.values.items()
        }
        try:
            shared = graph.trace(self.stencil.cell, dtype, u, values, graph.input("t", TIME))[1]
        except Unavailable:  # XLA then decides for itself what to keep.
            return []
        return [place for place, value in enumerate(jax.tree.leaves(shared)) if graph.slow([value])]

    def _in_single_passes(self, u: Array, f: Array, recurrence: Recurrence) -> tuple[Array, Array]:
        """For a GPU. XLA would find dear values in a pass of their own, so each stage gives those of the next."""
        dear, components, slopes = self._dear_values(u.dtype), range(len(u)), tuple(f)

        def state(row: Array, z: Sequence[Array]) -> tuple[Array, ...]:
            return tuple(u[n] + row[1] * z[n] for n in components)

        def ahead(row: Array, z: Sequence[Array]) -> dict[int, Array]:
            shared = jax.tree.leaves(self.stencil.cell(state(row, z), self.values, row[0])[1])
            return {place: jnp.zeros_like(z[0]) + shared[place] for place in dear}

        def turn(first: Array, length: int, carry: tuple) -> tuple:
            for row, following in itertools.pairwise(
                jax.vmap(recurrence.row)(first + jnp.arange(length + 1))
            ):
                (z, before, known), (t, _, a, b, c, d) = carry, row
                rate = self.evaluate(jnp.stack(state(row, z)), t, True, known)
                new = tuple(a * z[n] + b * before[n] + c * rate[n] + d * slopes[n] for n in components)
                # Without the barrier, XLA would also store what the next stage can find again more cheaply.
                carry = lax.optimization_barrier((new, z, ahead(following, new)))
            return carry

        # Spare stages ignore the rate, and the last of them looks ahead to the first row again.
        start = slopes, slopes, ahead(recurrence.rows[0], slopes)
        z, before, _ = in_turns(recurrence.length - 1, self.turns, turn, start)
        return jnp.stack(z), jnp.stack(before)

    def net_inflows(self, axis: int, cells: Any) -> Sequence[Any]:
        """For each component, the flux through each cell's lower face less that through its upper one."""
        if self.stencil.periodic[axis]:
            fluxes = self.stencil.face(axis, cells, jax.tree.map(lambda q: jnp.roll(q, -1, axis), cells))
            return jax.tree.map(lambda flux: jnp.roll(flux, 1, axis) - flux, fluxes)
        return self.closed_inflows(axis, cells)

    def closed_inflows(self, axis: int, cells: Any) -> Sequence[Any]:
        """The same with nothing crossing either end."""
        # Shifting the cells, and computing each face twice, fuses into one pass; shifting the fluxes does not.
        below, above = (jax.tree.map(partial(pad, axis=axis, before=n, after=-n), cells) for n in (1, -1))

        def difference(inflow: Array, outflow: Array) -> Array:
            index = lax.broadcasted_iota(jnp.int32, inflow.shape, axis)
            return jnp.where(index > 0, inflow, 0) - jnp.where(index < inflow.shape[axis] - 1, outflow, 0)

        return jax.tree.map(
            difference, self.stencil.face(axis, below, cells), self.stencil.face(axis, cells, above)
        )

    def extended(self, axis: int, cells: Any, halo: int) -> Any:
        """With `halo` more cells at each end: mirror images, or those from the other end."""
        widths = [(halo * (other == axis),) * 2 for other in range(len(self.weights))]
        mode = "wrap" if self.stencil.periodic[axis] else "symmetric"
        return jax.tree.map(lambda q: jnp.pad(q, widths, mode), cells)

    def indices(self, axis: int, count: int) -> Array:
        """Of the cells held here, along an axis of the whole grid."""
        return jnp.arange(count)

    def wide_inflows(self, axis: int, cells: Any, like: Array) -> Sequence[Any]:
        """`net_inflows` for a stencil that reaches beyond the nearest cells."""
        stencil, count, halo = self.stencil, like.shape[axis], len(self.stencil.stencil_weights)
        index = (
            self.indices(axis, count)
            .astype(like.dtype)
            .reshape([-1 if i == axis else 1 for i in range(like.ndim)])
        )
        around, places = self.extended(axis, (cells, index), halo)

        def inflow(offset: int) -> Sequence[Any]:
            other, there = cut((around, places), axis, halo + offset, halo + offset + count)
            span = abs(offset) if stencil.periodic[axis] else there - index if offset > 0 else index - there
            fluxes = stencil.face(axis, *((cells, other) if offset > 0 else (other, cells)), span)
            return jax.tree.map(
                lambda flux: flux * stencil.stencil_weights[abs(offset) - 1] * (-1 if offset > 0 else 1),
                fluxes,
            )

        offsets = (sign * distance for distance in range(1, halo + 1) for sign in (-1, 1))
        return jax.tree.map(lambda *parts: sum(parts), *map(inflow, offsets))

    def wall_fluxes(self, u: Array, t: Array, axis: int, upper: bool) -> Sequence[Any]:
        return self.stencil.wall(axis, upper, *self.wall_cells(u, axis, upper), t)

    def evaluate(
        self, u: Array, t: Array, with_source: bool, known: Mapping[int, Array] | None = None
    ) -> Array:
        """`known` has some of the values that cells share with their faces, by their places among those."""
        shape = u.shape[1:]

        def full(array: Any, shape: tuple[int, ...] = shape) -> Array:
            return jnp.broadcast_to(jnp.asarray(array, u.dtype), shape)

        sources, cells = self.stencil.cell(tuple(u), self.values, t)
        shared, structure = jax.tree.flatten(cells)
        cells = jax.tree.unflatten(structure, [full((known or {}).get(*pair)) for pair in enumerate(shared)])
        rates = [full(source if with_source else 0) for source in sources]
        for axis, weight in enumerate(self.weights):
            wide = len(self.stencil.stencil_weights) > 1
            inflows = self.wide_inflows(axis, cells, u[0]) if wide else self.net_inflows(axis, cells)
            for index, inflow in enumerate(inflows):
                if inflow is not None:
                    rates[index] += weight * inflow
        for axis, upper in self.stencil.open_walls:
            layer, rest = (*shape[:axis], 1, *shape[axis + 1 :]), shape[axis] - 1
            for index, flux in enumerate(self.wall_fluxes(u, t, axis, upper)):
                if flux is not None:
                    rates[index] -= self.weights[axis] * pad(
                        full(flux, layer), axis, *((rest, 0) if upper else (0, rest))
                    )
        return jnp.stack(rates)
