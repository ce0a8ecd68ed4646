"""The tolerances of a step. They follow the solution, so units do not matter and rare species are not lost.

The absolute tolerance of a species stays a fixed share of its smallest value that matters. Small values matter
where the reactions set them, as in a trough or the leading edge of a front, since they can grow back. They do not
where transport is overwriting them much faster than anything grows, as far out in a spreading tail, nor once
the species is certain to go on declining. Following those would take hundreds of times more steps.
"""

import math
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from rdsim._solve.operator import System, over_cells
from rdsim._solve.stepper.state import Control, Magnitudes, Settings, as_floats, choose
from rdsim._solve.stepper.timeline import Timeline
from rdsim_kernels.ir.stages import per_component

# atol is rtol times this share of the smallest value that matters.
SMALL = 1e-3
# Cells are looked at one by one only when some are below this share of their species' size.
_RARE = 1e-2
# Values down to this share of atol/rtol still have a few correct digits.
_FOLLOWED = 0.1
# A cell matters unless transport changes it this many times faster than reactions do. At the head of a pulled
# front the two are equal, so this leaves a margin of a tail that grows longer as the front goes on.
_OVERWRITTEN = 2.0
# Where growth depends on time, any tail may be set growing later. It is followed down to this share of the size.
_SEASONAL_DEPTH = 1e-30
# A decline is hopeless if it is this many times faster than its own rate changes, and than anything rises that
# could change it. The species would then underflow, which takes about 700 e-foldings, before it could recover.
_HOPELESS = 1000.0
# A species is given up once it has fallen by this factor with no hope. Less would mistake the turn of a slow cycle.
_EXTINCT = 1e-12
# A species that is this far below its peak no longer acts on others, and one that changes sign is followed no further.
_NEGLIGIBLE = 1e-6
# A value within this factor of the uncertainty may be nothing but that.
_UNCERTAIN = 10.0
# Reviews are at most this many steps apart. A step covers under one e-folding, and `SMALL` leaves room for seven.
_LONGEST_REVIEW = 12
# Once the relative errors of all steps add up to this, rtol is tightened in proportion, up to the limit below.
_ERROR_BUDGET = 2e-3
_MOST_TIGHTENING = 4.0
# In a free oscillation an error in amplitude shifts the phase ever after, so errors grow with the square of time.
# After its first period, each turn halves rtol, up to this many times.
_MOST_HALVINGS, _FREE_TURNS = 5, 2
# A species has turned once the middle of its range has come back by this share of the range, and by this many rtol.
_TURN_OF_RANGE, _TURN_OF_RTOL = 0.25, 10
# Round-off in a sum of terms, or in a transform, in units of the precision.
_ROUND_OFF = 16
FINEST_RTOL = 8  # It is in the same unit.


def underflow_limit(dtype: DTypeLike) -> float:
    """The least atol. It leaves room for a rate, in any units of time, to be formed without underflow."""
    return float(np.finfo(dtype).tiny) ** 0.9


def relative_tolerance(settings: Settings, control: Control, dtype: DTypeLike) -> Array:
    """Errors add up over a long run, most of all in the phase of an oscillation, so later steps are more accurate."""
    if settings.noisy:  # Noise wipes out what went before.
        return jnp.asarray(settings.rtol)
    tightening = jnp.clip(control.error_sum / _ERROR_BUDGET, 1, _MOST_TIGHTENING)
    if not (settings.forcing or settings.events):
        halvings = control.magnitudes.turns.max() - _FREE_TURNS
        tightening = jnp.maximum(
            tightening,
            reduce(jnp.maximum, (jnp.where(halvings >= k, 2.0**k, 1) for k in range(1, _MOST_HALVINGS + 1))),
        )
    return jnp.maximum(
        settings.rtol / tightening, jnp.minimum(settings.rtol, 100 * FINEST_RTOL * jnp.finfo(dtype).eps)
    )


def coarse_tolerance(settings: Settings, magnitudes: Magnitudes, xp: ModuleType = jnp) -> Any:
    """The absolute tolerance on the scale of each species' peak, below which nothing is visible."""
    return xp.maximum(SMALL * settings.rtol * magnitudes.peak, settings.atol)


def is_negative(settings: Settings, magnitudes: Magnitudes, xp: ModuleType = jnp) -> Any:
    """Whether each species is below zero by more than the tolerances explain."""
    return magnitudes.lowest < -10 * coarse_tolerance(settings, magnitudes, xp)


def measure(system: System, u: Array, magnitudes: Magnitudes) -> Magnitudes:
    lowest, highest = system.extremes(u)
    size = jnp.maximum(highest, -lowest)
    least, peak = jnp.minimum(magnitudes.least, lowest), jnp.maximum(magnitudes.peak, size)
    return magnitudes._replace(lowest=lowest, highest=highest, size=size, least=least, peak=peak)


def count_turns(settings: Settings, magnitudes: Magnitudes) -> Magnitudes:
    """Notes where a species as a whole turns from rising to falling, or back."""
    middle, extent = (magnitudes.highest + magnitudes.lowest) / 2, magnitudes.highest - magnitudes.lowest
    retreat = (magnitudes.furthest - middle) * jnp.where(
        jnp.floor(magnitudes.turns / 2) * 2 == magnitudes.turns, 1, -1
    )
    turned = retreat > _TURN_OF_RANGE * extent + _TURN_OF_RTOL * settings.rtol * magnitudes.peak
    furthest = jnp.where(turned | (retreat < 0), middle, magnitudes.furthest)
    return magnitudes._replace(furthest=furthest, turns=magnitudes.turns + turned)


def coupled_round_off(blocks: Array, magnitudes: Magnitudes, step: Array) -> Array:
    """What the rounding of other species adds to each in a step, from bounds on the Jacobian's blocks."""
    from_others = ((1 - jnp.eye(len(blocks), dtype=blocks.dtype)) * blocks * magnitudes.size[None]).sum(
        axis=1
    )
    return (
        _ROUND_OFF * jnp.finfo(blocks.dtype).eps * from_others * jnp.minimum(step, 1 / jnp.diagonal(blocks))
    )


def _influences(system: System) -> np.ndarray:
    """Entry [i, j] tells whether species j acts on i, however indirectly. A last column is for time."""
    model = system.model
    terms = model.dependencies(system.parameter_names)
    used = [frozenset().union(*jax.tree.leaves(parts)) for parts in zip(*terms, strict=True)]
    direct = np.array([[name in names for name in (*model.species, "t")] for names in [*used, ()]])
    reach = direct | np.eye(len(direct), dtype=bool)
    for middle in range(len(reach)):
        reach |= reach[:, middle, None] & reach[middle]
    return reach[:-1]


def _growth_rates(system: System, u: Array, jacobian: Array, magnitudes: Magnitudes) -> Array:
    """The rate at which each species would grow from rarity in each cell, [species, *cells].

    Two rare species that feed each other, such as two stages of life, grow at the rate of the pair.
    """
    acts, rare = _influences(system), jnp.abs(u) <= per_component(_RARE * magnitudes.peak, u)
    rates = []
    for i in range(len(u)):
        paired = jnp.full_like(u[i], -jnp.inf)
        for j in (j for j in range(len(u)) if j != i and acts[i, j] and acts[j, i]):
            mean, gap = (jacobian[i, i] + jacobian[j, j]) / 2, (jacobian[i, i] - jacobian[j, j]) / 2
            loop = jacobian[i, j] * jacobian[j, i]
            coupled = rare[i] & rare[j] & (jnp.abs(loop) > _RARE * gap**2)
            paired = jnp.where(
                coupled, jnp.maximum(paired, mean + jnp.sqrt(jnp.maximum(gap**2 + loop, 0))), paired
            )
        rates.append(jnp.where(paired > -jnp.inf, paired, jacobian[i, i]))
    return jnp.stack(rates)


class _Cells(NamedTuple):
    """The state and its rates, [species, *cells]."""

    u: Array
    rate: Array
    transport: Array
    jacobian: Array  # [species, species, *cells]. It is that of the reactions.
    growth: Array
    active: Array

    def each(self, values: Any) -> Array:
        return per_component(values, self.u)

    def largest(self, values: Array, where: Any, otherwise: float = 0) -> Array:
        return over_cells(jnp.max, jnp.where(self.active & where, values, otherwise))


def _troughs(
    cells: _Cells, settings: Settings, magnitudes: Magnitudes, level: Array
) -> tuple[Array, Array, Array]:
    """Each species' smallest value that matters, the smallest such that falls, and the fastest rate of decline."""
    u, size = cells.u, magnitudes.size
    followed = u > cells.each(level)
    fastest = cells.largest(cells.growth, jnp.abs(u) <= cells.each(_RARE * magnitudes.peak))
    own = jnp.minimum(jnp.abs(cells.growth * u), jnp.abs(cells.rate - cells.transport))
    matters = jnp.abs(cells.transport) <= _OVERWRITTEN * jnp.maximum(
        own, cells.each(jnp.maximum(fastest, 0)) * u
    )
    if settings.forcing is not None:
        matters |= (cells.each(settings.forcing.seasonal) > 0) & (u > cells.each(_SEASONAL_DEPTH * size))
    # A species that changes sign passes through zero all the time. Only its size as a whole matters.
    one_sign = (
        ~is_negative(settings, magnitudes)
        & (magnitudes.lowest > -_RARE * size)
        & ~jnp.array(settings.singular)
        & jnp.array(settings.recovers)
    )
    matters = matters & followed & (cells.each(one_sign) > 0) | (jnp.abs(u) == cells.each(size)) & (u != 0)
    falling = matters & (cells.rate * jnp.sign(u) < 0)
    trough, lowest_falling = (-cells.largest(-jnp.abs(u), where, -jnp.inf) for where in (matters, falling))
    return jnp.minimum(trough, size), lowest_falling, cells.largest(-cells.rate / u, falling)


def _is_hopeless(
    system: System, cells: _Cells, magnitudes: Magnitudes, level: Array, decline: Array, calm: Array
) -> Array:
    """Whether a species' rate of decline hardly changes, and nothing is on its way that could change it."""
    size, followed = jnp.abs(cells.u), jnp.abs(cells.u) > cells.each(level)
    rare = size < cells.each(_RARE * magnitudes.peak)
    visible_rate = jnp.where(size > cells.each(_NEGLIGIBLE * magnitudes.peak), cells.rate, 0)
    others = 1 - jnp.eye(len(size), dtype=size.dtype).reshape(len(size), len(size), *[1] * (size.ndim - 1))
    change = cells.largest(
        jnp.abs(others * cells.jacobian * visible_rate[None]).sum(axis=1) / size, followed & rare
    )
    rising = jnp.append(cells.largest(cells.rate / cells.u, followed & rare), jnp.where(calm, 0, jnp.inf))
    coming = jnp.where(_influences(system), rising[None], 0).max(axis=1)
    return (_HOPELESS * change < decline**2) & (_HOPELESS * coming < decline)


def _grow_uncertainty(
    cells: _Cells, settings: Settings, control: Control, base: Array, lost: Array
) -> Magnitudes:
    """Values that were not followed grow as the cells that hold them do, until transport overwrites those."""
    magnitudes = control.magnitudes
    elapsed = control.t - control.reviewed_at
    before = jnp.abs(cells.u) * jnp.exp(-jnp.maximum(cells.growth, 0) * elapsed.astype(cells.u.dtype))
    uncertain = before <= cells.each(_UNCERTAIN * jnp.maximum(magnitudes.uncertainty, base))
    left_alone = uncertain & (jnp.abs(cells.transport) <= jnp.abs(cells.growth * cells.u) / _OVERWRITTEN)
    growth = cells.largest(cells.growth, uncertain if settings.spectral else left_alone, -jnp.inf)
    grown = magnitudes.uncertainty * jnp.exp(jnp.where(growth > -jnp.inf, growth, 0) * elapsed)
    if not settings.spectral:  # Over hundreds of e-foldings, the cells themselves are the better measure.
        grown = jnp.maximum(grown, cells.largest(jnp.abs(cells.u), left_alone & (cells.growth > 0)))
    remains = (cells.largest(jnp.ones_like(cells.u), uncertain) > 0) & (magnitudes.uncertainty > 0)
    uncertainty = jnp.where(remains, jnp.clip(grown, base, jnp.maximum(magnitudes.peak, base)), base * lost)
    lost_below = jnp.where(lost & (magnitudes.uncertainty == 0), base, magnitudes.lost_below)
    magnitudes = magnitudes._replace(uncertainty=uncertainty, lost_below=lost_below)
    # Once it shows, it is made infinite, so that the host hears of it whenever the loop next returns.
    spoiled = is_spoiled(settings, magnitudes) | (control.magnitudes.uncertainty == jnp.inf)
    return magnitudes._replace(uncertainty=jnp.where(spoiled, jnp.inf, uncertainty))


def is_spoiled(settings: Settings, magnitudes: Magnitudes, xp: ModuleType = jnp) -> Any:
    """Whether values that were not followed may have grown back to a visible size, or have shown up below zero."""
    uncertainty, one_sign = magnitudes.uncertainty, xp.array(settings.densities)
    shown = is_negative(settings, magnitudes, xp) & one_sign & (uncertainty > -SMALL * magnitudes.lowest)
    return (SMALL * uncertainty > magnitudes.lost_below) & (shown | (uncertainty > SMALL * magnitudes.peak))


def _bounded(
    settings: Settings, magnitudes: Magnitudes, smallest: Array, dtype: DTypeLike
) -> tuple[Array, Array]:
    """atol for a species whose smallest value that matters is this; and the least that it could be."""
    rtol, eps = settings.rtol, jnp.finfo(dtype).eps
    floors = [
        magnitudes.least_atol,
        settings.resolution,
        jnp.where(rtol * magnitudes.size < magnitudes.round_off, magnitudes.round_off, 0),
        jnp.where(jnp.array(settings.singular), coarse_tolerance(settings, magnitudes), 0),
        _NEGLIGIBLE * coarse_tolerance(settings, magnitudes) * (magnitudes.least < -_RARE * magnitudes.peak),
        _ROUND_OFF * eps * magnitudes.size * settings.spectral,
    ]
    least = jnp.where(
        settings.atol > 0, settings.atol, jnp.maximum(jnp.stack(floors).max(axis=0), underflow_limit(dtype))
    )
    return jnp.where(settings.atol > 0, least, jnp.maximum(SMALL * rtol * smallest, least)), least


def _review(system: System, settings: Settings, u: Array, f: Array, control: Control) -> Control:
    """Sets atol from the rare cells."""
    magnitudes, t, rtol = control.magnitudes, control.t, settings.rtol
    rate = f if f.shape == u.shape else system.rate(u, t)
    active = system.where_active(jnp.ones(u.shape, bool), False)
    jacobian = jnp.nan_to_num(system.reaction_jacobian(u, t), posinf=0, neginf=0)
    cells = _Cells(
        u,
        rate,
        rate - system.reaction(u, t),
        jacobian,
        _growth_rates(system, u, jacobian, magnitudes),
        active,
    )
    # The first state is exact, however small its values are.
    level = jnp.where(control.accepted > 0, _FOLLOWED * magnitudes.atol / rtol, 0)
    trough, lowest_falling, decline = _troughs(cells, settings, magnitudes, level)

    calm = Timeline(system, settings, u).is_calm(t)
    hopeless = _is_hopeless(system, cells, magnitudes, level, decline, calm) | ~jnp.array(settings.recovers)
    hopeless_from = jnp.where(hopeless, jnp.maximum(magnitudes.hopeless_from, trough), 0)
    given_up = lowest_falling < _EXTINCT * hopeless_from
    least_atol = jnp.where(
        given_up, jnp.maximum(lowest_falling, magnitudes.least_atol), magnitudes.least_atol
    )
    atol, least = _bounded(settings, magnitudes._replace(least_atol=least_atol), trough, u.dtype)

    if settings.spectral:  # Round-off reaches every cell, whether it falls or was empty from the start.
        base = jnp.maximum(jnp.finfo(u.dtype).eps * magnitudes.size, least / _ROUND_OFF)
        lost = (cells.largest(-jnp.abs(u), True, -jnp.inf) >= -base) & (magnitudes.size > 0)
    else:
        base, lost = least, given_up | (lowest_falling < least / rtol)
    tracked = _grow_uncertainty(
        cells, settings, control, base, lost & ~jnp.array(settings.singular) & jnp.array(settings.recovers)
    )
    steady = ((atol < math.e * magnitudes.atol) & (magnitudes.atol < math.e * atol)).all()
    life = jnp.clip(jnp.where(steady, 2 * control.review_life, control.review_life - 1), 2, _LONGEST_REVIEW)
    if settings.forcing:  # Once a species is lost, nothing keeps steps short, and a season may pass in a few.
        life = jnp.where((tracked.uncertainty > 0).any(), 1, life)
    magnitudes = tracked._replace(atol=atol, least_atol=least_atol, hopeless_from=hopeless_from)
    return control._replace(magnitudes=magnitudes, review_left=life, review_life=life, reviewed_at=t)


def has_rare_cells(settings: Settings, magnitudes: Magnitudes, xp: ModuleType = jnp) -> Any:
    """Whether any species is so small somewhere that atol must be set from its cells."""
    signed = magnitudes.lowest < -_RARE * magnitudes.size
    rare = (
        (~signed | settings.spectral)
        & (magnitudes.lowest < _RARE * magnitudes.size)
        & xp.array(settings.recovers)
    )
    return (rare | (magnitudes.size < _RARE * magnitudes.peak) | (magnitudes.uncertainty > 0)).any()


def update_tolerance(system: System, settings: Settings, u: Array, f: Array, control: Control) -> Control:
    """Brings atol up to date. That costs nothing while no species is rare anywhere."""
    magnitudes = control.magnitudes
    plain = magnitudes._replace(atol=_bounded(settings, magnitudes, magnitudes.size, u.dtype)[0])
    unreviewed = control._replace(magnitudes=plain, review_left=0.0, reviewed_at=control.t)
    if not settings.reviews:
        return as_floats(unreviewed)
    rare = has_rare_cells(settings, magnitudes)
    control = as_floats(choose(rare, control, unreviewed))
    return lax.cond(
        rare & (control.review_left <= 0),
        lambda: as_floats(_review(system, settings, u, f, control)),
        lambda: control,
    )
