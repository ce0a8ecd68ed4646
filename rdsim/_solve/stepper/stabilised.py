"""Explicit methods whose stability along the real axis grows with the square of their stage count."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rdsim._solve.operator import System
from rdsim._solve.stepper.base import Step, Stepper
from rdsim_kernels.ir.stages import ErrorNorm, Recurrence, StepResult

# This many stages are allowed on any grid, and in any precision.
_FEWEST_ALLOWED = 64


def most_stages(u: Array) -> int:
    """Enough to cross the domain in a step. Round-off grows with the square of the stage count."""
    return int(
        np.clip(
            max(u.shape[1:], default=0), _FEWEST_ALLOWED, 1024 if u.dtype == jnp.float64 else _FEWEST_ALLOWED
        )
    )


def close(
    columns: Sequence[Array], stages: Array, step: Step, dtype: DTypeLike, estimate_weight: float
) -> Recurrence:
    """The recurrence with these columns, ended by the evaluation at the new state."""
    last: list[Any] = [step.t + step.length, 1, 0, 0, 1, 0]
    ended = jnp.arange(len(columns[0])) >= stages - 1
    rows = jnp.stack([jnp.where(ended, *pair) for pair in zip(last, columns, strict=True)], axis=1)
    return Recurrence(rows.astype(dtype), stages.astype(jnp.int32), step.length, estimate_weight)


class Stabilised(Stepper):
    estimate_order = 3
    fused = True

    @abstractmethod
    def stability_interval(self, stages: Any) -> Any:
        """The largest h·radius at which this many stages are stable."""

    @abstractmethod
    def recurrence(self, u: Array, step: Step) -> Recurrence:
        """The method's coefficients for the fewest stages that are stable."""

    def attempt(
        self, system: System, u: Array, f: Array, step: Step, error_norm: ErrorNorm, exact: bool
    ) -> tuple[StepResult, Any]:
        stages = self.recurrence(u, step)
        return system.kernel.recur(u, f, stages, error_norm), stages.length

    def longest(self, system: System, u: Array, radius: Array, drift: Array) -> Array:
        """More stages reach further along the real axis only, which is no help against strong drift."""
        most = jnp.clip(system.longest_axis(u), _FEWEST_ALLOWED, most_stages(u))
        real = self.stability_interval(most) / radius
        return jnp.where(drift > radius / 3, jnp.minimum(real, 0.5 / drift), real)
