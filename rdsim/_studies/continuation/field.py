"""The right-hand side of a small system and its derivatives, traced once per model.

Everything is a function of z = (unknowns, varied parameters).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._base.compiling import Program
from rdsim._base.pytrees import STATIC
from rdsim._problem.case import Case
from rdsim._problem.geometry import Grid
from rdsim._problem.model import AbstractModel
from rdsim._solve.initial import initial_state
from rdsim._solve.operator import build_operator
from rdsim_kernels.cpu import HostFunction

# A network's points are evaluated in batches of this size, so that one compiled program serves every mesh.
_BATCH = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equations:
    """The kinetics if `operator` is None, and otherwise the rates of the `free` entries of a whole state."""

    model: AbstractModel = field(metadata=STATIC)
    varied: tuple[str, ...] = field(metadata=STATIC)
    names: tuple[str, ...] = field(metadata=STATIC)
    grid: Grid | None = field(metadata=STATIC)
    numbers: Any
    maps: Any = None
    operator: Any = None
    held: Any = None
    free: Any = None

    def split(self, z: Array) -> tuple[Array, dict[str, Any]]:
        size = len(z) - len(self.varied)
        values = dict(zip(self.names + self.varied, [*self.numbers, *z[size:]], strict=True))
        return z[:size], {**values, **(self.maps or {})}

    def state(self, u: Array) -> Array:
        return self.held.ravel().at[self.free].set(u).reshape(self.held.shape)

    def rate(self, z: Array) -> Array:
        u, values = self.split(z)
        if self.operator is None:
            return self.model.kinetics(u, values)
        return (
            self.operator.bind(values, z.dtype).rate(self.state(u), jnp.zeros((), z.dtype)).ravel()[self.free]
        )

    def transport(self, z: Array) -> Array:
        """The diffusion matrix; on a grid, that times each axis's lowest k², then the drift times its k."""
        u, values = self.split(z)
        diffusion = self.model.diffusion_matrix(u, values)
        if self.grid is None:
            return diffusion[None]
        lowest = self.grid.lowest_wavenumbers(values, jnp)
        drifts = self.model.drift_matrices(u, values)
        return jnp.stack([diffusion, *(k**2 * diffusion for k in lowest), *map(jnp.multiply, lowest, drifts)])


def equations(case: Case, varied: tuple[str, ...], whole: bool) -> Equations:
    """`whole` asks for the rates of all cells or patches, rather than for the kinetics."""
    names = tuple(name for name in case.parameters if name not in varied)
    numbers = np.array([case.parameters[name] for name in names], float)
    if not whole:
        return Equations(
            case.model, varied, names, case.domain.box if isinstance(case.domain, Grid) else None, numbers
        )
    shape = (len(case.species), *case.domain.shape)
    active = True if case.domain.evolving is None else case.domain.evolving
    held = np.ones(shape) if case.mask is not None or np.all(active) else initial_state(case).astype(float)
    free = np.flatnonzero(np.broadcast_to(active, shape))
    operator = build_operator(case.changed({"solver.space": "finite-volume", "solver.dealias": False}))
    return Equations(
        case.model, varied, names, None, numbers, *jax.device_put((case.maps, operator, held, free))
    )


Derived = Callable[[Equations, Array], Array]
Reference = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From parameters [..., parameter] to a state with the right totals, and its derivatives [..., unknown, parameter]."""


def _linear(system: Equations, z: Array) -> Array:
    jacobian, rate = jax.jacfwd(lambda z: (system.rate(z),) * 2, has_aux=True)(z)
    return jnp.concatenate([rate[:, None], jacobian], axis=1)


def _second(system: Equations, z: Array) -> Array:
    return jax.jacfwd(jax.jacfwd(system.rate))(z)


def _transport_slopes(system: Equations, z: Array) -> Array:
    return jax.jacfwd(system.transport)(z)


def _trace_slopes(system: Equations, z: Array) -> Array:
    return jax.jacfwd(lambda z: sum(row[i] for i, row in enumerate(jax.jacfwd(system.rate)(z))))(z)


def _third(system: Equations, both: Array) -> Array:
    z, direction = both.reshape(2, -1)

    def slope(z: Array) -> Array:
        return jax.jvp(jax.jacfwd(system.rate), (z,), (direction,))[1]

    return jax.jvp(slope, (z,), (direction,))[1]


@lru_cache(maxsize=256)
def _of_kinetics(function: Derived, system: Equations, size: int) -> HostFunction:
    """`system` comes without its numbers, which are the first argument of the result."""
    return HostFunction(
        lambda numbers, z: function(replace(system, numbers=numbers), z),
        (len(system.names), size),
        (function, system),
    )


@cache
def _of_network(function: Derived, batched: bool) -> Program:
    return Program(jax.vmap(function, (None, 0)) if batched else function)


class Field:
    """`Equations` with NumPy arrays in and out."""

    def __init__(self, system: Equations) -> None:
        self.system = system
        self.size = len(system.model.species) if system.operator is None else len(system.free)
        # Conserved totals make every equilibrium singular. A pull back towards their values turns each
        # zero eigenvalue into a negative one, and changes no other.
        self.pull = np.zeros((self.size, self.size))
        self.reference: Reference = lambda parameters: (np.zeros(self.size), np.zeros((self.size, 1)))
        self.conserves = False
        self._functions: dict[Derived, HostFunction] = {}

    def conserve(self, laws: np.ndarray, reference: Reference, rate: float, sizes: np.ndarray) -> None:
        """The pull acts on each total's largest members, whose equations alone can bear its rounding."""
        scaled = laws * sizes / np.abs(laws * sizes).max(axis=1, keepdims=True)
        self.pull = rate * sizes[:, None] * (np.linalg.pinv(scaled) @ scaled) / sizes
        self.reference, self.conserves = reference, True

    def _parts(self, z: np.ndarray, packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.conserves:
            packed, (state, slopes) = packed.copy(), self.reference(z[..., self.size :])
            packed[..., 0] -= (z[..., : self.size] - state) @ self.pull.T
            packed[..., 1 : 1 + self.size] -= self.pull
            packed[..., 1 + self.size :] += self.pull @ slopes
        return packed[..., 0], packed[..., 1:]

    def _on_host(self, function: Derived, z: np.ndarray) -> np.ndarray:
        if function not in self._functions:
            self._functions[function] = _of_kinetics(function, replace(self.system, numbers=None), len(z))
        return self._functions[function](self.system.numbers, z)

    def _single(self, function: Derived, z: np.ndarray) -> np.ndarray:
        if self.system.operator is None:
            return self._on_host(function, z)
        return np.asarray(_of_network(function, False)(self.system, z))

    def _batched(self, function: Derived, z: np.ndarray) -> np.ndarray:
        if self.system.operator is None:
            found = self._on_host(function, z.T)
            return found.transpose(-1, *range(found.ndim - 1))
        padded = np.resize(z, (-(-len(z) // _BATCH), _BATCH, z.shape[1]))
        return np.concatenate([_of_network(function, True)(self.system, part) for part in padded])[: len(z)]

    def first(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """f and ∂f/∂z."""
        return self._parts(z, self._single(_linear, z))

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        return self.first(z)[1][:, : self.size]

    def many(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`first` for each row of z."""
        return self._parts(z, self._batched(_linear, z))

    def trace_gradient(self, z: np.ndarray) -> np.ndarray:
        """The gradient of the Jacobian's trace, for each row of z."""
        return self._batched(_trace_slopes, z)

    def second(self, z: np.ndarray) -> np.ndarray:
        """∂²f/∂z², [unknown, z, z]."""
        return self._single(_second, z)

    def third(self, z: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The second derivative of the Jacobian along a direction of the unknowns."""
        return self._single(_third, np.concatenate([z, direction, np.zeros(len(z) - self.size)]))[
            :, : self.size
        ]

    def transport(self, z: np.ndarray) -> np.ndarray:
        return self._single(Equations.transport, z)

    def many_transports(self, z: np.ndarray) -> np.ndarray:
        return self._batched(Equations.transport, z)

    def transport_derivatives(self, z: np.ndarray) -> np.ndarray:
        return self._single(_transport_slopes, z)

    def mode_matrices(self, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """J + Σ weight · transport matrix, for each row of weights. A row of zeros is the kinetics."""
        jacobian = self.jacobian(z)
        if not weights.any():
            return np.broadcast_to(jacobian, (len(weights), *jacobian.shape))
        matrices = jacobian + np.tensordot(weights, self.transport(z), 1)
        return (
            matrices + np.any(weights[:, :, None], axis=1, keepdims=True) * self.pull
            if self.conserves
            else matrices
        )
