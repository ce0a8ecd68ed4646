"""Newton's method from many starts at once. This is the finder's only compiled program.

Steps are relative to each species' own size and rows are equilibrated, so units do not matter. A species
that is zero in a start stays zero. No one variant converges on every model, so starts take turns at them.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._numerics.elimination import solve
from rdsim._problem.model import AbstractModel, Parameters

# Flags that make up a variant. With none, it is plain Newton with a limit on the step.
PER_CAPITA = 1  # solve f/u = 0, which is not drawn to the states where a species is absent
LOGARITHMIC = 2  # step in log u
UNLIMITED = 4  # full steps, also through zero: exact for linear and Lotka–Volterra kinetics
DRIFTING = 8  # first follow the signs of the rates, which finds the scales where the Jacobian is flat

# This stands in for an absent species, so that 0/0 and the slope of √u stay finite.
TRACE = 1e-100
# A rate below this is that of a trace.
VANISHING = 1e-45
# This is enough even at a double root, where each step only halves the error.
_NEWTON_STEPS = 48


def _drift_steps(count: int) -> int:
    """A species finds its scale only after those that feed it have."""
    return 18 + 3 * min(count, 30)


class Iterate(NamedTuple):
    """The iterate from which the step was shortest. Arrays have the start as their first axis."""

    state: np.ndarray
    rate: np.ndarray
    jacobian: np.ndarray  # ∂f_i/∂u_j · u_j
    step: np.ndarray  # relative


@partial(jax.jit, static_argnums=(0, 1))
def _iterate(
    model: AbstractModel, names: tuple[str, ...], values: Array, starts: Array, variant: Array, steps: Array
) -> tuple[Array, ...]:
    parameters = dict(zip(names, values, strict=True))
    count, present = len(starts), starts != 0
    identity = jnp.eye(count)[:, :, None]
    kinetics = jax.vmap(lambda u: model.kinetics(u, parameters), 1, 1)
    per_capita, logarithmic, unlimited, drifting = (
        (variant & flag > 0)[None] for flag in (PER_CAPITA, LOGARITHMIC, UNLIMITED, DRIFTING)
    )

    def advance(carry: tuple) -> tuple:
        index, u, stride, best = carry
        rate, push = jax.linearize(kinetics, u)
        jacobian = jax.vmap(push, 1, 1)(identity * u[None])
        matrix = jnp.where(present[None], jacobian - identity * jnp.where(per_capita, rate, 0)[None], 0)
        step = -solve(jnp.where(jnp.abs(matrix) < VANISHING, 0, matrix), rate)
        length = jnp.abs(step).max(axis=0)
        length = jnp.where(jnp.isfinite(rate.sum(axis=0) + length), length, jnp.inf)

        shortened = step / jnp.maximum(1, length / 2.5)[None]
        # Growth is limited less than decline: Newton overshoots towards zero on a saturating response.
        limited = jnp.where(logarithmic, jnp.exp(shortened), jnp.clip(1 + step, 0.15, 30))
        # A fall by more than 16 digits would round to zero, from where no relative step leads back.
        factor = jnp.where(unlimited, jnp.where(jnp.abs(1 + step) < 1e-9, 1e-9, 1 + step), limited)
        direction = jnp.sign(rate * u)
        stride = direction * jnp.minimum(jnp.abs(stride) * jnp.where(direction * stride < 0, 0.4, 1.3), 3)
        early = drifting & (index < _drift_steps(count))
        moved = jnp.where(present, u * jnp.where(early, jnp.exp(stride), factor), u)

        # At a multiple root the iterates never settle, so the last one need not be the best.
        better = (index == 0) | (length <= best[-1])
        best = tuple(
            jnp.where(jnp.broadcast_to(better, new.shape), new, old)
            for new, old in zip((u, rate, jacobian, length), best, strict=True)
        )
        return index + 1, moved, stride, best

    def unfinished(carry: tuple) -> Array:
        index, u, _, best = carry
        size = jnp.where(present, jnp.abs(u), 1)
        alive = ((size > 1e-40) & (size < 1e40)).all(axis=0) & (best[-1] > 4e-16 * count)
        return (index == 0) | ((index < steps) & alive.any())

    u = jnp.where(present, starts, TRACE)
    best = (u, u, identity * u[None], jnp.full(u.shape[1], jnp.inf))
    state, *rest = jax.lax.while_loop(unfinished, advance, (0, u, jnp.ones_like(u), best))[-1]
    return jnp.where(present, state, 0), *rest


class Newton:
    """A model's kinetics at given parameter values, on NumPy arrays [start, species] of any length."""

    def __init__(self, model: AbstractModel, parameters: Parameters) -> None:
        self.model, self.count = model, len(model.species)
        self._names = tuple(sorted(parameters))
        self.values = np.array([parameters[name] for name in self._names], float)
        self.batch = 128 if self.count <= 16 else 32

    def __call__(self, starts: np.ndarray, variants: np.ndarray | int = 0, steps: int = 0) -> Iterate:
        steps = steps or _NEWTON_STEPS + _drift_steps(self.count)
        variants = np.broadcast_to(variants, len(starts)).astype(np.int32)
        parts = []
        with jax.enable_x64():
            for first in range(0, max(len(starts), 1), self.batch):
                chunk, flags = np.zeros((self.count, self.batch)), np.zeros(self.batch, np.int32)
                used = min(self.batch, len(starts) - first)
                chunk[:, :used], flags[:used] = starts[first : first + used].T, variants[first : first + used]
                found = _iterate(self.model, self._names, self.values, chunk, flags, steps)
                parts.append([np.moveaxis(np.asarray(array), -1, 0)[:used] for array in found])
        return Iterate(*map(np.concatenate, zip(*parts, strict=True)))

    def rates(self, states: np.ndarray) -> np.ndarray:
        """f at states [..., species]."""
        return self(states.reshape(-1, self.count), steps=1).rate.reshape(states.shape)

    def jacobians(self, states: np.ndarray) -> np.ndarray:
        """∂f/∂u. Where a species is absent, this is the limit as it vanishes."""
        return self(states, steps=1).jacobian / np.where(states == 0, TRACE, states)[:, None]
