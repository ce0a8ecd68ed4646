"""Linearly implicit steppers: one tableau, two ways to solve its linear systems.

The tableau is ROS34PW2: third order with any matrix in place of the Jacobian, L-stable, and stiffly
accurate, so that it keeps its order as a fast reaction's time scale goes to zero.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdsim._operator import System
from rdsim._stepper import krylov
from rdsim._stepper.base import Step, Stepper
from rdsim._stepper.explicit import combine
from rdsim_kernels import blocks
from rdsim_kernels.stages import Gauge, Settled, per_component

_DIAGONAL = 0.435866521508459
_ALPHA = np.array(
    [
        [0, 0, 0, 0],
        [0.87173304301691801, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
    ]
)
_GAMMA = _DIAGONAL * np.eye(4) + [
    [0, 0, 0, 0],
    [-0.87173304301691801, 0, 0, 0],
    [-0.90338057013044082, 0.054180672388095326, 0, 0],
    [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, 0],
]
_WEIGHTS = _ALPHA[-1] + _GAMMA[-1]
_EMBEDDED = np.array([0.37810903145369372, -0.096042292212423178, 0.5, 0.2179332607542295])
_INVERSE = np.linalg.inv(_GAMMA)  # In the variables Γk, no stage needs a product with the Jacobian.

Solve = Callable[[Array], tuple[Array, Any]]


class _Rosenbrock(Stepper):
    order = 3
    estimate_order = 3
    uses_rate = False

    @abstractmethod
    def _solver(self, system: System, u: Array, t: Array, scale: Array, gauge: Gauge, exact: bool) -> Solve:
        """b → (I − scale·J)⁻¹ b, and the evaluations that this took."""

    def attempt(
        self, system: System, u: Array, f: Array, step: Step, gauge: Gauge, exact: bool
    ) -> tuple[Settled, Any]:
        def table(values: np.ndarray) -> Array:
            return jnp.asarray(values, u.dtype)

        h, t = step.length.astype(u.dtype), step.t
        solve = self._solver(system, u, t, _DIAGONAL * h, gauge, exact)
        forcing = jax.jvp(
            lambda t: system.reaction(u, t) + system.transport(u, t), (t,), (jnp.ones_like(t),)
        )[1]
        forcing = jnp.where(jnp.isfinite(forcing), forcing, 0)  # Any approximation keeps the order.

        def stage(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            increments, count = carry
            state = u + combine(table(_ALPHA @ _INVERSE)[i], increments[:3])
            rate = system.rate(state, t + table(_ALPHA.sum(axis=1))[i] * step.length)
            rate += h * table(_GAMMA.sum(axis=1))[i] * forcing
            increment, more = solve(
                _DIAGONAL * (h * rate - combine(table(np.tril(_INVERSE, -1))[i], increments[:3]))
            )
            return increments.at[i].set(increment), count + 1 + more

        increments, count = lax.fori_loop(0, 4, stage, (jnp.zeros((4, *u.shape), u.dtype), jnp.int32(0)))
        new = u + combine(table(_WEIGHTS @ _INVERSE), increments)
        estimate = combine(table((_WEIGHTS - _EMBEDDED) @ _INVERSE), increments)
        return gauge.settle((u, f), (new, f), estimate), count


class Stiff(_Rosenbrock):
    """Reactions are solved exactly, cell by cell; what transport adds is found by Krylov iteration.

    With R and T the Jacobians of reaction and transport and P = I − scale·R, the system becomes
    (I − scale·P⁻¹T) x = P⁻¹b. P⁻¹ stays bounded however fast the reactions are, and so does the cost.
    Splitting the two would be cheaper per step, but loses order in that limit.
    """

    name = "stiff"

    def _solver(self, system: System, u: Array, t: Array, scale: Array, gauge: Gauge, exact: bool) -> Solve:
        jacobian = system.reaction_jacobian(u, t)
        local = blocks.invert_shifted(jnp.where(jnp.isinf(jacobian), 0, jacobian), scale)
        if u.ndim == 1:
            return lambda b: (blocks.multiply(local, b), 0)
        transport = jax.linearize(lambda state: system.transport(state, t), u)[1]

        def apply(x: Array) -> Array:
            return x - scale * blocks.multiply(local, transport(x))

        def converge(matrix: Callable[[Array], Array], b: Array) -> tuple[Array, Array]:
            return krylov.solve(matrix, b, 1.0, float(jnp.finfo(u.dtype).eps) ** 0.8)

        def solve(b: Array) -> tuple[Array, Array]:
            b = blocks.multiply(local, b)
            if exact:
                return lax.custom_linear_solve(apply, b, converge, converge, has_aux=True)
            weights = 1 / (per_component(gauge.atol, u) + gauge.rtol.astype(u.dtype) * jnp.abs(u))
            return krylov.solve(apply, b, weights, 1e-2, 0.02 * jnp.sqrt(gauge.size).astype(u.dtype))

        return solve


class Imex(_Rosenbrock):
    """Implicit in a constant-coefficient part of the Jacobian, a full matrix between species per mode."""

    name = "imex"

    def _solver(self, system: System, u: Array, t: Array, scale: Array, gauge: Gauge, exact: bool) -> Solve:
        solve = system.uniform_solver(u, t, scale)
        return lambda b: (solve(b), 1)
