"""The two-point flux between neighbouring cells or patches.

Coefficients are evaluated once per cell and averaged onto the face, which is second order. Fluxes here
are multiplied by the distance between the two points.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from rdsim._model import AbstractModel, Transport
from rdsim._model.base import total


class FluxRule(NamedTuple):
    """How one species' flux is formed."""

    density: bool  # keep it from flowing out of an empty cell
    layered: bool  # its diffusivity varies with position alone
    drifts: bool


def flux_rules(
    model: AbstractModel, densities: Sequence[bool], scalars: Iterable[str], maps: Iterable[str]
) -> tuple[FluxRule, ...]:
    spatial = {*maps, *model.coordinates}
    transports = model.dependencies([*scalars, *maps]).transport
    needs = [transport.diffusivity or set() for transport in transports]
    layered = [bool(names & spatial) and not names & set(model.species) for names in needs]
    return tuple(map(FluxRule, densities, layered, (bool(transport.drift) for transport in transports)))


class Side(NamedTuple):
    """One species on one side of a face. The drift is multiplied by the spacing."""

    u: Any
    transport: Transport


def side(u: Any, transport: Transport, spacing: Sequence[Any]) -> Side:
    drift = tuple(None if b is None else b * h for b, h in zip(transport.drift, spacing, strict=False))
    return Side(None if transport.diffusivity is None else u, transport._replace(drift=drift))


def _larger(a: Any, b: Any) -> Any:
    """One machine instruction, unlike `maximum`; like it, NaN in `b` comes through."""
    return jnp.where(a > b, a, b)


def _smaller(a: Any, b: Any) -> Any:
    return jnp.where(a < b, a, b)


def flux(rule: FluxRule, axis: int, lower: Side, upper: Side) -> Any:
    """The flux from the lower side to the upper one; None if the species does not move."""
    low, high = lower.transport, upper.transport
    push_up, push_down = low.potential, high.potential
    if low.diffusivity is not None:
        both = low.diffusivity + high.diffusivity
        mean = 0.5 * both
        if rule.layered:
            # Two half cells in series: right across a jump, and a barrier one cell wide holds.
            mean = 2 * low.diffusivity * high.diffusivity / jnp.where(both == 0, 1, both)
        push_up, push_down = total([push_up, mean * lower.u]), total([push_down, mean * upper.u])
    diffusive = None if push_up is None else push_up - push_down

    drops = [g_low - g_high for (_, g_low), (_, g_high) in zip(low.taxis, high.taxis, strict=True)]
    from_low, from_high = (
        total([*(c * drop for (c, _), drop in zip(at.taxis, drops, strict=True)), *at.drift[axis : axis + 1]])
        for at in (low, high)
    )
    if from_low is None:
        return diffusive
    carried = 0.5 * (from_low + from_high)
    if rule.density:
        # The central flux, unless it would empty a cell faster than diffusion refills it. The bound is
        # idle while the cell Péclet number is below 2, or neighbours differ by less than a factor of 3.
        most = total([2 * _larger(from_low, 0), jax.tree.map(jnp.abs, push_down)])
        least = 2 * _smaller(from_high, 0)
        least = least if push_up is None else least - jnp.abs(push_up)
        carried = _larger(least, _smaller(most, carried))
    return total([diffusive, carried])
