"""One grid over several devices: slabs along the first axis, which exchange their outer layers."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rdsim_kernels.ir.stages import Stages
from rdsim_kernels.ir.stencil import Stencil, Values
from rdsim_kernels.xla.kernel import XlaKernel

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


def _roll(array: Array, shift: int) -> Array:
    """`jnp.roll` by one along the first axis of the whole grid."""
    leaving, staying = (array[-1:], array[:-1]) if shift > 0 else (array[:1], array[1:])
    return jnp.concatenate([_passed(leaving, shift), staying][::shift])


def _holds_wall(upper: bool) -> Array:
    return lax.axis_index(_AXIS) == (lax.axis_size(_AXIS) - 1 if upper else 0)


class _Slab(XlaKernel):
    """One device's part. Each face's flux is computed once and passed on, so mass is conserved as on one device."""

    def net_inflows(self, axis: int, cells: Any) -> Sequence[Any]:
        if axis > 0:
            return super().net_inflows(axis, cells)

        def inflow(flux: Array) -> Array:
            if not self.stencil.periodic[0]:
                flux = flux.at[-1].set(jnp.where(_holds_wall(upper=True), 0, flux[-1]))
            return _roll(flux, 1) - flux

        return jax.tree.map(inflow, self.stencil.face(0, cells, jax.tree.map(lambda q: _roll(q, -1), cells)))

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
    last_stages = Stages.last_stages  # Components that pass through `shard_map` together stay one array.

    def __init__(self, stencil: Stencil, values: Values, weights: Sequence[Any], mesh: Mesh) -> None:
        super().__init__(stencil, values, weights)
        self._mesh = mesh

    def evaluate(self, u: Array, t: Array, with_source: bool) -> Array:
        def on_slab(u: Array, values: Values, weights: Sequence[Any], t: Array) -> Array:
            return _Slab(self.stencil, values, weights).evaluate(u, t, with_source)

        state, whole = PartitionSpec(None, _AXIS), PartitionSpec()
        inputs = {
            name: PartitionSpec(_AXIS) if jnp.shape(value)[:1] == u.shape[1:2] else whole
            for name, value in self.values.items()
        }
        divided = jax.shard_map(
            on_slab, mesh=self._mesh, in_specs=(state, inputs, whole, whole), out_specs=state
        )
        return divided(u, dict(self.values), self.weights, t)
