"""Krogstad's exponential Runge–Kutta method of order four, for grids that transforms diagonalise.

The rate is split as L u + N(u), where L, such as DΔ, is integrated exactly, mode by mode. The error estimate compares
the last stage's N with that at the new state, which is of third order and starts the next step, so it costs no
evaluation.
"""

import math
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from rdsim._solve.capabilities import EVERYTHING, Capabilities, Need
from rdsim._solve.operator import System
from rdsim._solve.operator.splitting import Splitting
from rdsim._solve.stepper.base import StateCopies, Step, Stepper
from rdsim_kernels.ir.stages import ErrorNorm, StepResult
from rdsim_kernels.xla import blocks

# The Taylor series of φ₃ is used up to this norm of its argument, where so many terms reach round-off.
_TAYLOR_RADIUS, _TERMS = 0.5, 13
# For a number, the series is used below this power of the precision, where so many terms reach round-off. Above it
# φ₃ loses at most a third of its digits, and it only ever multiplies small differences.
_CANCELLING, _SCALAR_TERMS = 0.1, 7
# A derivative needs a loop of known length. This many doublings reach h·|L| = 5e11.
_MOST_DOUBLINGS = 40

Phis = tuple[Array, ...]


def _doubled(phis: Phis) -> Phis:
    """The functions of twice the matrices."""
    times = blocks.product
    exponential, first, second, third = phis
    return (
        times(exponential, exponential),
        (times(exponential, first) + first) / 2,
        (times(exponential, second) + first + second) / 4,
        (times(exponential, third) + first / 2 + second + third) / 8,
    )


def _scalar_phis(z: Array, exponential: Array) -> Phis:
    """φ₀ = exp to φ₃, by their definitions, and by their series where those would cancel.

    Each ends with a division, since XLA would compute anything cheaper again within each of its uses.
    """
    near = jnp.abs(z) < float(jnp.finfo(z.dtype).eps) ** _CANCELLING
    small, far = jnp.where(near, z, 0), jnp.where(near, 1, z)
    phis, rest = [exponential], exponential
    for k in (1, 2, 3):
        rest -= far ** (k - 1) / math.factorial(k - 1)
        terms = (1 / math.factorial(k + power) for power in reversed(range(_SCALAR_TERMS)))
        phis.append(
            jnp.where(near, reduce(lambda total, term: total * small + term, terms, 0 * z), rest) / far**k
        )
    return tuple(phis)


def _matrix_phis(z: Array, one: Array, exact: bool) -> Phis:
    """The same of matrices, by scaling and doubling."""
    norm = lax.stop_gradient(jnp.abs(z).sum(axis=1).max())
    doublings = jnp.clip(jnp.ceil(jnp.log2(norm / _TAYLOR_RADIUS)), 0, _MOST_DOUBLINGS)
    small, series = z * 0.5**doublings, [jnp.zeros_like(z)]
    for power in reversed(range(_TERMS + 3)):
        series.append(blocks.product(small, series[-1]) + one / math.factorial(power))

    def turn(index: Array, phis: Phis) -> Phis:
        return lax.cond(index < doublings, _doubled, lambda same: same, phis) if exact else _doubled(phis)

    return lax.fori_loop(0, _MOST_DOUBLINGS if exact else doublings.astype(int), turn, tuple(series[:-5:-1]))


def _carried(split: Splitting, amplitudes: Array, remainder: Array) -> Array:
    return jnp.stack(
        [amplitudes, remainder if split.is_fixed else remainder + split.apply(split.linear, amplitudes)]
    )


class Exponential(Stepper):
    name = "etdrk4"
    order = estimate_order = 4
    state_copies = StateCopies(24, 24)
    capabilities = Capabilities(
        'solver.method: "etdrk4"', EVERYTHING & ~Need.NO_TRANSFORMS, 'Use "rkc3" or "stiff".'
    )

    def carried(self, system: System, u: Array, t: ArrayLike) -> Array:
        """The amplitudes of u, and those of N(u) or, if the splitting changes from step to step, of the whole rate."""
        split = system.splitting(u, t)
        amplitudes = split.modes.forward(u)
        return _carried(split, amplitudes, split.remainder(u, amplitudes, t))

    def attempt(
        self, system: System, u: Array, f: Array, step: Step, error_norm: ErrorNorm, exact: bool
    ) -> tuple[StepResult, Any]:
        h, t, (start, first) = step.length.astype(u.dtype), step.t, f
        split = system.splitting(u, t)
        modes, apply, z = split.modes, split.apply, h / 2 * split.linear
        first = first if split.is_fixed else first - apply(split.linear, start)
        if split.is_coupled:
            half = _matrix_phis(z, modes.spread(jnp.eye(len(u), dtype=u.dtype)), exact)
            whole = _doubled(half)
        else:
            half, whole = _scalar_phis(z, jnp.exp(z)), _scalar_phis(2 * z, jnp.exp(z) ** 2)

        def remainder(amplitudes: Array, fraction: float) -> Array:
            return split.remainder(modes.backward(amplitudes), amplitudes, t + fraction * step.length)

        midway = apply(half[0], start) + h / 2 * apply(half[1], first)
        second = remainder(midway, 0.5)
        third = remainder(midway + h * apply(half[2], second - first), 0.5)
        euler = apply(whole[0], start) + h * apply(whole[1], first)
        guess = euler + 2 * h * apply(whole[2], third - first)
        guessed = modes.backward(guess)
        fourth = split.remainder(guessed, guess, t + step.length)
        bend = first - second - third + fourth
        end = euler + h * (apply(whole[2], fourth - first - 2 * bend) + 4 * apply(whole[3], bend))
        new = modes.backward(end)
        last = split.remainder(new, end, t + step.length)
        # Leaving out the damping by diffusion errs on the safe side, and saves a transform.
        if split.local is not None:
            estimate = h / 6 * (split.local(new, t + step.length) - split.local(guessed, t + step.length))
        else:
            estimate = modes.backward(h * apply(4 * whole[3] - whole[2], last - fourth))
        return error_norm.accept_or_reject((u, f), (new, _carried(split, end, last)), estimate), 4


STEPPERS = (Exponential(),)
