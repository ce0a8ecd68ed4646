"""The steppers by name, and the evidence on which `auto` moves from one to another."""

import importlib
import pkgutil
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from rdsim._solve.operator import SpectralBounds
from rdsim._solve.stepper import schemes
from rdsim._solve.stepper.base import Stepper

METHODS: dict[str, Stepper] = {
    stepper.name: stepper
    for module in pkgutil.iter_modules(schemes.__path__)
    for stepper in importlib.import_module(f"{schemes.__name__}.{module.name}").STEPPERS
}

# Reactions count as fast when they outpace transport by this factor.
_FAST_REACTIONS = 10
# Another method is worth compiling only if a save interval spans this many of the fastest time scale.
_WORTH_COMPILING = 100
# Below this h·radius, accuracy limits the step and stability does not, so a higher order pays.
_SHORT_STEP = 0.5
# A step counts as cut short by the saved times unless this many fit between two of them.
_STEPS_PER_INTERVAL = 4
# From this h·radius, a stabilised step needs some twenty stages, which cost about as much as an implicit one.
_MANY_STAGES = 300
# A method is out of stages at this fraction of its longest step, if so many steps are left in the interval.
_NEARLY_LONGEST, _MANY_STEPS = 0.9, 1e4
# Dormand–Prince is stable up to h·radius = 3.3, and its controller hovers somewhat below that.
_STABILITY_BOUND = 2.5


# The explicit part of `etdrk4` is stable up to h·radius = 2.8, and the bound on the radius is loose.
_EXPLICIT_REACTIONS = 2
# On a line, a step of `rodas5` costs as much as the seventy stages that this h·radius needs, and goes further.
_DIRECT_PAYS = 2000
# It stops paying below this h·radius, unless steps are still growing by this factor, as through an initial layer.
_DIRECT_WASTED, _GROWING = 100, 1.1


def better_method(
    method: str,
    allowed: Sequence[str],
    h: Array,
    next_length: Array,
    longest: Array,
    interval: Array,
    bounds: SpectralBounds,
) -> Array:
    """The place in `allowed` of the method that an accepted step of length h speaks for."""
    fast_reactions = bounds.reaction > _FAST_REACTIONS * (bounds.diffusion + bounds.drift)
    worth_compiling = bounds.total * interval > _WORTH_COMPILING
    reasons = {}
    if method in ("rkc", "rkc3"):
        # Drift beyond a cell Péclet number of 2 leaves the real axis; short steps want a higher order.
        short = (h * bounds.total < _SHORT_STEP) & (interval > _STEPS_PER_INTERVAL * h)
        reasons["rk45"] = (bounds.drift > bounds.diffusion / 2) | short
        out_of_stages = (h > _NEARLY_LONGEST * longest) & (interval > _MANY_STEPS * h) & ~reasons["rk45"]
        reasons["stiff"] = fast_reactions & (h * bounds.reaction > _MANY_STAGES) | out_of_stages
        reasons["rodas5"] = reasons["stiff"] | (h * bounds.total > _DIRECT_PAYS) & ~reasons["rk45"]
    elif method == "rodas5":
        short = (h * bounds.total < _DIRECT_WASTED) & (interval > _STEPS_PER_INTERVAL * h) & ~fast_reactions
        reasons["rkc3"] = short & (next_length < _GROWING * h)
    elif method == "rk45":
        unstable = (h * bounds.total > _STABILITY_BOUND) & worth_compiling
        reasons["rkc"] = reasons["rkc3"] = unstable & (bounds.drift < bounds.diffusion / 4)
        reasons["stiff"] = reasons["rodas5"] = unstable & fast_reactions
    elif method in ("imex", "etdrk4"):
        unstable = h * bounds.reaction > (1 if method == "imex" else _EXPLICIT_REACTIONS)
        reasons["stiff"] = unstable & (bounds.reaction * interval > _WORTH_COMPILING)
        # A step of `stiff` costs as much as ten exponential ones, which may be near their limit and still accurate.
        reasons["stiff"] &= fast_reactions | (bounds.reaction * interval > _MANY_STEPS) | (method == "imex")
    choice = jnp.int32(allowed.index(method))
    for other, reason in reasons.items():
        if other in allowed:
            choice = jnp.where(reason, allowed.index(other), choice)
    return choice
