"""Newton's method from many starts at once, for a model's kinetics.

Steps are relative to each species' own size and rows are equilibrated, so units do not matter. A species
that is zero in a start stays zero. No one variant converges on every model, so starts take turns at them.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._numerics.elimination import solve
from rdsim._numerics.newton import Move, iterate
from rdsim._problem.model import AbstractModel, Parameters
from rdsim._problem.model.host import on_host, rate_and_jacobian
from rdsim_kernels.cpu import HostFunction

# Flags that make up a variant. With none, it is plain Newton with a limit on the step.
PER_CAPITA = 1  # Solve f/u = 0, which is not drawn to the states where a species is absent.
LOGARITHMIC = 2  # Step in log u.
UNLIMITED = 4  # Take full steps, also through zero, which is exact for linear and Lotka–Volterra kinetics.
DRIFTING = 8  # First follow the signs of the rates, which finds the scales where the Jacobian is flat.

# This stands in for an absent species, so that 0/0 and the slope of √u stay finite.
TRACE = 1e-100
# A rate below this is that of a trace.
VANISHING = 1e-45
# This is enough even at a double root, where each step only halves the error.
_NEWTON_STEPS = 48
# A full step falls by no more than this, since from a rounded zero no relative step leads back.
_LARGEST_FALL = 1e-9
# An iterate is lost once a species is this many times larger or smaller than 1.
_LOST = 1e32
# A relative step below this, for each species, is round-off.
_SETTLED = 4e-16


def _drift_steps(count: int) -> int:
    """A species finds its scale only after those that feed it have."""
    return 18 + 3 * min(count, 30)


class Iterate(NamedTuple):
    """The iterate from which the step was shortest. Arrays have the start as their first axis."""

    state: np.ndarray
    rate: np.ndarray
    jacobian: np.ndarray  # Its entries are ∂f_i/∂u_j · u_j.
    step: np.ndarray  # It is relative.


def _step(early: Array, point: Array) -> Array:
    """One step from one start, for any model.

    `point` has the rows u, the strides of the drift and the marks of the species present, then the four flags, and
    then f beside ∂f/∂u. The result has the next u and strides, the step's length, and whether to go on.
    """
    count = math.isqrt(len(point)) - 2
    (u, stride, present), linear = (
        point[: 3 * count].reshape(3, count),
        point[3 * count + 4 :].reshape(count, -1),
    )
    per_capita, logarithmic, unlimited, drifting = point[3 * count : 3 * count + 4] > 0
    rate, present = linear[:, 0], present > 0
    matrix = linear[:, 1:] * u[None] - np.eye(count) * jnp.where(per_capita, rate, 0)[None]
    step = -solve(jnp.where(~present[None] | (jnp.abs(matrix) < VANISHING), 0, matrix), rate)
    length = jnp.abs(step).max()
    length = jnp.where(jnp.isfinite(rate.sum() + length), length, jnp.inf)
    # Growth is limited less than decline: Newton overshoots towards zero on a saturating response.
    limited = jnp.where(
        logarithmic, jnp.exp(step / jnp.maximum(1, length / 2.5)), jnp.clip(1 + step, 0.15, 30)
    )
    factor = jnp.where(
        unlimited, jnp.where(jnp.abs(1 + step) < _LARGEST_FALL, _LARGEST_FALL, 1 + step), limited
    )
    direction = jnp.sign(rate * u)
    stride = direction * jnp.minimum(jnp.abs(stride) * jnp.where(direction * stride < 0, 0.4, 1.3), 3)
    moved = jnp.where(present, u * jnp.where(drifting & (early[0] > 0), jnp.exp(stride), factor), u)
    size = jnp.where(present, jnp.abs(moved), 1)
    going = (size.min() > 1 / _LOST) & (size.max() < _LOST) & (length > _SETTLED * count)
    return jnp.concatenate([moved, stride, length[None], going[None]])


@functools.cache
def _stepper(count: int) -> HostFunction:
    return HostFunction(_step, (1, (count + 2) ** 2), _step)


class Newton:
    """A model's kinetics at given parameter values, on arrays [start, species] of any length.

    Parameters may be arrays over the starts.
    """

    def __init__(self, model: AbstractModel, parameters: Parameters) -> None:
        self.model, self.count = model, len(model.species)
        self.values = np.array([np.ravel(parameters[name])[0] for name in sorted(parameters)], float)
        self.batch = 128 if self.count <= 16 else 32
        self._linear = on_host(rate_and_jacobian, model, parameters)

    def __call__(self, starts: np.ndarray, variants: np.ndarray | int = 0) -> Iterate:
        count, present = self.count, starts.T != 0
        flags = np.broadcast_to(variants, len(starts)) & np.array(
            [[PER_CAPITA], [LOGARITHMIC], [UNLIMITED], [DRIFTING]]
        )
        fixed, step = np.vstack([present, flags], dtype=float), _stepper(count)

        def advance(index: int, x: np.ndarray, active: np.ndarray) -> Move:
            point = np.concatenate(
                [x, fixed.take(active, 1), self._linear(x[:count], active).reshape(-1, len(active))]
            )
            found = step(np.array([index < _drift_steps(count)], float), point)
            return Move(x[:count], found[-2], found[:-2], found[-1] > 0)

        first = np.vstack([np.where(present, starts.T, TRACE), np.ones(present.shape)])
        best, lengths, _ = iterate(advance, first, _NEWTON_STEPS + _drift_steps(count), count)
        return self.at(np.where(present, best, 0).T)._replace(step=lengths)

    def at(self, states: np.ndarray) -> Iterate:
        """The rates and their Jacobians, with no step taken."""
        u = np.where(states == 0, TRACE, states)
        linear = np.moveaxis(self._linear(u.T), -1, 0)
        with np.errstate(all="ignore"):
            return Iterate(states, linear[..., 0], linear[..., 1:] * u[:, None], np.full(len(u), np.inf))

    def rates(self, states: np.ndarray) -> np.ndarray:
        """f at states [..., species]."""
        return self.at(states.reshape(-1, self.count)).rate.reshape(states.shape)

    def jacobians(self, states: np.ndarray) -> np.ndarray:
        """∂f/∂u. Where a species is absent, this is the limit as it vanishes."""
        return self.at(states).jacobian / np.where(states == 0, TRACE, states)[:, None]
