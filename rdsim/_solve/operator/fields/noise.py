"""What an increment of the noises does to the state."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rdsim._solve.operator.fields.values import FieldValues
from rdsim_kernels.ir.stages import per_component


def _within_reach(u: Array, parts: list[Array], bounded: np.ndarray) -> list[Array]:
    """The parts, shrunk so that together they neither empty a bounded species more than fully nor more than double it.

    That is alike for an increment and its negative, so it adds no drift. A noise shrinks for all species that share it,
    so that what they exchange is conserved.
    """
    demand, stock = sum(map(jnp.abs, parts))[bounded], jnp.maximum(u[bounded], 0)  # type: ignore[index]
    short = demand > stock
    shares = jnp.where(short, stock / jnp.where(short, demand, 1), 1)
    return [part * jnp.where(part[bounded] != 0, shares, 1).min(axis=0, keepdims=True) for part in parts]


def kicked(values: FieldValues, u: Array, t: ArrayLike, paths: Array, bounded: bool = True) -> Array:
    """The state after each cell's Wiener processes have changed by `paths` [noise, *cells], in Itô's sense."""
    extended, floored = values.layout.noisy, np.array(values.layout.bounded) & bounded
    assert extended is not None
    whites, grid = [field.name for field in extended.of("white_noise")], values.grid
    volumes = values.geometry_at(t).volumes()
    if grid is not None and grid.refinement > 1:  # The noise belongs to the case's own cells.
        volumes = volumes * grid.refinement**grid.dimension
        for axis in range(1, paths.ndim):
            paths = paths.repeat(grid.refinement, axis)
    scale = jnp.where(volumes > 0, jax.lax.rsqrt(jnp.where(volumes > 0, volumes, 1).astype(u.dtype)), 0)
    increments = {name: path * scale for name, path in zip(whites, paths, strict=True)}
    still = jax.tree.map(jnp.zeros_like, increments)
    fields, changes = jax.jvp(lambda noise: values.compute(extended, u, t, noise), (still,), (increments,))

    def response(names: list[str], of_fluxes: bool) -> Array:
        def rate(moved: Mapping[str, Any]) -> Array:
            system = values.system({**fields, **moved}, t, noisy=True)
            return system.transport(u, t) if of_fluxes else system.reaction(u, t)

        at, along = ({name: each[name] for name in names} for each in (fields, changes))
        return jax.jvp(rate, (at,), (along,))[1]  # type: ignore[no-any-return]

    carrying = [field.name for field in extended.following(whites)]
    in_reactions, in_fluxes = (frozenset().union(*jax.tree.leaves(part)) for part in extended.dependencies)
    parts = [response([name], False) for name in carrying if name in in_reactions]
    moved = u + sum(_within_reach(u, parts, floored) if parts and floored.any() else parts)
    if floored.any():  # A cell that was emptied exactly may round to just below zero.
        moved = jnp.where((per_component(floored, u) > 0) & (u >= 0), jnp.maximum(moved, 0), moved)
    return moved + response(carrying, True) if in_fluxes.intersection(carrying) else moved
