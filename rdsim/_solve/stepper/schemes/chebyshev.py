"""The second-order Runge–Kutta–Chebyshev method (RKC) of Sommeijer, Shampine and Verwer.

With s stages it is stable up to h·radius = 0.65 s².
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from rdsim._solve.stepper.base import Step
from rdsim._solve.stepper.stabilised import Stabilised, close, most_stages
from rdsim_kernels.ir.stages import Recurrence

# With RKC's own damping, no stiff mode keeps more than about 0.95 of its size.
_DAMPING = 2 / 13
# The square of the stage count must be this many times h·radius.
_STAGES_SQUARED = 1.54
# At that damping, this many terms of the Taylor series reach round-off.
_TERMS = 8


def _chebyshev(degree: Array, offset: Array, derivative: int) -> Array:
    """A derivative of T_degree at 1 + offset, by its Taylor series. The closed form cancels digits."""
    value = jnp.ones_like(degree)
    for k in reversed(range(_TERMS)):
        i = derivative + k
        value = 1 + value * (degree**2 - i**2) * (offset / ((2 * i + 1) * (k + 1)))
    for i in range(derivative):
        value *= (degree**2 - i**2) / (2 * i + 1)
    return value


class Chebyshev(Stabilised):
    name = "rkc"
    order = 2

    def stability_interval(self, stages: Any) -> Any:
        return (stages**2 - 2) / _STAGES_SQUARED

    def recurrence(self, u: Array, step: Step) -> Recurrence:
        h, most = step.length, most_stages(u)
        s = jnp.clip(1 + jnp.floor(jnp.sqrt(1 + _STAGES_SQUARED * h * step.radius)), 2, most)
        offset = _DAMPING / s**2
        j = jnp.minimum(jnp.arange(most + 2, dtype=h.dtype), s)
        value, slope, bend = (_chebyshev(jnp.maximum(j, 2), offset, derivative) for derivative in range(3))
        b = bend / slope**2
        w0, w1 = 1 + offset, slope[-1] / bend[-1]
        first = b[1] * w1 * h  # The first stage is u + first·f.
        a = 1 - b * jnp.where(j == 1, w0, value)
        times = jnp.where(j == 1, first, h * w1 * bend / slope)

        # Row r evaluates the rate at stage r + 1 and forms stage r + 2.
        row, ratio = j[:-2], b[2:] / b[1:-1]
        sigma = jnp.where(row == 0, first, 1)
        before = -b[2:] / b[:-2] * jnp.where(row == 0, 0, jnp.where(row == 1, first, 1))
        weight = 2 * ratio * w1 * h
        columns = [step.t + times[1:-1], sigma, 2 * ratio * w0 * sigma, before, weight, -a[1:-1] * weight]
        return close(columns, s, step, u.dtype, estimate_weight=0.8)


STEPPERS = (Chebyshev(),)
