"""Pseudo-spectral derivatives: cosine series between no-flux walls, Fourier series on periodic axes."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from rdsim._base.pytrees import STATIC
from rdsim._problem.expression import ONE, Evaluator
from rdsim._problem.geometry import Grid
from rdsim._problem.model import AbstractModel, Parameters, Transport
from rdsim._problem.model.base import Linearised, total
from rdsim._problem.model.fields import Field
from rdsim._solve.operator.base import Operator, System, TransportBounds, as_values
from rdsim._solve.operator.modes import Modes, grid_axes
from rdsim._solve.operator.splitting import Splitting
from rdsim._solve.tracing import linear_diffusion
from rdsim_kernels.ir.stages import RateStages
from rdsim_kernels.ir.turns import CPU_TURNS
from rdsim_kernels.xla.transforms import Axis


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spectral(Operator):
    model: AbstractModel = field(metadata=STATIC)
    grid: Grid = field(metadata=STATIC)
    densities: tuple[bool, ...] = field(metadata=STATIC)
    dense: tuple[bool, ...] = field(metadata=STATIC)  # These axes use matrix products rather than FFTs.
    dealias: bool = field(default=False, metadata=STATIC)
    backend: str = field(default="xla", metadata=STATIC)
    turns: tuple[int, ...] = field(default=CPU_TURNS, metadata=STATIC)
    native_series: bool = field(default=False, metadata=STATIC)

    def differentiable(self) -> "Spectral":
        return replace(self, native_series=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape

    def bind(self, parameters: Parameters, dtype: DTypeLike) -> System:
        system = SpectralSystem(
            self.model, self.grid, grid_axes(self.grid, self.dense, self.native_series), parameters, dtype
        )
        if self.dealias:
            # The 3/2 rule: products are formed on a finer grid, and every mode of the state is kept.
            grid = replace(self.grid, shape=tuple(math.ceil(1.5 * count) for count in self.shape))
            axes = grid_axes(grid, self.dense, self.native_series)
            maps = {
                name: _resample(value, system.axes, axes)
                for name, value in system.values.items()
                if np.ndim(parameters.get(name, 0))
            }
            fine = SpectralSystem(self.model, grid, axes, {**parameters, **maps}, dtype)
            system.dealiased = True
            system.kernel = RateStages(
                lambda u, t: _resample(fine.rate(_resample(u, system.axes, axes), t), axes, system.axes)
            )
        system.kernel.turns = self.turns
        return system

    def tails(self, u: Array) -> Array:
        """For each species, the largest amplitude in the top eighth of the modes, over its largest value."""
        axes = grid_axes(self.grid, self.dense)
        amplitudes = jnp.abs(reduce(lambda x, axis: axis.forward(x), axes, u))
        high = reduce(
            jnp.logical_or, [axis.along(axis.modes > max(7 / 8 * axis.modes[-1], 1), u) > 0 for axis in axes]
        )
        largest = jnp.abs(u).reshape(len(u), -1).max(axis=1)
        return jnp.where(high, amplitudes, 0).reshape(len(u), -1).max(axis=1) / jnp.where(
            largest > 0, largest, 1
        )


def _resample(x: Array, source: Sequence[Axis], target: Sequence[Axis]) -> Array:
    for old, new in zip(source, target, strict=True):
        x = old.resample(x, new)
    return x


class SpectralSystem(System):
    has_splitting = True

    def __init__(
        self,
        model: AbstractModel,
        grid: Grid,
        axes: Sequence[Axis],
        parameters: Parameters,
        dtype: DTypeLike,
    ) -> None:
        centres = dict(zip(grid.axes, grid.centres(parameters, jnp), strict=True))
        super().__init__(model, as_values(parameters, centres, dtype))
        self.axes, self.dealiased, self._volume = axes, False, grid.volumes(parameters, jnp)
        maps = tuple(name for name in parameters if np.ndim(parameters[name]))
        self._pattern = linear_diffusion(model, tuple(name for name in parameters if name not in maps), maps)
        lengths = [high - low for low, high in grid.extent(parameters, jnp)]
        # The wavenumber of each axis's first mode.
        self._units = [
            jnp.asarray(axis.span / length, dtype) for axis, length in zip(self.axes, lengths, strict=True)
        ]
        self._highest = [
            unit * float(axis.modes[-1]) for axis, unit in zip(self.axes, self._units, strict=True)
        ]
        self.kernel = RateStages(lambda u, t: self.reaction(u, t) + self.transport(u, t))

    def _species_transport(self, own: Array, transport: Transport, only: Sequence[int] = ()) -> Array:
        """Along all axes, or `only` these."""

        def full(value: ArrayLike) -> Array:
            return jnp.broadcast_to(jnp.asarray(value, own.dtype), own.shape)

        def varying(value: ArrayLike) -> Array:
            """Without its mean, so that round-off scales with the pattern and a uniform state stays so."""
            return full(value) - full(value).ravel()[0]

        pairs = [*transport.taxis, *([] if transport.diffusivity is None else [(transport.diffusivity, own)])]
        parts = []
        for index, (axis, unit) in enumerate(zip(self.axes, self._units, strict=True)):
            if only and index not in only:
                continue
            if transport.potential is not None:
                parts.append(unit**2 * axis.second(varying(transport.potential)))
            drift = [-full(b) for b in transport.drift[index : index + 1] if b is not None]
            flux = total([*(unit * c * axis.gradient(varying(g)) for c, g in pairs), *drift])
            if flux is not None:
                parts.append(unit * axis.divergence(flux))
            for c, g in pairs:
                if (unseen := axis.unseen(full(g))) is not None:
                    parts.append(unit**2 * full(c).mean(axis=index, keepdims=True) * unseen)
        rate = total(parts)
        return jnp.zeros_like(own) if rate is None else rate - rate.mean()

    def transport(self, u: Array, t: ArrayLike) -> Array:
        return jnp.stack(
            list(map(self._species_transport, u, self.model.terms(*self._arguments(u, t)).transport))
        )

    def _transport_bounds(
        self, u: Array, t: ArrayLike, linear: Callable[[], Linearised], entries: Array
    ) -> TransportBounds:
        def steepness(g: Array) -> Any:
            slopes = (jnp.abs(axis.gradient(jnp.broadcast_to(g, u.shape[1:]))) for axis in self.axes)
            return sum(
                k * unit * slope for k, unit, slope in zip(self._highest, self._units, slopes, strict=True)
            )

        diffusion = sum(k**2 for k in self._highest) * entries
        return TransportBounds(diffusion, self._drift_bounds(linear, steepness, self._highest, u.dtype))

    def modes(self, u: Array) -> Modes:
        return self.box_modes(u.dtype)

    def box_modes(self, dtype: DTypeLike) -> Modes:
        return Modes.of(
            self.axes, lambda axis, numbers: (self._units[axis] * jnp.asarray(numbers, dtype)) ** 2
        )

    def volumes(self) -> Any:
        return self._volume

    def shortest_waves(self) -> tuple[list[Any], list[Any]]:
        return [k**2 for k in self._highest], self._highest

    def differentiate(self, field: Field, species: Sequence[int], known: Mapping[str, Any]) -> Any:
        evaluate, shape = Evaluator(known, jnp), tuple(axis.count for axis in self.axes)
        g = jnp.broadcast_to(jnp.asarray(evaluate(field.operand), self._units[0].dtype), shape)
        if field.kind == "slope":
            return self._units[field.axes[0]] * self.axes[field.axes[0]].gradient(g - g.ravel()[0])
        flux = (
            Transport(g) if field.coefficient is ONE else Transport(taxis=((evaluate(field.coefficient), g),))
        )
        return self._species_transport(g, flux, field.axes)

    def _constant_diffusion(self, u: Array, t: ArrayLike) -> Array:
        """D, or only its diagonal if that is all of it. If it varies, the largest value of each diagonal entry."""
        matrices = self.diffusion_matrices(u, t).reshape(len(u), len(u), -1)
        if self._pattern is None:
            own = jnp.diagonal(jnp.where(matrices < jnp.inf, matrices, 0))
            return jnp.take_along_axis(own, own.argmax(axis=0, keepdims=True), axis=0)[0]
        return matrices[..., 0] if self._pattern == "coupled" else jnp.diagonal(matrices[..., 0])

    def splitting(self, u: Array, t: ArrayLike) -> Splitting:
        modes, is_linear = self.modes(u), self._pattern is not None and not self.dealiased
        linear = modes.laplacian(self._constant_diffusion(u, t))
        return Splitting(
            modes, linear, self.rate, self.reaction if is_linear else None, self._pattern is not None
        )
