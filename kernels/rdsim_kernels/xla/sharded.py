"""One grid over several devices: slabs along the first axis, which exchange their outer layers."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rdsim_kernels.ir.stages import Recurrence
from rdsim_kernels.ir.stencil import Stencil, Values
from rdsim_kernels.xla.kernel import XlaKernel, cut, pad

_AXIS = "x"


def slabs(mesh: Mesh, axis: int) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(*[None] * axis, _AXIS))


def distribute(mesh: Mesh, shape: tuple[int, ...], axis: int, part: Callable[[range], Any]) -> Array:
    """An array divided along `axis`. `part` is only asked for the rows that this process holds."""

    def rows(index: Any) -> Any:
        return part(range(shape[axis])[index[axis]])

    return jax.make_array_from_callback(shape, slabs(mesh, axis), rows)


def _passed(layers: Array, shift: int) -> Array:
    """What the device `shift` places before this one gives."""
    count = lax.axis_size(_AXIS)
    return lax.ppermute(layers, _AXIS, [(rank, (rank + shift) % count) for rank in range(count)])


def _holds_wall(upper: bool) -> Array:
    return lax.axis_index(_AXIS) == (lax.axis_size(_AXIS) - 1 if upper else 0)


class _Slab(XlaKernel):
    """One device's part. Both sides of a seam compute its flux from the same values, so mass is conserved."""

    def net_inflows(self, axis: int, cells: Any) -> Sequence[Any]:
        if axis > 0:
            return super().net_inflows(axis, cells)
        first, last = cut(cells, 0, 0, 1), cut(cells, 0, -1, None)
        below = self.stencil.face(0, jax.tree.map(partial(_passed, shift=1), last), first)
        above = self.stencil.face(0, last, jax.tree.map(partial(_passed, shift=-1), first))

        def with_seams(inner: Array, *seams: Array) -> Array:
            if not self.stencil.periodic[0]:
                seams = tuple(
                    jnp.where(_holds_wall(bool(upper)), 0, flux) for upper, flux in enumerate(seams)
                )
            return inner + pad(seams[0], 0, 0, len(inner) - 1) - pad(seams[1], 0, len(inner) - 1, 0)

        return jax.tree.map(with_seams, self.closed_inflows(0, cells), below, above)

    def extended(self, axis: int, cells: Any, halo: int) -> Any:
        if axis > 0:
            return super().extended(axis, cells, halo)

        def extend(q: Array) -> Array:
            below, above = _passed(q[-halo:], 1), _passed(q[:halo], -1)
            if not self.stencil.periodic[0]:
                below = jnp.where(_holds_wall(upper=False), q[:halo][::-1], below)
                above = jnp.where(_holds_wall(upper=True), q[-halo:][::-1], above)
            return jnp.concatenate([below, q, above])

        return jax.tree.map(extend, cells)

    def indices(self, axis: int, count: int) -> Array:
        return jnp.arange(count) + (count * lax.axis_index(_AXIS) if axis == 0 else 0)

    def wall_fluxes(self, u: Array, t: Array, axis: int, upper: bool) -> Sequence[Any]:
        fluxes = super().wall_fluxes(u, t, axis, upper)
        return (
            fluxes if axis > 0 else jax.tree.map(lambda flux: jnp.where(_holds_wall(upper), flux, 0), fluxes)
        )


class ShardedKernel(XlaKernel):
    def __init__(
        self, stencil: Stencil, values: Values, weights: Sequence[Any], turns: tuple[int, ...], mesh: Mesh
    ) -> None:
        super().__init__(stencil, values, weights, turns)
        self._mesh = mesh

    def _on_slabs(self, function: Callable[..., Any], states: Sequence[Array], *shared: Any) -> Any:
        """`function` takes a slab's kernel, its part of the states and the shared arguments, and gives states."""

        def on_slab(values: Values, weights: Sequence[Any], states: Sequence[Array], shared: tuple) -> Any:
            return function(_Slab(self.stencil, values, weights, self.turns), *states, *shared)

        state, whole = PartitionSpec(None, _AXIS), PartitionSpec()
        inputs = {
            name: PartitionSpec(_AXIS) if jnp.shape(value)[:1] == self.stencil.shape[:1] else whole
            for name, value in self.values.items()
        }
        divided = jax.shard_map(
            on_slab, mesh=self._mesh, in_specs=(inputs, whole, state, whole), out_specs=state
        )
        return divided(dict(self.values), self.weights, states, shared)

    def evaluate(
        self, u: Array, t: Array, with_source: bool, known: Mapping[int, Array] | None = None
    ) -> Array:
        assert known is None
        return self._on_slabs(partial(_Slab.evaluate, with_source=with_source), [u], t)  # type: ignore[no-any-return]

    def last_stages(self, u: Array, f: Array, recurrence: Recurrence) -> tuple[Array, Array]:
        if isinstance(recurrence.length, int):
            return super().last_stages(u, f, recurrence)
        return self._on_slabs(_Slab.last_stages, [u, f], recurrence)  # type: ignore[no-any-return]
