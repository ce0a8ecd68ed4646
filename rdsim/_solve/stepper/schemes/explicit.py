"""Classical explicit methods: Euler's, Heun's, Kutta's of fourth order, and the 5(4) pair of Dormand and Prince."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._solve.operator import System
from rdsim._solve.stepper.base import StateCopies, Step, Stepper
from rdsim_kernels.ir.stages import ErrorNorm, StepResult, Tableau

# Up to this h·radius, Heun's method damps the shortest waves about as it should. It is stable up to 2.
_HEUN_REACH = 1.3


class Euler(Stepper):
    name = "euler"
    order = 1
    stability_limit = 2.0
    uses_rate = False
    batches = True
    fused = True

    def attempt(
        self, system: System, u: Array, f: Array, step: Step, error_norm: ErrorNorm, exact: bool
    ) -> tuple[StepResult, Any]:
        new = system.kernel.euler(u, step.t, step.length, step.repeats)
        finite = jnp.isfinite(new).all()
        return StepResult(
            jnp.where(finite, new, u), f, jnp.where(finite, 0, jnp.nan).astype(u.dtype)
        ), step.repeats


class RungeKutta(Stepper):
    def __init__(
        self,
        name: str,
        order: int,
        limit: float,
        rows: list[list[float]],
        error: list[float],
        copies: StateCopies,
    ) -> None:
        """`rows` are those of the Butcher tableau after the first. `error` is empty for a fixed-step method."""
        self.state_copies = copies
        self.name, self.order, self.stability_limit = name, order, limit
        self.estimate_order = order if error else None
        square = np.array([row + [0] * (len(rows) - len(row)) for row in rows])
        self._tableau = Tableau(square, np.array(error or [0] * (len(rows) + 1)))

    def attempt(
        self, system: System, u: Array, f: Array, step: Step, error_norm: ErrorNorm, exact: bool
    ) -> tuple[StepResult, Any]:
        return system.kernel.runge_kutta(u, f, step.t, step.length, self._tableau, error_norm), len(
            self._tableau.rows
        )

    def longest(self, system: System, u: Array, radius: Array, drift: Array) -> Array:
        """Beyond h·|λ| = 1 on the imaginary axis, ripples grow too slowly for the estimate to notice."""
        return 1 / drift


class Heun(RungeKutta):
    """It is a mean of Euler steps, so that it keeps densities non-negative wherever those do. Noisy runs use it."""

    # Its estimate is the error of Euler's method, which for short waves is several times its own.
    noise_allowance = 1.0

    def longest(self, system: System, u: Array, radius: Array, drift: Array) -> Array:
        return _HEUN_REACH / radius


RK4 = RungeKutta(
    "rk4", 4, 2.78, [[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]], [], StateCopies(12, 14)
)
DORMAND_PRINCE = RungeKutta(
    "rk45",
    5,
    3.3,
    [
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ],
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
    StateCopies(12, 16),
)

HEUN = Heun("heun", 2, 2.0, [[1], [1 / 2, 1 / 2]], [-1 / 2, 1 / 2, 0], StateCopies(10, 12))
STEPPERS = (Euler(), HEUN, RK4, DORMAND_PRINCE)
