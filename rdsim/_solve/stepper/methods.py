"""The steppers by name, and the evidence on which `auto` moves from one to another."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from rdsim._solve.operator import Scales
from rdsim._solve.stepper.base import Stepper
from rdsim._solve.stepper.chebyshev import Chebyshev
from rdsim._solve.stepper.explicit import DORMAND_PRINCE, RK4, Euler
from rdsim._solve.stepper.rosenbrock import Imex, Stiff
from rdsim._solve.stepper.third_order import ThirdOrder

METHODS: dict[str, Stepper] = {
    stepper.name: stepper
    for stepper in (Chebyshev(), DORMAND_PRINCE, Stiff(), Imex(), Euler(), RK4, ThirdOrder())
}


def better_method(
    method: str, allowed: Sequence[str], h: Array, longest: Array, interval: Array, scales: Scales
) -> Array:
    """The place in `allowed` of the method that an accepted step of length h speaks for."""
    fast_reactions = scales.reaction > 10 * (scales.diffusion + scales.drift)
    worth_compiling = scales.total * interval > 100
    reasons = {}
    if method in ("rkc", "rkc3"):
        # Drift beyond a cell Péclet number of 2 leaves the real axis; short steps want a higher order.
        short = (h * scales.total < 0.5) & (interval > 4 * h)  # and not just for the saved times
        reasons["rk45"] = (scales.drift > scales.diffusion / 2) | short
        out_of_stages = (h > 0.9 * longest) & (interval > 1e4 * h) & ~reasons["rk45"]
        reasons["stiff"] = fast_reactions & (h * scales.reaction > 300) | out_of_stages
    elif method == "rk45":
        unstable = (h * scales.total > 2.5) & worth_compiling
        reasons["rkc"] = reasons["rkc3"] = unstable & (scales.drift < scales.diffusion / 4)
        reasons["stiff"] = unstable & fast_reactions
    elif method == "imex":
        reasons["stiff"] = (h * scales.reaction > 1) & (scales.reaction * interval > 100)
    choice = jnp.int32(allowed.index(method))
    for other, reason in reasons.items():
        if other in allowed:
            choice = jnp.where(reason, allowed.index(other), choice)
    return choice
