"""Linearly implicit steppers: one tableau, two ways to solve its linear systems.

The tableau is Rang and Angermann's ROS34PW2: third order with any matrix in place of the Jacobian, L-stable, and
stiffly accurate, so that it keeps its order as a fast reaction's time scale goes to zero.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdsim._numerics import krylov
from rdsim._solve.capabilities import BASIC, Capabilities, Need
from rdsim._solve.operator import System, over_cells
from rdsim._solve.stepper.base import StateCopies, Step, Stepper, away_from_roots
from rdsim_kernels.ir.stages import ErrorNorm, StepResult, combine, per_component
from rdsim_kernels.xla import blocks

# This is the root of 6γ³ − 18γ² + 9γ − 1 that makes the method L-stable.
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
# A preconditioner pays once the step times the spectral radius of the diffusion exceeds this.
_WORTH_TRANSFORMS = 10

Solve = Callable[[Array], tuple[Array, Any]]
# An iteration ends once the residual has fallen by this factor, and is below twice as much of the tolerance.
_RESIDUAL_FALL = 1e-2


class _Rosenbrock(Stepper):
    order = 3
    estimate_order = 3
    uses_rate = False

    @abstractmethod
    def _solver(
        self, system: System, u: Array, t: Array, scale: Array, error_norm: ErrorNorm, exact: bool
    ) -> tuple[Solve, Any]:
        """b → (I − scale·J)⁻¹ b, with the evaluations that this took; and the least error to report."""

    def attempt(
        self, system: System, u: Array, f: Array, step: Step, error_norm: ErrorNorm, exact: bool
    ) -> tuple[StepResult, Any]:
        def table(values: np.ndarray) -> Array:
            return jnp.asarray(values, u.dtype)

        h, t = step.length.astype(u.dtype), step.t
        solve, least_error = self._solver(
            system, away_from_roots(u, step.root_level), t, _DIAGONAL * h, error_norm, exact
        )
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
        error_norm = error_norm._replace(
            threshold=jnp.where(least_error > error_norm.threshold, -1, error_norm.threshold)
        )
        settled = error_norm.accept_or_reject((u, f), (new, f), estimate)
        return settled._replace(error=jnp.maximum(settled.error, least_error)), count


def _finite(array: Array) -> Array:
    """An infinite slope, such as that of √u at zero, is left to the explicit part."""
    return jnp.where(jnp.isfinite(array), array, 0)


def _largest(values: Array) -> Array:
    """The maximum over the last axis.

    The derivative of `max` looks for the entry equal to it, and is NaN where XLA rounds a second copy differently.
    """
    return jnp.take_along_axis(values, values.argmax(axis=-1, keepdims=True), axis=-1)[..., 0]


def _over_cells(matrices: Array) -> Array:
    return _finite(matrices).reshape(*matrices.shape[:2], -1)


def _preconditioner(
    system: System, u: Array, t: Array, scale: Array, local: Array
) -> Callable[[Array], Array]:
    """The inverse of I − scale·mean(P⁻¹D)·Δ. With it, the iterations do not grow with the grid.

    Its transforms spread round-off over all cells, which would seed growth ahead of a front. So it is left out
    while any species has cells that are all but empty.
    """
    modes = system.modes(u)
    if modes is None:
        return lambda x: x
    effective = blocks.product(local, system.diffusion_matrices(u, t))
    mean = lax.stop_gradient(_over_cells(effective).mean(axis=-1))
    smooth = partial(modes.multiply, lax.stop_gradient(modes.inverse(0 * mean, mean, scale)))
    pays = scale * modes.squares.max() * jnp.abs(jnp.diagonal(mean)).max() > _WORTH_TRANSFORMS
    smallest, largest = (over_cells(reduce, jnp.abs(u)) for reduce in (jnp.min, jnp.max))
    harmless = (smallest >= jnp.sqrt(jnp.finfo(u.dtype).eps) * largest).all()
    return lambda x: lax.cond(pays & harmless, smooth, lambda x: x, x)


def _growth_error(local: Array) -> Array:
    """Keeps scale·λ below one half for reactions that grow at a rate λ.

    A longer step would damp a small invader that should grow, and make P singular. The eigenvalues of P⁻¹
    are 1/(1 − scale·λ), and the trace of its eighth power picks out the largest.
    """
    for _ in range(3):
        local = blocks.product(local, local)
    largest = (jnp.abs(jnp.trace(local)).max() / len(local)) ** (1 / 8)
    return (2 - 2 / jnp.maximum(largest, 1)) ** 3


class Stiff(_Rosenbrock):
    """Reactions are solved exactly, cell by cell; what transport adds is found by Krylov iteration.

    With R and T the Jacobians of reaction and transport and P = I − scale·R, the system becomes
    (I − scale·P⁻¹T) x = P⁻¹b. P⁻¹ stays bounded however fast the reactions are, and so does the cost.
    Splitting the two would be cheaper per step, but loses order in that limit.
    """

    name = "stiff"
    state_copies = StateCopies(28, 28)
    capabilities = Capabilities(
        'solver.dealias: "stiff"',
        BASIC & ~Need.DEALIASING,
        'It solves reactions cell by cell, which de-aliasing undoes. Use method = "imex", or dealias = false.',
    )

    def _solver(
        self, system: System, u: Array, t: Array, scale: Array, error_norm: ErrorNorm, exact: bool
    ) -> tuple[Solve, Any]:
        local = blocks.invert_shifted(_finite(system.reaction_jacobian(u, t)), scale)
        least_error = 0 if exact else _growth_error(local)
        if u.ndim == 1:
            return lambda b: (blocks.multiply(local, b), 0), least_error
        transport = jax.linearize(lambda state: system.transport(state, t), u)[1]
        smooth = _preconditioner(system, u, t, scale, local)

        def apply(x: Array) -> Array:
            return x - scale * blocks.multiply(local, transport(x))

        def solve(b: Array) -> tuple[Array, Array]:
            b = blocks.multiply(local, b)
            if exact:
                converge = partial(krylov.solve, weights=1.0, rtol=float(jnp.finfo(u.dtype).eps) ** 0.8)
                transposed = jax.linear_transpose(smooth, u)
                solvers = partial(converge, smooth), partial(converge, lambda x: transposed(x)[0])
                return lax.custom_linear_solve(apply, b, *solvers, has_aux=True)
            # A species that leaves zero has no tolerance yet, so its increment gives the scale.
            increment = error_norm.rtol * over_cells(jnp.max, jnp.abs(b))
            atol = jnp.where((error_norm.atol == jnp.inf) & (increment > 0), increment, error_norm.atol)
            weights = 1 / (per_component(atol, u) + error_norm.rtol.astype(u.dtype) * jnp.abs(u))
            return krylov.solve(
                smooth,
                apply,
                b,
                weights,
                _RESIDUAL_FALL,
                2 * _RESIDUAL_FALL * jnp.sqrt(error_norm.size).astype(u.dtype),
            )

        return solve, least_error


class Imex(_Rosenbrock):
    """Implicit in mean(R) + D·Δ, a full matrix between species for each mode.

    D is the mean diffusion matrix with its diagonal raised. The tableau is stable at any step where the true
    diffusivity is below 1.5 times that in D; with the plain mean, h² would still bind the step elsewhere.
    """

    name = "imex"
    state_copies = StateCopies(20, 20)
    capabilities = Capabilities('solver.method: "imex"', BASIC & ~Need.NO_TRANSFORMS, 'Use "rkc" or "stiff".')

    def _solver(
        self, system: System, u: Array, t: Array, scale: Array, error_norm: ErrorNorm, exact: bool
    ) -> tuple[Solve, Any]:
        modes, entries = system.modes(u), _over_cells(system.diffusion_matrices(u, t))
        assert modes is not None
        mean, apart = entries.mean(axis=-1), 1 - jnp.eye(len(u), dtype=u.dtype)
        spread = _largest(jnp.abs(entries - mean[..., None])) * apart
        product = spread * spread.T
        coupling = jnp.where(product > 0, jnp.sqrt(jnp.where(product > 0, product, 1)), 0).sum(axis=1)
        diagonal = jnp.maximum(jnp.diagonal(mean), 0.75 * (jnp.diagonal(_largest(entries)) + coupling))
        reaction = _over_cells(system.reaction_jacobian(u, t)).mean(axis=-1)
        inverse = modes.inverse(reaction, mean * apart + jnp.diag(diagonal), scale)
        return lambda b: (modes.multiply(inverse, b), 1), 0


STEPPERS = (Stiff(), Imex())
