"""Sequences of explicit stages, written once in terms of a rate. Back ends may fuse them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rdsim_kernels.ir.turns import CPU_TURNS, in_turns


def per_component(values: Any, like: Array) -> Array:
    """One value per component, shaped to broadcast over a state."""
    return jnp.asarray(values, like.dtype).reshape(-1, *[1] * (like.ndim - 1))


def combine(weights: Array, arrays: Array) -> Array:
    """Σ weights[i]·arrays[i], in a form that fuses."""
    return sum((weights[i] * arrays[i] for i in range(1, len(arrays))), weights[0] * arrays[0])


class ErrorNorm(NamedTuple):
    """How the error of a step is measured. A step is accepted if its error is at most `threshold`."""

    atol: Array  # [component]
    rtol: Array
    positive: Array  # [component]. It is 1 where undershooting zero counts as an error.
    size: Array  # This counts the unknowns.
    threshold: Array

    def norm(self, change: Array, u: Array) -> Array:
        """Root mean square, in units of the tolerance at `u`."""
        scaled = change / (per_component(self.atol, u) + self.rtol.astype(u.dtype) * jnp.abs(u))
        return jnp.sqrt(jnp.sum(scaled * scaled) / self.size)

    def error(self, estimate: Array, new: Array) -> Array:
        """The norm of the estimate or, if larger, the worst undershoot that the estimate can explain.

        An average would hide a few negative cells at a front. Bounding the undershoot by the estimate lets
        a step through when the equation itself leads below zero.
        """
        tolerance = per_component(self.atol, new) + self.rtol.astype(new.dtype) * jnp.abs(new)
        undershoot = per_component(self.positive, new) * jnp.minimum(jnp.abs(estimate), -new) / tolerance
        error = jnp.maximum(self.norm(estimate, new), undershoot.max())
        return jnp.where(jnp.isfinite(new).all(), error, jnp.nan)

    def accept_or_reject(
        self, old: tuple[Array, Array], new: tuple[Array, Array], estimate: Array
    ) -> "StepResult":
        """The new state and rate if the step is accepted, and the old ones if not."""
        error = self.error(estimate, new[0])
        u, rate = (jnp.where(error <= self.threshold, *pair) for pair in zip(new, old, strict=True))
        return StepResult(u, rate, error)


class StepResult(NamedTuple):
    u: Array
    rate: Array
    error: Array


class Recurrence(NamedTuple):
    """One step of a three-term method for the increment z = u_new − u, from z₀ = z₁ = f, the rate at u:

        z_next = a·z + b·z_before + c·rate(u + σ·z, t) + d·f

    `rows` holds (t, σ, a, b, c, d) for each of `length` evaluations. The last row only evaluates the rate
    at the new state: it is (t + h, 1, 0, 0, 1, 0). The step's error estimate is the weighted defect of the
    trapezoidal rule, h (f + f_new)/2 − z.
    """

    rows: Array
    length: Array
    step: Array
    estimate_weight: float = 1.0

    def row(self, index: Array) -> Array:
        """That at a negative index changes nothing."""
        return jnp.where(
            index < 0, jnp.array([self.rows[0, 0], 0, 1, 0, 0, 0], self.rows.dtype), self.rows[index]
        )


class Tableau(NamedTuple):
    """An explicit Runge–Kutta method whose last stage is the solution, so that its last rate starts the next step."""

    rows: np.ndarray  # [stage after the first, earlier stage]
    error: np.ndarray  # [stage]


Pullback = Callable[[Array, Array, Recurrence, Array], tuple[dict[str, Array], Array]]
"""From u, its time, a step and the cotangent of the new state, to the cotangents of some inputs and of u."""


class Stages(ABC):
    """States are arrays [component, *cells]."""

    turns: tuple[int, ...] = CPU_TURNS  # A turn of a loop takes so many stages.

    @abstractmethod
    def rate(self, u: Array, t: ArrayLike) -> Array: ...

    def _loop(self, count: ArrayLike, advance: Callable[[Array, Any], Any], start: Any) -> Any:
        """A pass with a negative index must change nothing."""
        if isinstance(count, int):
            return lax.fori_loop(0, count, advance, start)

        def turn(first: Array, length: int, carry: Any) -> Any:
            for offset in range(length):
                carry = advance(first + offset, carry)
                # XLA could otherwise compute a pass again within each of the next.
                if self.turns != CPU_TURNS:
                    carry = lax.optimization_barrier(carry)
            return carry

        return in_turns(count, self.turns, turn, start)

    def euler_step(self, u: Array, t: Array, step: Array) -> Array:
        return u + step * self.rate(u, t)

    def euler(self, u: Array, t: Array, step: Array, count: Array) -> Array:
        def advance(index: Array, u: Array) -> Array:
            return self.euler_step(
                u, t + jnp.maximum(index, 0) * step, jnp.where(index < 0, 0, step).astype(u.dtype)
            )

        return self._loop(count, advance, u)

    def stage(self, row: Array, u: Array, f: Array, z: Array, before: Array) -> Array:
        t, sigma, a, b, c, d = row
        return a * z + b * before + c * self.rate(u + sigma * z, t) + d * f

    def last_stages(self, u: Array, f: Array, recurrence: Recurrence) -> tuple[Array, Array]:
        """The step's increment, and the stage before it."""

        def advance(index: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            return self.stage(recurrence.row(index), u, f, *pair), pair[0]

        return self._loop(recurrence.length - 1, advance, (f, f))

    def recur(self, u: Array, f: Array, recurrence: Recurrence, error_norm: ErrorNorm) -> StepResult:
        z = self.last_stages(u, f, recurrence)[0]
        new_rate = self.rate(u + z, recurrence.rows[recurrence.length - 1, 0])
        estimate = recurrence.estimate_weight * (0.5 * recurrence.step.astype(u.dtype) * (f + new_rate) - z)
        return error_norm.accept_or_reject((u, f), (u + z, new_rate), estimate)

    def runge_kutta(
        self, u: Array, f: Array, t: Array, step: Array, tableau: Tableau, error_norm: ErrorNorm
    ) -> StepResult:
        h, count = step.astype(u.dtype), len(tableau.rows)
        rows, nodes = jnp.asarray(tableau.rows, u.dtype), jnp.asarray(tableau.rows.sum(axis=1), t.dtype)

        def stage(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            state = u + h * combine(rows[index], carry[1][:count])
            return state, carry[1].at[index + 1].set(self.rate(state, t + nodes[index] * step))

        new, rates = lax.fori_loop(0, count, stage, (u, jnp.broadcast_to(f, (count + 1, *f.shape))))
        return error_norm.accept_or_reject(
            (u, f), (new, rates[-1]), h * combine(jnp.asarray(tableau.error, u.dtype), rates)
        )

    def largest_jacobian_entries(self, u: Array, t: ArrayLike) -> Array | None:
        """The largest finite magnitude of each of `Stencil.jacobian_entries`, if the back end fuses that."""
        return None

    def pullback(self, names: Sequence[str]) -> Pullback | None:
        """A fused pull-back of a step to these inputs, if the back end has one. Raises `Unavailable`."""
        return None


class RateStages(Stages):
    """Stages of any rate function."""

    def __init__(self, rate: Callable[[Array, Any], Array], turns: tuple[int, ...] = CPU_TURNS) -> None:
        self._rate, self.turns = rate, turns

    def rate(self, u: Array, t: ArrayLike) -> Array:
        return self._rate(u, t)
