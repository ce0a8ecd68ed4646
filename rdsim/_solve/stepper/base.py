"""What a stepper is."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rdsim._solve.capabilities import EVERYTHING, Capabilities, Need
from rdsim._solve.operator import System
from rdsim_kernels.ir.stages import ErrorNorm, StepResult, per_component


class Step(NamedTuple):
    t: Array
    length: Array
    radius: Array  # It bounds the spectral radius of the Jacobian.
    repeats: Any = 1  # Only steppers with `batches` are given more.
    root_level: Array | None = None  # [species]. See `away_from_roots`.
    wanted: Any = None  # This would be its length, had it not to end at a given time.


def away_from_roots(u: Array, level: Array | None) -> Array:
    """The state at which to take a Jacobian. Tiny values are raised to a level at which a root's slope is moderate."""
    return u if level is None else jnp.where(u > 0, jnp.maximum(u, per_component(level, u)), u)


class StateCopies(NamedTuple):
    """The peak memory of a method, in copies of the state."""

    native: int = 8
    xla: int = 10


class Stepper(ABC):
    """Stateless: all that changes from step to step is in the loop's `Control`."""

    name: str
    order: int
    estimate_order: int | None = None  # The error estimate is O(h^this). Fixed-step methods have none.
    stability_limit: float | None = None  # This is the largest stable h·radius on the negative real axis.
    uses_rate = True  # It takes the rate at the start of a step, and hands on that at the end.
    batches = False  # It can take `Step.repeats` steps in one attempt.
    fused = False  # The native kernel runs many of its stages in one call.
    direct = False  # On a line, it solves with the banded Jacobian.
    state_copies = StateCopies()
    # Between impulses of noise, an error estimate up to this share of the last impulse is allowed. An impulse excites
    # the shortest waves, and it would be wasteful to follow their decay to many digits.
    noise_allowance = 0.05

    @property
    def capabilities(self) -> Capabilities:
        can = EVERYTHING if self.estimate_order else EVERYTHING & ~Need.STEP_CONTROL
        key = "solver.method" if self.estimate_order else "solver.dt"
        return Capabilities(f'{key}: method "{self.name}"', can, 'Give dt, or use method = "auto".')

    def carried(self, system: System, u: Array, t: ArrayLike) -> Array:
        """What it takes at the start of a step, if it `uses_rate`. It may hold the rate in a form of its own."""
        return system.rate(u, t)

    @abstractmethod
    def attempt(
        self, system: System, u: Array, f: Array, step: Step, error_norm: ErrorNorm, exact: bool
    ) -> tuple[StepResult, Any]:
        """Tries a step from the state `u` with rate `f`, and counts the evaluations that it took.

        If `exact`, inner iterations converge fully, so that the step is a smooth function of its inputs.
        """

    def longest(self, system: System, u: Array, radius: Array, drift: Array) -> Array:
        """The longest step that the method may take. `drift` is the part of `radius` off the real axis."""
        return jnp.full_like(radius, jnp.inf)
