"""Conservative fluxes on a grid: second-order finite volumes, or their extrapolation to a higher order."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from rdsim._base.errors import warn
from rdsim._base.pytrees import STATIC
from rdsim._problem.geometry import Grid, Wall
from rdsim._problem.model import AbstractModel, Parameters
from rdsim._problem.model.base import Linearised, stack
from rdsim._problem.model.fields import Field
from rdsim._solve.operator.band import Band, band_of_line
from rdsim._solve.operator.base import FRAME_VALUES, Operator, System, TransportBounds, as_values, over_cells
from rdsim._solve.operator.differences import Differences
from rdsim._solve.operator.fluxes import carried, convected, flux_rules
from rdsim._solve.operator.limiter import LimitedFlux
from rdsim._solve.operator.metric import (
    cell_kinds,
    conductance_key,
    face_key,
    metric_inputs,
    spacing_key,
    volume_key,
)
from rdsim._solve.operator.modes import Modes, grid_axes
from rdsim._solve.operator.stencil import ModelStencil
from rdsim_kernels import cpu
from rdsim_kernels.cuda.kernel import CudaKernel
from rdsim_kernels.ir.stages import Pullback, RateStages, per_component
from rdsim_kernels.ir.stencil import INSIDE, Unavailable, count_key
from rdsim_kernels.ir.turns import CPU_TURNS
from rdsim_kernels.xla.kernel import XlaKernel, cut
from rdsim_kernels.xla.sharded import ShardedKernel, distribute

# Along an axis with up to this many cells, the preconditioner's transforms are matrix products.
_MOST_DENSE = 256
# A pile at a wall is this many times the lowest value upstream, and at least this share of the largest.
_PILE, _ARRIVED = 1.1, 0.01
_PURE_DRIFT = 1e30  # This Péclet number stands for no diffusion at all.
_FEWEST_FOR_ROUGHNESS = 12  # A shorter axis is a row of compartments, not an attempt at a continuum.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FiniteVolume(Operator):
    model: AbstractModel = field(metadata=STATIC)
    grid: Grid = field(metadata=STATIC)
    walls: tuple[Wall, ...] = field(metadata=STATIC)
    densities: tuple[bool, ...] = field(metadata=STATIC)
    mask: Any = None
    order: int = field(default=2, metadata=STATIC)
    limited: bool = field(default=False, metadata=STATIC)  # Drift and taxis go through the limiter.
    backend: str = field(default="xla", metadata=STATIC)
    threads: int = field(default=1, metadata=STATIC)
    mesh: Any = field(default=None, metadata=STATIC)
    # A compiled program calls the native kernel by this name. For the CUDA kernel, it names the kind of card.
    library: str = field(default="", metadata=STATIC)
    # If given, only so many cells along each axis are in use. The rest of `grid` is spare room.
    counts: Any = None
    turns: tuple[int, ...] = field(default=CPU_TURNS, metadata=STATIC)
    native_series: bool = field(default=False, metadata=STATIC)
    native_band: bool = field(default=False, metadata=STATIC)  # A line is solved in C, whatever the back end.
    crossings: Any = None  # These two describe the edge of the mask, if conditions hold there.
    cut: Any = None
    spreads: tuple[tuple[str, tuple[int, ...]], ...] = field(default=(), metadata=STATIC)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape

    @property
    def corner(self) -> tuple:
        return (...,) if self.counts is None else (..., *map(slice, np.asarray(self.counts).tolist()))

    def _padded(self, array: Any) -> Any:
        """Spare cells repeat the last ones in use, which keeps the arithmetic there finite."""
        if not np.ndim(array):
            return array
        spare = [
            (0, room - used)
            for room, used in zip(self.shape, np.shape(array)[-len(self.shape) :], strict=True)
        ]
        return np.pad(array, [(0, 0)] * (np.ndim(array) - len(spare)) + spare, "edge")

    def with_room(self, shape: tuple[int, ...]) -> "FiniteVolume":
        """The operator that serves any grid up to this shape with one compiled program."""
        roomy = replace(
            self, grid=Grid(shape, self.grid.bounds, self.grid.periodic), counts=np.array(self.shape)
        )
        return replace(roomy, mask=roomy._padded(self.mask))

    def on_xla(self) -> "FiniteVolume":
        native = self.native_band or self.backend == "native"
        return replace(self, backend="xla", threads=1, library="", native_band=native)

    def differentiable(self) -> "FiniteVolume":
        plain = replace(self.on_xla(), native_series=False, native_band=False)
        if self.counts is None:
            return plain
        grid = replace(self.grid, shape=tuple(np.asarray(self.counts).tolist()))
        return replace(
            plain,
            grid=grid,
            counts=None,
            mask=None if self.mask is None else np.asarray(self.mask)[self.corner],
        )

    def place(self, device: jax.Device, state: Any, values: Parameters) -> tuple[Array, Operator, Parameters]:
        """On a mesh, `state` is placed already, or is a function from a range of rows to that part of it."""
        if self.counts is not None:
            state, values = jax.tree.map(self._padded, (state, values))
        if self.mesh is None:
            return super().place(device, state, values)

        def divide(array: Any) -> Any:
            return (
                distribute(self.mesh, array.shape, 0, lambda rows: array[rows.start : rows.stop])
                if np.ndim(array)
                else array
            )

        if callable(state):
            state = distribute(self.mesh, (len(self.model.species), *self.shape), 1, state)
        return state, *jax.tree.map(divide, (self, values))

    def stencil(self, parameters: Parameters) -> ModelStencil:
        maps = tuple(sorted(name for name in parameters if np.ndim(parameters[name])))
        bounded = [density and self.order == 2 for density in self.densities]
        rules = flux_rules(self.model, bounded, parameters.keys() - set(maps), maps, self.limited)
        return ModelStencil(
            self.shape,
            self.grid.periodic,
            self.model,
            rules,
            self.walls,
            maps,
            self.order,
            self.counts is not None,
            cell_kinds(len(self.densities), self.walls, self.grid.curved, self.cut is not None),
            self.spreads,
        )

    def in_use(self) -> Grid:
        """The grid itself. Its shape may be traced."""
        return self.grid if self.counts is None else replace(self.grid, shape=tuple(self.counts))

    def inputs(self, parameters: Parameters, xp: ModuleType = np) -> dict[str, Any]:
        """The run-time inputs of the stencil, besides the parameters."""
        grid, cells = self.in_use(), list(np.indices(self.shape, sparse=True))
        inputs = {spacing_key(axis): h for axis, h in enumerate(grid.spacing(parameters, xp))}
        if self.counts is not None:
            inputs |= {count_key(axis): count for axis, count in enumerate(grid.shape)}
            cells = [xp.minimum(index, count - 1) for index, count in zip(cells, grid.shape, strict=True)]
        inputs |= zip(grid.axes, grid.positions(cells, parameters, xp), strict=True)
        inputs |= metric_inputs(grid, self.crossings, self.cut, parameters, xp)
        return inputs if self.mask is None else {**inputs, INSIDE: self.mask}

    def kernel_arguments(
        self, parameters: Parameters, dtype: DTypeLike
    ) -> tuple[ModelStencil, dict[str, Any], DTypeLike]:
        """All that a generated kernel is made from."""
        return self.stencil(parameters), {**parameters, **self.inputs(parameters)}, dtype

    def bind(self, parameters: Parameters, dtype: DTypeLike) -> System:
        values = as_values(parameters, self.inputs(parameters, jnp), dtype)
        return _FiniteVolumeSystem(self, self.stencil(parameters), values, dtype)


class _FiniteVolumeSystem(System):
    def __init__(
        self, operator: FiniteVolume, stencil: ModelStencil, values: dict[str, Array], dtype: DTypeLike
    ) -> None:
        super().__init__(operator.model, values)
        self.active = None if operator.mask is None else jnp.asarray(operator.mask)
        self._operator, self._stencil = operator, stencil
        self._counts, self._in_use = operator.in_use().shape, None
        if stencil.resizable:
            along = map(jnp.less, np.indices(stencil.shape, sparse=True), self._counts)
            self._in_use = functools.reduce(jnp.logical_and, along)
            self.active = self._in_use if self.active is None else self.active & self._in_use
        self._spacing = [values[spacing_key(axis)] for axis in range(len(stencil.shape))]
        self._weights = weights = [
            jnp.asarray(each, dtype) for each in operator.in_use().conductances(values, jnp)
        ]
        self.kernel = self._xla = XlaKernel(stencil, values, weights, operator.turns)
        if operator.backend == "native":
            self.kernel = cpu.NativeKernel(stencil, values, weights, dtype, operator.threads)
        elif operator.backend == "cuda":
            self.kernel = CudaKernel(stencil, values, weights, dtype, operator.library)
        elif operator.mesh is not None:
            self.kernel = self._xla = ShardedKernel(stencil, values, weights, operator.turns, operator.mesh)
        self._divided = any(volume_key(cells) in values for cells in stencil.cells)
        if operator.limited or self._divided:
            fused = self.kernel
            self.kernel = RateStages(lambda u, t: self._completed(fused.rate(u, t), u, t), operator.turns)

    def _completed(self, rate: Array, u: Array, t: ArrayLike) -> Array:
        """The limiter reaches further than a generated kernel can, and none divides by volumes, so XLA does both."""
        rate = rate + self._limited_inflow(u, t) if self._operator.limited else rate
        return rate / stack(self._stencil.volumes(self.values), u[0]) if self._divided else rate

    def _edge_inflow(self, u: Array, t: ArrayLike) -> Array:
        return stack(self._stencil.edge_inflows(tuple(u), self.values, jnp.asarray(t, u.dtype)), u[0])

    def transport(self, u: Array, t: ArrayLike) -> Array:
        rate = self._xla.transport(u, t)
        return self._completed(rate + self._edge_inflow(u, t) if self._stencil.cells else rate, u, t)

    def volumes(self) -> Any:
        whole, cut = self._operator.grid.volumes(self.values, jnp), self._operator.cut
        part = self.active if cut is None else cut.volume
        return whole if part is None else whole * part

    def differentiate(self, field: Field, species: Sequence[int], known: Mapping[str, Any]) -> Any:
        differences = Differences(self._stencil, self.active, field, species, known)
        return differences.slope(*field.axes) if field.kind == "slope" else differences.spread()

    def _crowding(self, axis: int) -> Any:
        """By how much the faces along an axis, over their cell's volume, exceed those of a plain box at most."""
        ratios = (
            (self.values[face_key(cells, axis, False)] + self.values[face_key(cells, axis, True)])
            / (2 * volume)
            for cells, volume in dict(
                zip(self._stencil.cells, self._stencil.volumes(self.values), strict=True)
            ).items()
        )
        return jnp.array([1.0, *map(jnp.max, ratios)]).max()

    def _slope_weight(self) -> float:
        return sum(abs(weight) * distance for distance, weight in enumerate(self._stencil.stencil_weights, 1))

    def shortest_waves(self) -> tuple[list[Any], list[Any]]:
        second = [
            4 * weight * self._symbol(1) * self._crowding(axis)
            + jnp.max(self.values.get(conductance_key(axis), 0.0))
            for axis, weight in enumerate(self._weights)
        ]
        return second, [self._slope_weight() / h for h in self._spacing]

    def _shift(self, array: Array, cells: int, axis: int) -> Array:
        """The values that many cells further along, around the cells in use."""
        if not self._stencil.resizable:
            return jnp.roll(array, -cells, axis)
        return array.take((np.arange(array.shape[axis]) + cells) % self._counts[axis], axis, mode="clip")

    def _is_open(self, axis: int) -> Array:
        """For the face after each cell, whether it joins two cells."""
        index = jax.lax.broadcasted_iota(jnp.int32, self._stencil.shape, axis)
        inner = index < self._counts[axis] - (not self._stencil.periodic[axis])
        return inner if self.active is None else inner & self.active & self._shift(self.active, 1, axis)

    def _measure(self, u: Array, fewest: int = 0) -> Array:
        assert isinstance(self.kernel, cpu.NativeKernel)
        return self.kernel.measure(u, fewest)

    def blank_frames(self, count: int, u: Array) -> Array:
        return (
            jnp.zeros(max(FRAME_VALUES, u.size), u.dtype)
            if self._stencil.resizable
            else super().blank_frames(count, u)
        )

    def with_frame(self, frames: Array, index: Array, u: Array) -> Array:
        if self._stencil.resizable and isinstance(self.kernel, cpu.NativeKernel):
            return self.kernel.keep(frames, index, u)
        return super().with_frame(frames, index, u)

    def extremes(self, u: Array) -> tuple[Array, Array]:
        if not self._stencil.resizable:
            return super().extremes(u)
        lowest, highest, _ = self._measure(u)
        return lowest, highest

    def unknowns(self, u: Array) -> Any:
        return len(u) * math.prod(self._counts) if self._operator.mask is None else super().unknowns(u)

    def longest_axis(self, u: Array) -> Any:
        return jnp.max(self._operator.counts) if self._stencil.resizable else super().longest_axis(u)

    def band(self, halo: int | None = None) -> Band | None:
        operator = self._operator
        if len(operator.shape) > 1 or operator.limited or operator.mesh is not None:
            return None
        native = operator.backend == "native" or operator.native_band
        return band_of_line(
            len(self.model.species),
            operator.shape[0],
            halo or operator.order // 2,
            operator.grid.periodic[0],
            native,
        )

    def _through_wall(self, u: Array, t: Array, species: int, axis: int, upper: bool) -> Any:
        """The flux up the axis through a wall, at the inner face of the cell next to it. Elsewhere it is zero."""
        is_open = (axis, upper) in self._stencil.open_walls
        if not is_open or (outflow := self._xla.wall_fluxes(u, t, axis, upper)[species]) is None:
            return 0.0
        index = jax.lax.broadcasted_iota(jnp.int32, u.shape[1:], axis)
        return jnp.where(index == upper * (u.shape[axis + 1] - 2), outflow if upper else -outflow, 0)

    def _limited_inflow(self, u: Array, t: ArrayLike) -> Array:
        t, rates = jnp.asarray(t, u.dtype), list(jnp.zeros_like(u))
        limited = [species for species, rule in enumerate(self._stencil.rules) if rule.limited]
        for species, (axis, spacing) in itertools.product(limited, enumerate(self._spacing)):
            walls = (
                self._through_wall(u, t, species, axis, False),
                self._through_wall(u, t, species, axis, True),
            )
            along = LimitedFlux(self.model, self.values, u, t, species, axis, self._is_open(axis))
            if (
                fluxes := along.fluxes(
                    spacing, self._stencil.periodic[axis], self._operator.densities[species], walls
                )
            ) is not None:
                if self._stencil.cells:
                    fluxes *= self.values[face_key(self._stencil.cells[species], axis, True)]
                rates[species] += self._weights[axis] * (jnp.roll(fluxes, 1, axis) - fluxes)
        return jnp.stack(rates)

    def pullback(self, names: Sequence[str]) -> Pullback | None:
        # The kernel holds its grid fixed.
        if self._operator.grid.bound_names.intersection(names):
            return None
        try:
            return self.kernel.pullback(names)
        except Unavailable as reason:
            warn(f"The gradient is taken on the slower XLA back end, because {reason}.")
            return None

    def modes(self, u: Array) -> Modes | None:
        """Walls with a value or a flux count as no-flux: these only serve to precondition."""
        return self.box_modes(u.dtype) if self.active is None else None

    def box_modes(self, dtype: DTypeLike) -> Modes | None:
        grid = self._operator.grid
        if self._operator.mesh is not None:
            return None
        axes = grid_axes(grid, [count <= _MOST_DENSE for count in grid.shape], self._operator.native_series)

        def squares(axis: int, numbers: np.ndarray) -> Array:
            sines = np.sin(numbers * axes[axis].span / axes[axis].count / 2)
            return 4 * self._weights[axis] * jnp.asarray(self._symbol(sines**2), dtype)

        return Modes.of(axes, squares)

    def _symbol(self, s: Any) -> Any:
        """−h²/4 times the second difference of a wave, from s = sin²(kh/2)."""
        # These are the first terms of the series for arcsin²√s.
        return sum(
            (4 * s) ** n / (2 * n**2 * math.comb(2 * n, n)) for n in range(1, self._operator.order // 2 + 1)
        )

    def _jump(self, g: Array, axis: int) -> Array:
        """The larger jump of g across each cell's two faces."""
        g = jnp.broadcast_to(g, self._stencil.shape)
        jump = jnp.where(self._is_open(axis), jnp.abs(self._shift(g, 1, axis) - g), 0)
        return jnp.maximum(jump, self._shift(jump, -1, axis))

    def _steepness(self, g: Array) -> Any:
        return sum(weight * self._jump(g, axis) for axis, weight in enumerate(self._weights))

    def peclet_numbers(self, u: Array, t: ArrayLike) -> Array:
        numbers, carried_along = jnp.zeros(len(u), u.dtype), convected(self.model, self.parameter_names)
        if self._operator.order > 2 or not any(carried_along):
            return numbers
        linear = self.linearise(u, t)
        for species in np.flatnonzero(carried_along):
            slopes = jax.tree.map(jnp.abs, linear.derivatives[species].transport[species])
            attractants, own = (
                [g for _, g in linear.terms.transport[species].taxis],
                linear.diffusion[species][species],
            )
            speeds = [
                carried(slopes, [self._jump(g, axis) for g in attractants], axis, spacing)
                for axis, spacing in enumerate(self._spacing)
            ]
            speed = stack(speeds, u[0]).max(axis=0)
            ratio = jnp.minimum(speed / jnp.abs(0.0 if own is None else own), _PURE_DRIFT)
            numbers = numbers.at[species].set(self.where_active(jnp.where(ratio > 0, ratio, 0)).max())
        return numbers

    def dammed(self, u: Array, t: ArrayLike) -> Array:
        linear, dammed = self.linearise(u, t), super().dammed(u, t)
        kinds = {(wall.species, wall.axis, wall.upper): wall.kind for wall in self._stencil.walls}
        for species in {wall.species for wall in self._stencil.walls}:
            own, has_inlet = self.where_active(u[species]), jnp.bool_(False)
            for axis, velocity in enumerate(linear.derivatives[species].transport[species].drift):
                if velocity is None or self._stencil.periodic[axis] or own.shape[axis] < 2:
                    continue
                for upper, (edge, inner) in enumerate([(0, 1), (-1, -2)]):
                    outward = (2 * upper - 1) * self.where_active(velocity + 0 * own).take(edge, axis)
                    if (kind := kinds.get((species, axis, bool(upper)))) is not None:
                        has_inlet |= (outward < 0).any() & (kind != "outflow")
                        continue
                    there = jnp.abs(own.take(edge, axis))
                    rising = (there > jnp.abs(own.take(inner, axis))) & (
                        there > _PILE * jnp.abs(own).min(axis)
                    )
                    piled = (outward > 0) & rising & (there > _ARRIVED * jnp.abs(own).max())
                    dammed = dammed.at[species, axis, upper].set(piled.any())
            dammed = dammed.at[species].set(dammed[species] & has_inlet)
        return dammed

    def roughness(self, u: Array) -> Array:
        if self._stencil.resizable:
            return self._measure(u, _FEWEST_FOR_ROUGHNESS)[2]
        largest = super().roughness(u)
        for axis in (axis for axis, count in enumerate(u.shape[1:]) if count >= _FEWEST_FOR_ROUGHNESS):
            # Outside the mask, NaN makes the comparison below false.
            along = self.where_active(u, jnp.nan)
            if self._stencil.periodic[axis]:
                along = jnp.concatenate([along, cut(along, axis + 1, 0, 2)], axis + 1)
            bends = jnp.abs(jnp.diff(along, 2, axis + 1))
            largest = jnp.maximum(largest, over_cells(jnp.max, jnp.where(bends > 0, bends, 0)))
        return largest

    def _wall_bound(self, u: Array, t: ArrayLike, axis: int, upper: bool) -> Array:
        """The Gershgorin sum of a wall's flux, [species, species]."""
        (near, first), (far, second) = self._xla.wall_cells(u, axis, upper)

        def outflow(cells: Array) -> Array:
            points = (tuple(cells[0]), first), (tuple(cells[1]), second)
            fluxes = stack(self._stencil.wall(axis, upper, *points, jnp.asarray(t, u.dtype)), near[0])
            return fluxes / stack(self._stencil.volumes(first), near[0]) if self._divided else fluxes

        cells = jnp.array([near, far])
        push = jax.linearize(outflow, cells)[1]
        units = jnp.eye(2 * len(u), dtype=u.dtype).reshape(2 * len(u), 2, len(u), *[1] * near[0].ndim)
        slopes = jnp.abs(jax.vmap(lambda unit: push(jnp.broadcast_to(unit, cells.shape)))(units))
        if self._in_use is not None:
            slopes = jnp.where(cut(self._in_use, axis, 0, 1)[None, None], slopes, 0)
        largest = jnp.where(slopes < jnp.inf, slopes, 0).reshape(2, len(u), len(u), -1).max(axis=-1)
        return largest.sum(axis=0).T

    def _transport_bounds(
        self, u: Array, t: ArrayLike, linear: Callable[[], Linearised], entries: Array
    ) -> TransportBounds:
        diffusion, excess = jnp.zeros((2, *entries.shape), entries.dtype)
        for axis, count in enumerate(self._stencil.shape):
            walls = [self._wall_bound(u, t, *place) for place in self._stencil.open_walls if place[0] == axis]
            if count == 1:
                excess += self._weights[axis] * sum(walls)
            else:  # A cell has two faces, of which one may be a wall.
                diffusion += self._weights[axis] * 4 * entries * self._crowding(axis)
                excess += self._weights[axis] * (jnp.stack([2 * entries, *walls]).max(axis=0) - 2 * entries)
        drift = self._drift_bounds(linear, self._steepness, [1 / h for h in self._spacing], u.dtype)
        if self._stencil.cells:
            volumes = stack(self._stencil.volumes(self.values), u[0])
            push = jax.linearize(lambda state: self._edge_inflow(state, t) / volumes, u)[1]
            excess += self._largest(
                [push(per_component(unit, u) + 0 * u) for unit in np.eye(len(u))], u.dtype
            )
        # The limiter can double the weight of the slope upstream.
        return TransportBounds(
            self._symbol(1) * diffusion, (1 + self._operator.limited) * self._slope_weight() * drift, excess
        )
