"""The length of the next step, and the spectral bounds that it depends on."""

import jax.numpy as jnp
from jax import Array

from rdsim._solve.operator import System
from rdsim._solve.stepper.base import away_from_roots
from rdsim._solve.stepper.methods import METHODS
from rdsim._solve.stepper.stabilised import Stabilised
from rdsim._solve.stepper.state import Control, Settings, as_floats
from rdsim._solve.stepper.tolerance import coarse_tolerance, coupled_round_off

# The spectral radius may drift by this factor between two estimates.
RADIUS_MARGIN = 1.02
# Growth of the radius from one estimate to the next is allowed for up to this factor.
_MOST_GROWTH = 1.2
# An estimate is trusted for at most this many steps.
_OLDEST_BOUNDS = 16
# The usual safety factor and limits on the change of a step, as in Hairer and Wanner's codes.
_SAFETY, _MOST_SHRINKING, _MOST_STRETCHING = 0.85, 0.1, 8
# After a step that gave NaN, there is no error to go by.
_AFTER_FAILURE = 0.2
# Smaller errors than this all ask for the longest step allowed.
_TINY_ERROR = 1e-10


def root_level(settings: Settings, control: Control) -> Array | None:
    """Below this, the slope of a root says nothing of the step that can be taken. None without such roots."""
    if not any(settings.singular):
        return None
    return coarse_tolerance(settings, control.magnitudes) * jnp.array(settings.singular)


def refresh_bounds(system: System, settings: Settings, u: Array, control: Control) -> Control:
    """Estimates the bounds again. Bounds that hardly changed are trusted for twice as long."""
    bounds, (blocks, diffusion) = system.spectral_bounds(
        away_from_roots(u, root_level(settings, control)), control.t
    )
    now, before = (each.diffusion + each.drift + each.reaction for each in (bounds, control.bounds))
    steady = jnp.abs(now - before) <= (RADIUS_MARGIN - 1) * now
    life = jnp.where(
        steady, jnp.minimum(2 * control.bounds_life, _OLDEST_BOUNDS), jnp.ceil(control.bounds_life / 2)
    )
    if isinstance(METHODS[settings.method], Stabilised):
        if settings.dt is not None:
            life = jnp.ones_like(life)  # No error control would catch a stale bound.
        else:  # A radius that has grown will go on growing, and the next estimate may be twice as far off.
            growth = jnp.where(before > 0, jnp.clip(now / before, 1, _MOST_GROWTH), 1)
            bounds = bounds._replace(total=bounds.total * jnp.maximum(growth**2 / RADIUS_MARGIN, 1))
    life = jnp.maximum(life, 1)
    magnitudes = control.magnitudes._replace(
        round_off=coupled_round_off(blocks, control.magnitudes, control.step),
        peclet=system.peclet_numbers(u, control.t),
        mixing=jnp.diagonal(diffusion),
    )
    return as_floats(
        control._replace(bounds=bounds, bounds_left=life, bounds_life=life, magnitudes=magnitudes)
    )


def next_length(control: Control, h: Array, error: Array, order: int) -> Array:
    """The classical rule, held back by Gustafsson's predictive one when the error has been growing."""
    error = jnp.maximum(error, _TINY_ERROR)
    factor = _SAFETY * error ** (-1 / order)
    trend = h / control.last_step * (control.last_error / error) ** (1 / order)
    comparable = (control.last_error > 0) & (error <= 1) & (h >= control.last_step / 2)
    factor *= jnp.where(comparable, jnp.minimum(trend, 1), 1)
    after_rejection = (control.last_error == 0) & (control.accepted > 0)
    longest = jnp.where(after_rejection, 1, _MOST_STRETCHING)
    factor = jnp.clip(jnp.nan_to_num(factor, nan=_AFTER_FAILURE), _MOST_SHRINKING, longest)
    # A step cut short to end on a given time is no evidence against the longer one.
    return jnp.where(factor >= 1, jnp.maximum(h * factor, control.step), h * factor)
