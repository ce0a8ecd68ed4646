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
    """One species on one side of a face, with its half of the taxis, and of the drift times the spacing."""

    u: Any
    transport: Transport


def side(u: Any, transport: Transport, spacing: Sequence[Any]) -> Side:
    drift = tuple(
        None if b is None else b * (0.5 * h) for b, h in zip(transport.drift, spacing, strict=False)
    )
    taxis = tuple((0.5 * c, g) for c, g in transport.taxis)
    return Side(None if transport.diffusivity is None else u, transport._replace(drift=drift, taxis=taxis))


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

    def carried(*sides: Transport) -> Any:
        taxis = (total([at.taxis[i][0] for at in sides]) * drop for i, drop in enumerate(drops))
        return total([*taxis, *(b for at in sides for b in at.drift[axis : axis + 1])])

    if not rule.density or (from_low := carried(low)) is None:
        return total([diffusive, carried(low, high)])
    # The central flux, unless it would empty a cell faster than diffusion refills it. The bound is
    # idle while the cell Péclet number is below 2, or neighbours differ by less than a factor of 3.
    from_high = carried(high)
    most = total([4 * _larger(from_low, 0), jax.tree.map(jnp.abs, push_down)])
    least = 4 * _smaller(from_high, 0)
    least = least if push_up is None else least - jnp.abs(push_up)
    return total([diffusive, _larger(least, _smaller(most, from_low + from_high))])
