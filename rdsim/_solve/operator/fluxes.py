"""The two-point flux between neighbouring cells or patches.

Coefficients are evaluated once per cell and averaged onto the face, which is second order. Fluxes here
are multiplied by the distance between the two points.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from rdsim._problem.model import AbstractModel, Transport
from rdsim._problem.model.base import total


class FluxRule(NamedTuple):
    """How one species' flux is formed."""

    density: bool  # It is kept from flowing out of an empty cell.
    layered: bool  # Its diffusivity varies with position alone.
    limited: bool = False  # Its drift and taxis are left to the limiter.


def flux_rules(
    model: AbstractModel,
    densities: Sequence[bool],
    scalars: Iterable[str],
    maps: Iterable[str],
    limited: bool = False,
) -> tuple[FluxRule, ...]:
    spatial, names = {*maps, *model.coordinates}, (*scalars, *maps)
    needs = [transport.diffusivity or set() for transport in model.dependencies(names).transport]
    layered = [bool(used & spatial) and not used & set(model.species) for used in needs]
    chosen = [limited and own for own in convected(model, names)]
    bounded = [density and not limiter for density, limiter in zip(densities, chosen, strict=True)]
    return tuple(map(FluxRule, bounded, layered, chosen))


@functools.lru_cache(maxsize=64)
def convected(model: AbstractModel, parameters: tuple[str, ...]) -> tuple[bool, ...]:
    """For each species, whether it is carried along: whether its drift or taxis depends on its own value."""
    transports = model.dependencies(parameters).transport
    carrying = (jax.tree.leaves([[c for c, _ in part.taxis], part.drift]) for part in transports)
    return tuple(
        any(name in used for used in terms) for name, terms in zip(model.species, carrying, strict=True)
    )


@functools.lru_cache(maxsize=64)
def carries(model: AbstractModel, parameters: tuple[str, ...]) -> bool:
    """Whether any species has drift or taxis."""
    return any(part.taxis or part.drift for part in model.dependencies(parameters).transport)


def carried(transport: Transport, drops: Sequence[Any], axis: int, distance: ArrayLike) -> Any:
    """The flux by taxis and drift, times `distance`, over which the attractants fall by `drops`."""
    taxis = [c * drop for (c, _), drop in zip(transport.taxis, drops, strict=True)]
    return total([*taxis, *(b * distance for b in transport.drift[axis : axis + 1] if b is not None)])


class Side(NamedTuple):
    """One species on one side of a face, with its half of the taxis, and of the drift times the spacing."""

    u: Any
    transport: Transport
    resistance: Any  # This is the inverse of a layered diffusivity.


def side(rule: FluxRule, u: Any, transport: Transport, spacing: Sequence[Any]) -> Side:
    drift = tuple(
        None if b is None else b * (0.5 * h) for b, h in zip(transport.drift, spacing, strict=False)
    )
    taxis = tuple((0.5 * c, g) for c, g in transport.taxis)
    own, resistance = transport.diffusivity, None
    if rule.layered:
        resistance = jnp.where(own == 0, jnp.inf, 1 / jnp.where(own == 0, 1, own))
    return Side(None if own is None else u, transport._replace(drift=drift, taxis=taxis), resistance)


@jax.custom_jvp
def _in_series(diffusivities: tuple[Any, Any], resistances: tuple[Any, Any]) -> Any:
    """The harmonic mean: right across a jump, and a barrier one cell wide holds."""
    return 2 / (resistances[0] + resistances[1])


@_in_series.defjvp
def _in_series_slope(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """From the diffusivities, since a resistance has no slope where it is infinite."""
    (low, high), (d_low, d_high) = primals[0], tangents[0]
    both = jnp.where(low + high == 0, 1, low + high)
    return _in_series(*primals), 2 * ((high / both) ** 2 * d_low + (low / both) ** 2 * d_high)


def _larger(a: Any, b: Any) -> Any:
    """One machine instruction, unlike `maximum`; like it, NaN in `b` comes through."""
    return jnp.where(a > b, a, b)


def _smaller(a: Any, b: Any) -> Any:
    return jnp.where(a < b, a, b)


def carriers(rule: FluxRule, axis: int, here: Side) -> list[Any]:
    """What the bound in `flux` compares between two sides: the coefficients of taxis, and the drift."""
    values = [*(c for c, _ in here.transport.taxis), *here.transport.drift[axis : axis + 1]]
    return [value for value in values if rule.density and value is not None]


def flux(rule: FluxRule, axis: int, lower: Side, upper: Side, span: ArrayLike = 1) -> Any:
    """The flux from the lower side to the upper one, `span` cells on; None if the species does not move."""
    low, high = lower.transport, upper.transport
    push_up, push_down = low.potential, high.potential
    diffusive = None if push_up is None else push_up - push_down
    if low.diffusivity is not None:
        mean = 0.5 * (low.diffusivity + high.diffusivity)
        if rule.layered:
            mean = _in_series((low.diffusivity, high.diffusivity), (lower.resistance, upper.resistance))
        push_up, push_down = total([push_up, mean * lower.u]), total([push_down, mean * upper.u])
        diffusive = total([diffusive, mean * (lower.u - upper.u)])
    if rule.limited:
        return diffusive

    drops = [g_low - g_high for (_, g_low), (_, g_high) in zip(low.taxis, high.taxis, strict=True)]

    def central(*sides: Transport) -> Any:
        taxis = (total([at.taxis[i][0] for at in sides]) * drop for i, drop in enumerate(drops))
        drift = total([b for at in sides for b in at.drift[axis : axis + 1]])
        return total([*taxis, None if drift is None else span * drift])

    if not rule.density or (from_low := central(low)) is None:
        return total([diffusive, central(low, high)])
    # The central flux, unless it would empty a cell faster than diffusion refills it. The bound is
    # idle while the cell Péclet number is below 2, or neighbours differ by less than a factor of 3.
    from_high = central(high)
    most = total([4 * _larger(from_low, 0), jax.tree.map(jnp.abs, push_down)])
    least = 4 * _smaller(from_high, 0)
    least = least if push_up is None else least - jnp.abs(push_up)
    # From the very terms of the bounds, so that exactly nothing leaves an empty cell.
    diffusive = None if push_up is None else push_up - push_down
    return total([diffusive, _larger(least, _smaller(most, from_low + from_high))])
