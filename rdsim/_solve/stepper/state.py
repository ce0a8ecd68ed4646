"""What the compiled loop is told, and what it remembers from step to step."""

from dataclasses import dataclass, field
from enum import IntEnum
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rdsim._base.pytrees import STATIC
from rdsim._problem.case.events import Event
from rdsim._solve.operator import SpectralBounds
from rdsim._solve.stepper.past import Past
from rdsim._solve.tracing import TracedModel

# `auto` switches once this many steps in a row have spoken for another method.
_FIRST_PATIENCE = 10.0


class Status(IntEnum):
    RUNNING = 0
    SWITCH = 1  # `Control.favoured` should take over.
    NOT_FINITE = 2
    COLLAPSED = 3
    UNSTABLE = 4  # No stage count can make the fixed step stable.
    NEEDS_LIMITER = 5  # Drift has come to outweigh diffusion across a cell.
    BAD_EVENT = 6  # An event's time, or a value that it sets, is not finite.
    OUTGROWN = 7  # A program that was quick to compile no longer serves.
    PAST_FULL = 8  # The ring of past states needs more room.
    NO_SOLUTION = 9  # A constraint has none.
    BAD_NOISE = 10  # Its strength is not finite.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    """Numbers are run-time arguments. The static fields decide what is compiled."""

    rtol: Any
    atol: Any  # The user's absolute tolerance, or zero to let it follow the solution.
    dt: Any  # A fixed step, or None to adapt.
    start: Any
    resolution: Any  # [species]; below these values, the reactions lose their digits.
    noise_step: Any  # The Brownian paths are drawn in steps of this length. Zero without noise.
    substeps: Any  # Each has this many impulses.
    method: str = field(metadata=STATIC)
    alternatives: tuple[str, ...] = field(metadata=STATIC)  # `auto` may switch among these.
    densities: tuple[bool, ...] = field(metadata=STATIC)
    singular: tuple[bool, ...] = field(metadata=STATIC)  # The reactions have an infinite slope at their zero.
    recovers: tuple[bool, ...] = field(metadata=STATIC)  # Its small values can lead to large ones.
    spectral: bool = field(metadata=STATIC)  # Transforms spread round-off over all cells.
    noisy: bool = field(metadata=STATIC)
    watch_drift: bool = field(metadata=STATIC)  # Stop when the limiter is needed.
    forcing: TracedModel | None = field(metadata=STATIC)  # The terms, if any depends on time.
    events: tuple[Event, ...] = field(metadata=STATIC)
    reviews: bool = field(metadata=STATIC)  # It can follow rare cells. If not, it stops when there are any.
    most_steps: int | None = field(metadata=STATIC)  # It stops after this many.


class Magnitudes(NamedTuple):
    """How large and how small each species is, and has been. Every entry is an array [species]."""

    lowest: Any  # The least value now.
    highest: Any  # The greatest value now.
    size: Any  # The largest magnitude now.
    least: Any  # The least value so far.
    peak: Any  # The largest magnitude so far.
    atol: Any
    least_atol: Any  # It rises when a species is given up as dying out.
    hopeless_from: Any  # The value from which it has been declining with no hope; otherwise zero.
    round_off: Any  # The noise that the rounding of other species causes in this one.
    uncertainty: Any  # How large the values that were not followed may be by now. Zero if all were.
    lost_below: Any  # The level below which they were not followed.
    peclet: Any  # The largest cell Péclet number.
    mixing: Any  # The fastest rate of the species' own diffusion.
    roughness: Any  # The largest second difference, at the last return from the loop.
    furthest: Any  # How far the middle of the range has gone since it last turned.
    turns: Any  # How often it has turned. It falls after an odd number.
    kick: Any  # The root mean square of the last impulse of the noise.


class Control(NamedTuple):
    """All that the loop remembers besides the state. Every entry is made of floats."""

    t: Any
    step: Any  # The next length to try; zero before the first step.
    last_step: Any
    last_error: Any  # Zero after a rejection.
    error_sum: Any  # The relative errors of all steps, added up.
    bounds_left: Any  # Steps until the spectral bounds are estimated again.
    bounds_life: Any
    review_left: Any  # Steps until the rare cells are looked at again.
    review_life: Any
    reviewed_at: Any
    restart: Any  # 1 at the start, and after a switch or an event, when the estimates no longer hold.
    restarted_at: Any
    jump: Any  # The time that was skipped to cross a switch since the last accepted step.
    unresolved_at: Any  # The first time at which the forcing was too quick to follow, or infinity.
    favoured: Any  # A place in `Settings.alternatives`.
    streak: Any  # Steps in a row that favoured that method.
    patience: Any  # The streak that ends in a switch.
    accepted: Any
    rejected: Any
    evaluations: Any
    status: Any
    bounds: SpectralBounds
    magnitudes: Magnitudes


class LoopState(NamedTuple):
    """The outcome of one pass through the loop."""

    u: Array
    f: Array
    control: Control
    past: Past | None = None


_SCALARS = len(Control._fields) - 2
_BEFORE_MAGNITUDES = _SCALARS + len(SpectralBounds._fields)


def start_control(t: ArrayLike, species: int) -> Control:
    magnitudes = Magnitudes(*np.zeros((len(Magnitudes._fields), species)))._replace(
        least=np.full(species, np.inf)
    )
    zero = Control._make([*[0.0] * _SCALARS, SpectralBounds(0.0, 0.0, 0.0, 0.0), magnitudes])
    return zero._replace(
        t=t, reviewed_at=t, restarted_at=t, restart=1.0, unresolved_at=np.inf, patience=_FIRST_PATIENCE
    )


def after_switch(control: Control) -> Control:
    """Patience grows with each switch of method, so that a close call does not go to and fro."""
    return control._replace(status=0.0, streak=0.0, patience=3 * control.patience, last_error=0.0)


def as_floats(control: Control) -> Control:
    """A loop's carry must keep one type."""
    dtype = jnp.result_type(float)

    def as_float(value: Any) -> Array:
        return (
            value
            if isinstance(value, Array) and value.dtype == dtype and not value.weak_type
            else jnp.asarray(value, dtype)
        )

    return jax.tree.map(as_float, control)


def choose(condition: Any, one: Control, other: Control) -> Control:
    """Entries that both share are left as they are, which saves tracing them."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), one, other)  # type: ignore[no-any-return]


def pack(control: Control, xp: ModuleType = np) -> Any:
    """One vector, so that a call moves one small array to and from the device."""
    return xp.concatenate([xp.array([*control[:_SCALARS], *control.bounds]), *control.magnitudes])


def unpack(vector: Any) -> Control:
    """From rows [member, packed], each number comes as a column, which broadcasts with [member, species]."""
    if vector.ndim == 2:
        columns, rest = vector.T[:_BEFORE_MAGNITUDES, :, None], vector[:, _BEFORE_MAGNITUDES:]
        each = Magnitudes._make(rest.reshape(len(vector), len(Magnitudes._fields), -1).swapaxes(0, 1))
        return Control._make([*columns[:_SCALARS], SpectralBounds(*columns[_SCALARS:]), each])
    magnitudes = Magnitudes._make(vector[_BEFORE_MAGNITUDES:].reshape(len(Magnitudes._fields), -1))
    # On the host, Python's floats are several times quicker to compare than NumPy's.
    scalars = vector[:_BEFORE_MAGNITUDES].tolist() if isinstance(vector, np.ndarray) else vector
    return Control._make(
        [*scalars[:_SCALARS], SpectralBounds(*scalars[_SCALARS:_BEFORE_MAGNITUDES]), magnitudes]
    )
