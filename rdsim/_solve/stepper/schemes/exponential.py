"""Krogstad's exponential Runge–Kutta method of order four, for spectral grids.

The rate is split as L u + N(u), where L = DΔ is integrated exactly, mode by mode. The error estimate compares the last
stage's N with that at the new state, which is of third order and starts the next step, so it costs no evaluation.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from rdsim._solve.capabilities import BASIC, Capabilities, Need
from rdsim._solve.operator import System
from rdsim._solve.operator.spectral import SpectralSystem
from rdsim._solve.stepper.base import StateCopies, Step, Stepper
from rdsim_kernels.ir.stages import ErrorNorm, StepResult
from rdsim_kernels.xla import blocks

# The Taylor series of φ₃ is used up to this norm of its argument, where so many terms reach round-off.
_TAYLOR_RADIUS, _TERMS = 0.5, 13
# A derivative needs a loop of known length. This many doublings reach h·|L| = 5e11.
_MOST_DOUBLINGS = 40

Phis = tuple[Array, ...]


def _phi_functions(
    z: Array, one: Array, times: Callable[[Array, Array], Array], exact: bool
) -> tuple[Phis, Phis]:
    """φ₀ = exp to φ₃ at z/2 and at z, by scaling and doubling. That cancels no digits, and suits matrices too."""
    norm = lax.stop_gradient(jnp.abs(z).sum(axis=1).max() if times is blocks.product else jnp.abs(z).max())
    doublings = jnp.clip(jnp.ceil(jnp.log2(norm / (2 * _TAYLOR_RADIUS))), 0, _MOST_DOUBLINGS)
    small = z * 0.5 ** (doublings + 1)
    series = [jnp.zeros_like(z)]
    for power in reversed(range(_TERMS + 3)):
        series.append(times(small, series[-1]) + one / math.factorial(power))

    def doubled(phis: Phis) -> Phis:
        exponential, first, second, third = phis
        return (
            times(exponential, exponential),
            (times(exponential, first) + first) / 2,
            (times(exponential, second) + first + second) / 4,
            (times(exponential, third) + first / 2 + second + third) / 8,
        )

    def turn(index: Array, phis: Phis) -> Phis:
        return lax.cond(index < doublings, doubled, lambda same: same, phis) if exact else doubled(phis)

    half = lax.fori_loop(0, _MOST_DOUBLINGS if exact else doublings.astype(int), turn, tuple(series[:-5:-1]))
    return half, doubled(half)


class Exponential(Stepper):
    name = "etdrk4"
    order = estimate_order = 4
    state_copies = StateCopies(24, 24)
    capabilities = Capabilities(
        'solver.method: "etdrk4"', BASIC & ~Need.NO_TRANSFORMS, 'Use "rkc3" or "stiff".'
    )

    def carried(self, system: System, u: Array, t: ArrayLike) -> Array:
        """The amplitudes of u and of N(u)."""
        assert isinstance(system, SpectralSystem)
        amplitudes = system.modes(u).forward(u)
        return jnp.stack([amplitudes, system.remainder(u, amplitudes, t, system.constant_diffusion(u, t))])

    def attempt(
        self, system: System, u: Array, f: Array, step: Step, error_norm: ErrorNorm, exact: bool
    ) -> tuple[StepResult, Any]:
        assert isinstance(system, SpectralSystem)
        modes, h, t = system.modes(u), step.length.astype(u.dtype), step.t
        diffusion, (start, first) = system.constant_diffusion(u, t), f
        coupled = diffusion.ndim == 2
        one = modes.spread(jnp.eye(len(u), dtype=u.dtype) if coupled else jnp.ones(len(u), u.dtype))
        apply = blocks.multiply if coupled else jnp.multiply
        half, whole = _phi_functions(
            h * modes.laplacian(diffusion), one, blocks.product if coupled else jnp.multiply, exact
        )

        def remainder(amplitudes: Array, fraction: float) -> Array:
            return system.remainder(
                modes.backward(amplitudes), amplitudes, t + fraction * step.length, diffusion
            )

        midway = apply(half[0], start) + h / 2 * apply(half[1], first)
        second = remainder(midway, 0.5)
        third = remainder(midway + h * apply(half[2], second - first), 0.5)
        euler = apply(whole[0], start) + h * apply(whole[1], first)
        fourth = remainder(euler + 2 * h * apply(whole[2], third - first), 1)
        bend = first - second - third + fourth
        end = euler + h * (apply(whole[2], fourth - first - 2 * bend) + 4 * apply(whole[3], bend))
        new = modes.backward(end)
        last = system.remainder(new, end, t + step.length, diffusion)
        estimate = modes.backward(h * apply(4 * whole[3] - whole[2], last - fourth))
        if not system.is_linear:  # The next step splits the rate anew.
            last += apply(modes.laplacian(diffusion - system.constant_diffusion(new, t + step.length)), end)
        return error_norm.accept_or_reject((u, f), (new, jnp.stack([end, last])), estimate), 4


STEPPERS = (Exponential(),)
