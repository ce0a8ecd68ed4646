"""A stabilised method of order three: s stages are stable up to h·radius = 0.46 (s² − 4).

With μ = 4 / that bound, f the rate at u, and z₁ = μ h g₀ f, the stages are

    z_{j+1} = 2 z_j − z_{j−1} + μ h [g_j f + (rate(u + σ_j z_j) − f) / σ_j].

On a linear problem σ drops out and this is Clenshaw's recurrence, so the weights g can make any stability
polynomial, with round-off as tame as in Chebyshev's method. They are a polynomial in j/s. Its three lowest
terms meet the linear order conditions, and σ meets the one nonlinear condition.
"""

import functools
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._solve.stepper.base import Step
from rdsim._solve.stepper.stabilised import Stabilised, close, most_stages
from rdsim_kernels.ir.stages import Recurrence

# The first is the factor in the bound above. Third order takes at least as many stages as the second.
_STABILITY_FACTOR, _FEWEST = 0.46, 4
# The terms of g in (2j/s − 1)³ to (2j/s − 1)⁶, for many stages, and their change per (4/s)². The linear
# programme in scripts/derive_rkc3.py chooses them to damp best: for any s, no mode
# beyond h·|λ| = 2 keeps more than 0.77 of its size.
_HIGH_TERMS = np.array([[-1.2799, 2.6729, 0.1803, -1.8985], [-0.829, -2.6204, 1.7325, 1.9794]])
# The estimate is that of a second-order method. This weight brings a run's error close to its tolerance.
_ESTIMATE_WEIGHT = 0.2


def _stage_times(weights: Any, xp: ModuleType) -> Any:
    """z_j / (h f) for a constant rate, from μ g."""
    sums = xp.cumsum(xp.cumsum(weights, axis=-1), axis=-1)
    return xp.concatenate([0 * sums[..., :1], sums[..., :-1]], axis=-1)


def _shrinkage(times: Any, least: Any) -> Any:
    """1/σ. It rises to 1 at the end, which stiff modes need, and keeps each stage inside the step."""
    return (least**2 + (1 - least**2) * times**2) ** 0.5


@functools.cache
def _table(most: int) -> np.ndarray:
    """For each stage count from the fewest: the terms of g, highest first, and the least 1/σ."""
    s, j = np.arange(_FEWEST, most + 1.0)[:, None], np.arange(most)
    mu, left = 4 / (_STABILITY_FACTOR * (s**2 - 4)), np.maximum(s - j, 0)
    x, share = np.minimum(2 * j / s - 1, 1), np.where(j == 0, 0.5, 1)
    # What g_j adds to the terms in hλ, (hλ)² and (hλ)³ of the stability polynomial.
    first = mu * left
    second = first * mu * (left**2 - 1) / 6
    effects = np.stack([first, second, second * mu * (left**2 - 4) / 20], axis=1) * share
    powers = np.polynomial.polynomial.polyvander(x, 6)
    moments, high = effects @ powers, _HIGH_TERMS[0] + (4 / s) ** 2 * _HIGH_TERMS[1]
    missing = np.array([[1], [1 / 2], [1 / 6]]) - moments[..., 3:] @ high[..., None]
    terms = np.hstack([np.linalg.solve(moments[..., :3], missing)[..., 0], high])

    times = np.minimum(_stage_times(mu * share * (powers @ terms[..., None])[..., 0], np), 1)
    least = np.full_like(s, 0.1)
    for _ in range(6):  # This is Newton's method on Σ b c² = 1/3.
        shrinkage = _shrinkage(times, least)
        parts = first * times**2 / shrinkage
        slope = least * np.sum(parts * (1 - times**2) / shrinkage**2, axis=1, keepdims=True)
        least = least + (parts.sum(axis=1, keepdims=True) - 1 / 3) / slope
    return np.hstack([terms[:, ::-1], least])


class ThirdOrder(Stabilised):
    name = "rkc3"
    order = 3

    def stability_interval(self, stages: Any) -> Any:
        return _STABILITY_FACTOR * (stages**2 - 4)

    def recurrence(self, u: Array, step: Step) -> Recurrence:
        h, most = step.length, most_stages(u)
        s = jnp.clip(jnp.ceil(jnp.sqrt(4 + h * step.radius / _STABILITY_FACTOR)), _FEWEST, most)
        count, j = s.astype(jnp.int32), jnp.arange(most + 1, dtype=h.dtype)
        *terms, least = jnp.asarray(_table(most).tolist(), h.dtype)[count - _FEWEST]
        mu, x = 4 / (_STABILITY_FACTOR * (s**2 - 4)), jnp.minimum(2 * j / s - 1, 1)
        g = functools.reduce(lambda total, term: total * x + term, terms) * jnp.where(j == 0, 0.5, 1)
        times = jnp.minimum(_stage_times(mu * g, jnp), 1)[1:]
        shrinkage, row = _shrinkage(times, least), j[:-1]

        # Row r evaluates the rate at stage r + 1 and forms stage r + 2. Stage 1 is held as f.
        first = mu * g[0] * h
        scale = jnp.where(row == 0, first, 1)
        columns = [
            step.t + h * times / shrinkage,
            scale / shrinkage,
            2 * scale,
            -jnp.where(row == 0, 0, jnp.where(row == 1, first, 1)),
            mu * h * shrinkage,
            mu * h * (g[1:] - shrinkage),
        ]
        return close(columns, count, step, u.dtype, _ESTIMATE_WEIGHT)


STEPPERS = (ThirdOrder(),)
