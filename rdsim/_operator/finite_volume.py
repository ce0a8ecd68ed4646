"""Conservative fluxes on a grid: second-order finite volumes, or their extrapolation to fourth order."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._domain import Grid, Wall
from rdsim._errors import warn
from rdsim._model import AbstractModel, Parameters
from rdsim._model.base import Linearised, stack
from rdsim._operator.base import Operator, System, as_values
from rdsim._operator.fluxes import flux_rules
from rdsim._operator.modes import Modes, grid_axes
from rdsim._operator.stencil import INSIDE, ModelStencil, spacing_key
from rdsim._pytrees import STATIC
from rdsim_kernels import native
from rdsim_kernels.sharded import ShardedKernel, distribute
from rdsim_kernels.stages import Pullback
from rdsim_kernels.stencil import Unavailable
from rdsim_kernels.xla import XlaKernel

_MOST_DENSE = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FiniteVolume(Operator):
    model: AbstractModel = field(metadata=STATIC)
    grid: Grid = field(metadata=STATIC)
    walls: tuple[Wall, ...] = field(metadata=STATIC)
    densities: tuple[bool, ...] = field(metadata=STATIC)
    mask: Any = None
    order: int = field(default=2, metadata=STATIC)
    backend: str = field(default="xla", metadata=STATIC)
    threads: int = field(default=1, metadata=STATIC)
    mesh: Any = field(default=None, metadata=STATIC)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape

    def differentiable(self) -> "FiniteVolume":
        return replace(self, backend="xla", threads=1)

    def place(self, device: Any, state: Any, values: Parameters) -> tuple[Array, Operator, Parameters]:
        """On a mesh, `state` is a function from a range of rows to that part of the state."""
        if self.mesh is None:
            return super().place(device, state, values)

        def divide(array: Any) -> Any:
            return (
                distribute(self.mesh, array.shape, 0, lambda rows: array[rows.start : rows.stop])
                if np.ndim(array)
                else array
            )

        return distribute(self.mesh, (len(self.model.species), *self.shape), 1, state), *jax.tree.map(
            divide, (self, values)
        )

    def stencil(self, parameters: Parameters) -> ModelStencil:
        maps = tuple(sorted(name for name in parameters if np.ndim(parameters[name])))
        bounded = [density and self.order == 2 for density in self.densities]
        rules = flux_rules(self.model, bounded, parameters.keys() - set(maps), maps)
        return ModelStencil(self.shape, self.grid.periodic, self.model, rules, self.walls, maps, self.order)

    def inputs(self, parameters: Parameters, xp: Any = np) -> dict[str, Any]:
        """The run-time inputs of the stencil, besides the parameters."""
        inputs = dict(zip(self.grid.axes, self.grid.centres(parameters, xp), strict=True))
        inputs |= {spacing_key(axis): h for axis, h in enumerate(self.grid.spacing(parameters, xp))}
        return inputs if self.mask is None else {**inputs, INSIDE: self.mask}

    def bind(self, parameters: Parameters, dtype: Any) -> System:
        values = as_values(parameters, self.inputs(parameters, jnp), dtype)
        return _FiniteVolumeSystem(self, self.stencil(parameters), values, dtype)


class _FiniteVolumeSystem(System):
    def __init__(
        self, operator: FiniteVolume, stencil: ModelStencil, values: dict[str, Array], dtype: Any
    ) -> None:
        super().__init__(operator.model, values)
        self.active = None if operator.mask is None else jnp.asarray(operator.mask)
        self._operator, self._stencil = operator, stencil
        self._spacing = [values[spacing_key(axis)] for axis in range(len(stencil.shape))]
        self._weights = weights = [1 / h**2 for h in self._spacing]
        self.kernel = self._xla = XlaKernel(stencil, values, weights)
        if operator.backend == "native":
            self.kernel = native.NativeKernel(stencil, values, weights, dtype, operator.threads)
        elif operator.backend == "pallas":
            from rdsim_kernels.pallas import PallasKernel

            self.kernel = PallasKernel(stencil, values, weights)
        elif operator.mesh is not None:
            self.kernel = self._xla = ShardedKernel(stencil, values, weights, operator.mesh)

    def transport(self, u: Array, t: Any) -> Array:
        return self._xla.transport(u, t)

    def pullback(self, names: Sequence[str]) -> Pullback | None:
        if self._operator.grid.bound_names.intersection(names):  # The kernel holds its grid fixed.
            return None
        try:
            return self.kernel.pullback(names)
        except Unavailable as reason:
            warn(f"The gradient is taken on the slower XLA back end, because {reason}.")
            return None

    def modes(self, u: Array) -> Modes | None:
        """Walls with a value or a flux count as no-flux: these only serve to precondition."""
        grid = self._operator.grid
        if self.active is not None or self._operator.mesh is not None:
            return None
        axes = grid_axes(grid, [count <= _MOST_DENSE for count in grid.shape])
        sines = (axis.along(np.sin(axis.modes * axis.span / axis.count / 2), u[0]) for axis in axes)
        squares = (4 * w * self._symbol(sine**2) for w, sine in zip(self._weights, sines, strict=True))
        return Modes(axes, jnp.asarray(sum(squares)))

    def _symbol(self, s: Any) -> Any:
        """−h²/4 times the second difference of a wave, from s = sin²(kh/2)."""
        return s if self._operator.order == 2 else s * (1 + s / 3)

    def _steepness(self, g: Array) -> Array:
        """Σ_axis (the larger jump of g across a cell's two faces)/h²."""
        g = jnp.broadcast_to(g, self._stencil.shape)
        steepness = jnp.zeros_like(g)
        for axis, weight in enumerate(self._weights):
            jump = jnp.abs(jnp.roll(g, -1, axis) - g)
            if not self._stencil.periodic[axis]:
                jump = jump.at[(slice(None),) * axis + (-1,)].set(0)
            if self.active is not None:
                jump = jnp.where(self.active & jnp.roll(self.active, -1, axis), jump, 0)
            steepness += weight * jnp.maximum(jump, jnp.roll(jump, 1, axis))
        return steepness

    def _wall_bound(self, u: Array, t: Any, axis: int, upper: bool) -> Array:
        """The Gershgorin sum of a wall's flux, [species, species]."""
        (near, first), (far, second) = self._xla.wall_cells(u, axis, upper)

        def outflow(cells: Array) -> Array:
            points = (tuple(cells[0]), first), (tuple(cells[1]), second)
            return stack(self._stencil.wall(axis, upper, *points, jnp.asarray(t, u.dtype)), near[0])

        cells = jnp.array([near, far])
        push = jax.linearize(outflow, cells)[1]
        units = jnp.eye(2 * len(u), dtype=u.dtype).reshape(2 * len(u), 2, len(u), *[1] * near[0].ndim)
        slopes = jnp.abs(jax.vmap(lambda unit: push(jnp.broadcast_to(unit, cells.shape)))(units))
        largest = jnp.where(slopes < jnp.inf, slopes, 0).reshape(2, len(u), len(u), -1).max(axis=-1)
        return largest.sum(axis=0).T

    def _transport_bounds(self, u: Array, t: Any, linear: Linearised, entries: Array) -> tuple[Array, Array]:
        diffusion = jnp.zeros_like(entries)
        for axis, count in enumerate(self._stencil.shape):
            walls = [self._wall_bound(u, t, *place) for place in self._stencil.open_walls if place[0] == axis]
            if count == 1:
                diffusion += self._weights[axis] * sum(walls)
            else:
                diffusion += self._weights[axis] * (
                    2 * entries + jnp.stack([2 * entries, *walls]).max(axis=0)
                )
        drift = self._drift_bounds(linear, self._steepness, [1 / h for h in self._spacing], u.dtype)
        reach = sum(abs(share) * distance for distance, share in enumerate(self._stencil.shares, 1))
        return self._symbol(1) * diffusion, reach * drift
