"""The time between two impulses of the noise.

It cannot adapt, since it fixes the path. So it is chosen from the model and the initial state, and not from the times
that happen to be saved, unless the case has no time scale of its own or depends on time.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._base.compiling import Program
from rdsim._base.errors import InputError
from rdsim._problem.case import Case
from rdsim._problem.expression import evaluate
from rdsim._problem.model import Parameters
from rdsim._solve.densities.fields import noise_vanishes
from rdsim._solve.operator import Operator, build_operator, over_cells
from rdsim._solve.operator.fields.system import FieldSystem

# These are in units of √rtol: the step times the fastest rate of the reactions, the variance that a step adds relative
# to the square of a species that its noise vanishes with, and the share of a pattern's variance that is misplaced.
_REACTION, _RELATIVE_VARIANCE, _MISPLACED = 5.0, 2.0, 0.5
# The rates are looked at in these multiples of the initial state, since they may happen to vanish at that itself.
_MULTIPLES = (1.0, 0.5, 1.5)
# With nothing else to go by, a save interval or a delay has this many steps.
_STEPS_PER_SCALE = 20
# A path resolves a billionth of a step, so a step may not be more than this many save intervals.
_MOST_INTERVALS = 1e3
# A run of more steps than this would not end.
_MOST_STEPS = 1e10
# A given step gets a warning if it misplaces this share of the variance.
_TOO_MUCH = 0.05


class Rates(NamedTuple):
    reaction: float
    total: float
    variance: np.ndarray  # [species]. The noise adds this much in unit time, at most in any cell.
    power: np.ndarray  # [species, *modes]. This is how that is shared among the modes.
    damping: np.ndarray  # [species, *modes]. Transport damps them at this rate.


@Program
def _probe(operator: Operator, values: Parameters, u: Array, t: Array) -> tuple:
    system = operator.bind(values, u.dtype)
    assert isinstance(system, FieldSystem)
    bounds = jax.lax.map(
        lambda factor: system.spectral_bounds(factor * u, t)[0], jnp.array(_MULTIPLES, u.dtype)
    )
    # A species that starts at zero is given the size one. Increments of ±1 show the variance free of chance.
    state = jnp.where(over_cells(jnp.any, u != 0).reshape(-1, *[1] * (u.ndim - 1)), u, 1)
    change = system.unit_kick(state, t)
    variance, modes = over_cells(jnp.max, change**2), system.box_modes(u.dtype)
    if modes is None:
        return (
            bounds.reaction.max(),
            bounds.total.max(),
            variance,
            variance[:, None],
            bounds.diffusion[:1, None],
        )
    return (
        bounds.reaction.max(),
        bounds.total.max(),
        variance,
        jnp.abs(modes.forward(change)) ** 2,
        system.damping(u, t, modes),
    )


def _misplaced(rates: Rates, floor: float, step: float) -> float:
    """The largest share of a species' stationary variance that impulses this far apart get wrong."""
    decay = (rates.damping + floor).reshape(len(rates.damping), -1)
    z, stationary = np.minimum(decay * step, 700), rates.power.reshape(len(rates.power), -1) / decay
    return float(
        (
            (stationary * (1 - z / np.sinh(z))).sum(axis=1)
            / np.maximum(stationary.sum(axis=1), np.finfo(float).tiny)
        ).max()
    )


def _rounded(step: float) -> float:
    """Down to 1, 2 or 5 times a power of ten, of which saved times are mostly multiples."""
    power = math.floor(math.log10(step))
    return max(value for digit in (0.5, 1, 2, 5) if (value := float(f"{digit}e{power}")) <= step)


def noise_rates(
    case: Case, u: np.ndarray, densities: tuple[bool, ...], under_roots: tuple[bool, ...]
) -> Rates:
    with jax.enable_x64():
        operator = build_operator(case, densities, under_roots=under_roots)
        reaction, total, *arrays = (
            np.nan_to_num(np.asarray(each, float)) for each in _probe(operator, case.values, u, case.times[0])
        )
    return Rates(float(reaction), float(total), *arrays)


def suitable_step(case: Case, rates: Rates, sizes: np.ndarray) -> float:
    accuracy, interval = math.sqrt(case.solver.rtol), float(np.diff(case.times).min())
    relative = rates.variance / np.where(noise_vanishes(case) & (sizes > 0), sizes, np.inf) ** 2
    rate = max(rates.reaction / _REACTION, relative.max() / _RELATIVE_VARIANCE)
    scales = [lag for field in case.fields("delay") if (lag := evaluate(field.lag, case.parameters))]
    if not rate or "t" in case.inputs or case.events:
        scales.append(float(case.times[1] - case.times[0]))
    step = _rounded(
        min(
            accuracy / rate if rate else math.inf,
            _MOST_INTERVALS * interval,
            *(s / _STEPS_PER_SCALE for s in scales),
        )
    )
    slowest = _REACTION * accuracy / step
    while _misplaced(rates, slowest, step) > _MISPLACED * accuracy:
        step = _rounded(0.9 * step)
    return step


def noise_step(case: Case, rates: Rates, sizes: np.ndarray) -> tuple[float, list[str]]:
    """The step of the path, and any warning. With `auto`, a given dt is divided as far as accuracy needs."""
    solver, suitable = case.solver, suitable_step(case, rates, sizes)
    if solver.dt is None:
        step = suitable
    elif solver.method == "auto" and solver.substeps is None:
        step = solver.dt / math.ceil(solver.dt / suitable * (1 - 1e-12))
    else:
        step = solver.dt
    if (count := (case.times[-1] - case.times[0]) / step) > _MOST_STEPS:
        raise InputError(
            f"solver.dt: the noise would need {count:.1e} steps of {step:g}, as rates reach {rates.total:.1e}. If the "
            'fastest species need not be followed, give a longer dt with method = "stiff".'
        )
    piece, floor = step / (solver.substeps or 1), max(rates.reaction, 1 / (case.times[-1] - case.times[0]))
    lost, warnings = _misplaced(rates, floor, piece), []
    if piece > suitable and lost > _TOO_MUCH:
        warnings.append(
            f"With dt = {piece:g}, the quickest fluctuations are not resolved, and about {lost:.0%} of the noise's "
            f'variance is missing. Use dt = {suitable:g}, or method = "auto".'
        )
    return step, warnings
