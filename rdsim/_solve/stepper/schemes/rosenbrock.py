"""Linearly implicit steppers, and the ways in which they solve their linear systems."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdsim._numerics import krylov
from rdsim._solve.capabilities import EVERYTHING, Capabilities, Need
from rdsim._solve.operator import System, over_cells
from rdsim._solve.stepper.base import StateCopies, Step, Stepper, away_from_roots
from rdsim._solve.stepper.tableaus import RODAS5P, ROS34PW2
from rdsim_kernels.ir.stages import ErrorNorm, StepResult, combine, per_component
from rdsim_kernels.xla import blocks

# A preconditioner pays once the step times the spectral radius of the diffusion exceeds this.
_WORTH_TRANSFORMS = 10

Solve = Callable[[Array], tuple[Array, Any]]
# An iteration ends once the residual has fallen by this factor, and is below ten times as much of the tolerance.
_RESIDUAL_FALL = 1e-2


def _weighted(weights: np.ndarray, increments: Any) -> Any:
    return sum(
        weight * increment for weight, increment in zip(weights.tolist(), increments, strict=False) if weight
    )


class _Rosenbrock(Stepper):
    order = 3
    estimate_order = 3
    uses_rate = False
    _tableau = ROS34PW2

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

        h, t, tableau = step.length.astype(u.dtype), step.t, self._tableau
        solve, least_error = self._solver(
            system, away_from_roots(u, step.root_level), t, tableau.diagonal * h, error_norm, exact
        )
        forcing = jax.jvp(
            lambda t: system.reaction(u, t) + system.transport(u, t), (t,), (jnp.ones_like(t),)
        )[1]
        forcing = jnp.where(jnp.isfinite(forcing), forcing, 0)  # Any approximation keeps the order.

        def stage(argument: Array, coupled: Array, node: Any, slope: Any) -> tuple[Array, Any]:
            rate = system.rate(u + argument, t + node * step.length) + h * slope * forcing
            return solve(tableau.diagonal * (h * rate + coupled))

        def in_loop(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            increments, count = carry
            sums = (
                combine(table(rows)[i], increments[:-1]) for rows in (tableau.arguments, tableau.couplings)
            )
            increment, more = stage(*sums, table(tableau.nodes)[i], table(tableau.slopes)[i])  # type: ignore[call-arg]
            return increments.at[i].set(increment), count + 1 + more

        stages = len(tableau.weights)
        if self.direct and (band := system.band()) and band.native:
            # Such stages are quick to compile. Written out, they read only the increments that they need.
            increments: Any = []
            count = 2 * stages
            for row, coupling, node, slope in zip(*tableau[1:3], tableau.nodes, tableau.slopes, strict=True):
                increments.append(
                    stage(
                        _weighted(row, increments), _weighted(coupling, increments), float(node), float(slope)
                    )[0]
                )
        else:
            increments, count = lax.fori_loop(
                0, stages, in_loop, (jnp.zeros((stages, *u.shape), u.dtype), jnp.int32(0))
            )
        new, estimate = u + _weighted(tableau.weights, increments), _weighted(tableau.error, increments)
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
    symbol = system.transport_symbol(u, t, modes)
    if system.order > 2 and symbol is not None:  # No iteration could do without it.
        scaled = blocks.product(modes.spread(_over_cells(local).mean(axis=-1)), symbol)
        inverse = lax.stop_gradient(blocks.invert_shifted(scaled, scale))
        return lambda x: system.where_active(modes.multiply(inverse, system.where_active(x)), x)
    effective = blocks.product(local, system.diffusion_matrices(u, t))
    mean = lax.stop_gradient(_over_cells(effective).mean(axis=-1))
    if symbol is not None:
        shortest, flat = modes.squares.argmax(), symbol.reshape(len(u), len(u), -1)
        mean = lax.stop_gradient(
            _over_cells(local).mean(axis=-1) @ (-flat[..., shortest] / modes.squares.max())
        )
    smooth = partial(modes.multiply, lax.stop_gradient(modes.inverse(0 * mean, mean, scale)))
    pays = scale * modes.squares.max() * jnp.abs(jnp.diagonal(mean)).max() > _WORTH_TRANSFORMS
    smallest, largest = (over_cells(reduce, jnp.abs(u)) for reduce in (jnp.min, jnp.max))
    harmless = (smallest >= jnp.sqrt(jnp.finfo(u.dtype).eps) * largest).all()
    return lambda x: lax.cond(pays & harmless, smooth, lambda x: x, x)


def _growth_error(scaled: Array, local: Array) -> Array:
    """Keeps scale·λ below one half for reactions that grow at a rate λ. `scaled` is scale·R, and `local` is P⁻¹.

    A longer step would damp a small invader that should grow, and make P singular. The eigenvalues of P⁻¹
    are 1/(1 − scale·λ). Beyond two species, the trace of its eighth power picks out the largest.
    """
    if len(local) == 2:
        (a, b), (c, d) = scaled
        middle, discriminant = jnp.abs(1 - (a + d) / 2), ((a - d) / 2) ** 2 + b * c
        determinant = jnp.abs((1 - a) * (1 - d) - b * c)
        squares = jnp.where(
            discriminant > 0, (determinant / (middle + jnp.sqrt(jnp.abs(discriminant)))) ** 2, determinant
        )
        largest = squares.min() ** -0.5
    else:
        for _ in range(2):
            local = lax.optimization_barrier(blocks.product(local, local))
        trace = sum(local[i, j] * local[j, i] for i, j in np.ndindex(local.shape[:2]))
        largest = (jnp.abs(trace).max() / len(local)) ** (1 / 8)
    return (2 - 2 / jnp.maximum(largest, 1)) ** 3


class Stiff(_Rosenbrock):
    """A line is solved directly. Elsewhere reactions are solved cell by cell, and transport by Krylov iteration.

    With R and T the Jacobians of reaction and transport and P = I − scale·R, the system becomes
    (I − scale·P⁻¹T) x = P⁻¹b. P⁻¹ stays bounded however fast the reactions are, and so does the cost.
    Splitting the two would be cheaper per step, but loses order in that limit.
    """

    name = "stiff"
    direct = True
    _residual_fall = _RESIDUAL_FALL
    state_copies = StateCopies(28, 28)
    capabilities = Capabilities(
        'solver.dealias: "stiff"',
        EVERYTHING & ~Need.DEALIASING,
        'It solves reactions cell by cell, which de-aliasing undoes. Use method = "imex", or dealias = false.',
    )

    def _solver(
        self, system: System, u: Array, t: Array, scale: Array, error_norm: ErrorNorm, exact: bool
    ) -> tuple[Solve, Any]:
        reactions = _finite(system.reaction_jacobian(u, t))
        local = blocks.invert_shifted(reactions, scale)
        least_error = 0 if exact else _growth_error(scale * reactions, local)
        if u.ndim == 1 and system.is_local:
            return lambda b: (blocks.multiply(local, b), 0), least_error
        if band := system.band():
            jacobian = jax.linearize(lambda state: system.reaction(state, t) + system.transport(state, t), u)[
                1
            ]
            direct = band.solver(jacobian, u, scale, differentiable=exact)
            return lambda b: (direct(b), 1), least_error
        transport = jax.linearize(lambda state: system.transport(state, t), u)[1]
        smooth = _preconditioner(system, u, t, scale, local)

        def apply(x: Array) -> Array:
            return x - scale * blocks.multiply(local, lax.optimization_barrier(transport(x)))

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
                self._residual_fall,
                10 * self._residual_fall * jnp.sqrt(error_norm.size).astype(u.dtype),
            )

        return solve, least_error


class Rodas5(Stiff):
    """Where a solve is direct, its steps cost twice those of `stiff` and are several times as long."""

    name = "rodas5"
    order = estimate_order = 5
    state_copies = StateCopies(40, 40)
    capabilities = Stiff.capabilities._replace(subject='solver.dealias: "rodas5"')
    _tableau = RODAS5P
    # Its large coefficients magnify what an iteration leaves.
    _residual_fall = _RESIDUAL_FALL / 100


class Imex(_Rosenbrock):
    """Implicit in mean(R) + D·Δ, a full matrix between species for each mode.

    D is the mean diffusion matrix with its diagonal raised. The tableau is stable at any step where the true
    diffusivity is below 1.5 times that in D; with the plain mean, h² would still bind the step elsewhere.
    """

    name = "imex"
    state_copies = StateCopies(20, 20)
    capabilities = Capabilities(
        'solver.method: "imex"',
        EVERYTHING & ~(Need.NO_TRANSFORMS | Need.DERIVATIVES),
        'Use "rkc" or "stiff".',
    )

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


STEPPERS = (Stiff(), Rodas5(), Imex())
