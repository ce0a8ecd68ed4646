"""Noise, as a train of impulses between which the equations without it are solved.

Time is cut into equal pieces, which the saved times cut further. All the noise of a piece acts at its middle. That is
Strang's splitting, and leaves the steps between impulses free to be rejected, which steps with noise are not.
"""

import jax.numpy as jnp
from jax import Array

from rdsim._solve.operator import System
from rdsim._solve.operator.fields.brownian import FINEST
from rdsim._solve.operator.fields.system import FieldSystem
from rdsim._solve.stepper.state import Settings

# Times that are this many roundings apart are the same.
_ROUNDINGS = 16


def _slack(settings: Settings, t: Array) -> Array:
    return FINEST * settings.noise_step + _ROUNDINGS * jnp.finfo(t.dtype).eps * (
        jnp.abs(t) + abs(settings.start)
    )  # type: ignore[no-any-return]


def next_piece(settings: Settings, t: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
    """The ends of the first piece whose middle is after t. They are infinite if the save interval has none."""
    length, slack = settings.noise_step / settings.substeps, _slack(settings, t)
    number = jnp.floor((t - settings.start) / length)
    low, middle, high = (jnp.clip(settings.start + (number + offset) * length, *span) for offset in range(3))

    def is_ahead(start: Array, end: Array) -> Array:
        return (end - start > 4 * slack) & ((start + end) / 2 > t + slack)

    first, second = is_ahead(low, middle), is_ahead(middle, high)
    start = jnp.where(first, low, jnp.where(second, middle, jnp.inf))
    return start, jnp.where(first, middle, jnp.where(second, high, jnp.inf))


def kick(system: System, settings: Settings, u: Array, start: Array, end: Array) -> Array:
    """The state after the noise of the piece between these times."""
    assert isinstance(system, FieldSystem)
    middle, length = (start + end) / 2, settings.noise_step
    number = jnp.floor((middle - settings.start) / length)
    fractions = ((time - settings.start) / length - number for time in (start, end))
    return system.kick(u, middle, number, *fractions, _slack(settings, end) / length, length)  # type: ignore[call-arg]
