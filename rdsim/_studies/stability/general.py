"""Dispersion relations of models with delays, kernels, constraints or inner derivatives, from their symbols."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from rdsim._numerics.delay_roots import DelayEquations, roots
from rdsim._problem.case.extension import kernel_of
from rdsim._problem.expression import evaluate
from rdsim._problem.geometry import Geometry, Grid
from rdsim._problem.model.extended import Extended
from rdsim._problem.model.fields import TOTALS, Field
from rdsim._problem.model.kernels import Kernel
from rdsim._problem.model.symbol import Coefficients, Waves, symbol
from rdsim._problem.model.uniform import uniform_coefficients
from rdsim._studies.stability.dispersion import Dispersion, directions, leading_eigenvalue

# The scales of a relation are sought among these wavenumbers, in units of the inverse size of the domain.
_PROBES = 10.0 ** np.arange(-10, 10.1, 0.5)
# A scan starts where the wavenumber changes rates by the first fraction, and ends where it does so by the second.
_FELT, _DOMINANT = 1e-3, 30.0
# It covers these wavenumbers, in units of the inverse width of any kernel.
_KERNEL_RANGE = (0.1, 60.0)
# It has so many points a decade if it is thorough, if there are kernels, whose transforms oscillate, and otherwise.
_THOROUGH, _WITH_KERNELS, _COARSE = 150, 60, 8
# Beyond it, the highest derivatives decide alone at these multiples of its end.
_FAR = np.array([1e2, 1e3])
# Rates that differ by this fraction are equal. The transforms of kernels are about as accurate.
_EQUAL = 1e-11


class GeneralDispersion(Dispersion):
    """Of states [species, state]. `values` are numbers or arrays over the states, and include the masses.

    On a network, `factors` are the species' weights. `jacobian` is that of slow, uniform changes of the free species.
    """

    refinements = 14
    _kernel_limit = np.inf  # Transforms are taken as zero beyond this many inverse widths of their kernel.

    def __init__(
        self,
        extended: Extended,
        domain: Geometry,
        states: np.ndarray,
        values: Mapping[str, Any],
        factors: np.ndarray | None = None,
    ) -> None:
        self._extended, self._domain, self._values, self.count = extended, domain, values, states.shape[1]
        self._free, species = ~np.array(extended.constrained), extended.model.species
        self.coefficients = uniform_coefficients(extended, states, values)
        if factors is not None:
            sources = (
                np.argmax([name in extended.behind(field.names) for name in species])
                for field in extended.fields
            )
            rows = np.append(factors, [factors[source] for source in sources])
            self.coefficients = self.coefficients._replace(
                diffusion=self.coefficients.diffusion * rows[:, None]
            )
        delays = extended.of("delay")
        self._lags = np.reshape(
            [np.broadcast_to(evaluate(field.lag, values), self.count) for field in delays], (-1, self.count)
        ).T
        self._delayed = [int(self._free[: species.index(field.operand.value)].sum()) for field in delays]
        self._kernels = {field.name: self._kernels_of(field) for field in extended.of("convolve")}
        named = [axis + 1 for field in extended.fields for axis in field.axes]
        self.axes = domain.dimension or max([1, len(self.coefficients.drift), *named])
        self.drifts = bool(named or self.coefficients.drift) or not all(
            k.is_radial for own, _ in self._kernels.values() for k in own
        )
        self.headings = directions(self.axes) if self.drifts else np.eye(self.axes)[:1]
        self.leaps_at_zero = bool(extended.of(*TOTALS))
        self._is_flat = not (any(extended.transported) or extended.of("convolve", *TOTALS))
        with np.errstate(all="ignore"):
            self.defined = np.isfinite(self._undelayed(np.zeros((1, 1, self.axes)))).all(axis=(1, 2, 3))
        self.defined &= np.all(
            [
                np.isfinite(each).all(axis=(1, 2))
                for each in (*self.coefficients[:2], *self.coefficients.drift)
            ],
            axis=0,
        )

    def _kernels_of(self, field: Field) -> tuple[list[Kernel], np.ndarray]:
        """The distinct kernels, and each state's place among them."""
        names = sorted(field.kernel.names - {*self._domain.axes})
        table = np.reshape(
            [np.broadcast_to(self._values[name], self.count) for name in names], (-1, self.count)
        ).T
        distinct, places = (
            np.unique(table, axis=0, return_inverse=True) if names else (table[:1], np.zeros(self.count, int))
        )
        return [
            kernel_of(field, self._domain, dict(zip(names, row, strict=True))) for row in distinct
        ], places.ravel()

    def _averages(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        uniform, found = ~vectors.any(axis=-1), {}
        for field in self._extended.of("convolve", *TOTALS):
            transform = np.zeros((self.count, vectors.shape[1]), complex)
            for index, kernel in enumerate(self._kernels[field.name][0] if field.kind == "convolve" else ()):
                own = self._kernels[field.name][1] == index
                waves = vectors if len(vectors) == 1 else vectors[own]
                near = np.linalg.norm(waves, axis=-1) * kernel.width <= self._kernel_limit
                transform[own] = near * kernel.transform(waves * near[..., None])
            mass = np.reshape(self._values.get(field.mass_name, 1.0), (-1, 1))
            found[field.name] = np.where(uniform, mass, transform if transform.imag.any() else transform.real)
        return found

    def _symbol(self, vectors: np.ndarray) -> np.ndarray:
        """At wavevectors [state or 1, mode, axis], as [state, mode, free species, those and the delayed fields]."""
        parts, own = np.moveaxis(vectors, -1, 0), self.coefficients
        waves = Waves(list(-(parts**2)), list(-1j * parts) * self.drifts, self._averages(vectors))
        coefficients = Coefficients(
            own.jacobian[:, None], own.diffusion[:, None], [b[:, None] for b in own.drift]
        )
        matrices = symbol(self._extended, coefficients, waves)
        if self._free.all():
            return matrices  # type: ignore[no-any-return]
        held, kept = (
            np.flatnonzero(~self._free),
            np.flatnonzero(np.append(self._free, [True] * len(self._delayed))),
        )
        # Where only its derivatives determine a species, its uniform part does not change.
        inverse = np.linalg.pinv(np.nan_to_num(matrices[..., held[:, None], held]), rcond=0)
        rows = matrices[..., self._free, :]
        return rows[..., kept] - rows[..., held] @ inverse @ matrices[..., held[:, None], kept]  # type: ignore[no-any-return]

    def equations(self, vectors: np.ndarray) -> DelayEquations:
        """For each state and then each wavevector."""
        matrices, size = self._symbol(vectors), int(self._free.sum())
        flat = matrices.reshape(-1, *matrices.shape[2:])
        return DelayEquations(
            flat[..., :size], flat[..., size:], self._lags.repeat(matrices.shape[1], axis=0), self._delayed
        )

    def _undelayed(self, vectors: np.ndarray, magnitudes: bool = False) -> np.ndarray:
        """The matrices as if all delays were zero, or the sums of the magnitudes of their parts."""
        own = self.equations(vectors)
        own = own._replace(now=np.abs(own.now), delayed=np.abs(own.delayed)) if magnitudes else own
        return (own.now + own.weighted(np.ones(own.lags.shape))).reshape(self.count, -1, *own.now.shape[1:])

    def _leading(self, vectors: np.ndarray) -> np.ndarray:
        if self._is_flat and vectors.shape[1] > 1:
            return self._leading(0 * vectors[:1, :1]).repeat(vectors.shape[1], axis=1)
        own = self.equations(vectors)
        if self._delayed:
            return roots(own)[:, 0].reshape(self.count, -1)
        # A velocity that all species share moves a pattern along, and neither makes it nor makes it a wave.
        shift = own.now[:, :1, :1].imag * np.eye(own.now.shape[-1])[None]
        shared = (np.abs(own.now.imag - shift) <= _EQUAL * np.abs(own.now[:, :1, :1].imag)).all(
            axis=(1, 2), keepdims=True
        )
        return leading_eigenvalue(np.where(shared, own.now.real, own.now)).reshape(self.count, -1)

    def at_wavevectors(self, vectors: np.ndarray) -> np.ndarray:
        return self._leading(
            np.pad(vectors, [(0, 0), (0, self.axes - vectors.shape[1])])[None, :, : self.axes]
        )[0]

    def eigenvalue(self, k: np.ndarray) -> np.ndarray:
        k = k[:1] if (k == k[:1]).all() else k
        each = np.array([self._leading(k[..., None] * heading) for heading in self.headings])
        return np.take_along_axis(each, each.real.argmax(axis=0)[None], 0)[0]

    def with_headings(self, headings: np.ndarray) -> Self:
        turned = copy.copy(self)
        turned.headings = headings
        return turned

    @cached_property
    def jacobian(self) -> np.ndarray:  # type: ignore[override]
        return self._undelayed(np.zeros((1, 1, self.axes)))[:, 0].real

    @cached_property
    def rate(self) -> np.ndarray:  # type: ignore[override]
        return leading_eigenvalue(self._undelayed(np.zeros((1, 1, self.axes)), magnitudes=True)[:, 0]).real

    def uniform_eigenvalues(self) -> np.ndarray:
        if not self._delayed:
            return super().uniform_eigenvalues()
        return roots(self.equations(np.zeros((1, 1, self.axes))), 2 * self.jacobian.shape[-1] + 2)

    def noise(self, k: np.ndarray) -> np.ndarray:
        return np.broadcast_to(_EQUAL * self.rate[:, None], (self.count, k.shape[1]))

    def _along_headings(self, k: np.ndarray) -> np.ndarray:
        """Wavevectors [1, heading and then k, axis]."""
        return (self.headings[:, None] * k[None, :, None]).reshape(1, -1, self.axes)

    @cached_property
    def _range(self) -> tuple[float, float]:
        """The wavenumbers between which anything happens, for any of the states."""
        extent = self._domain.extent({name: np.ravel(value)[0] for name, value in self._values.items()})
        unit = 1 / max((high - low for low, high in extent), default=1)
        rough = copy.copy(self)
        rough._kernel_limit = 3 * _KERNEL_RANGE[1]
        matrices = rough._undelayed(self._along_headings(unit * _PROBES))
        matrices = matrices.reshape(self.count, -1, len(_PROBES), *matrices.shape[2:])
        change, rate = np.abs(matrices - matrices[:, :, :1]), self.rate[:, None, None]
        slowest = (
            np.abs(np.linalg.eigvals(self.jacobian))
            .clip(_FELT * self.rate[:, None])
            .min(axis=1)[:, None, None]
        )
        felt = leading_eigenvalue(change).real > _FELT * slowest
        dominant = np.moveaxis(np.diagonal(change, axis1=3, axis2=4), -1, 0) > _DOMINANT * rate[None]
        growth = leading_eigenvalue(matrices).real
        signs = np.sign(growth) * (np.abs(growth) > _EQUAL**0.5 * np.abs(matrices).max(axis=(3, 4)))
        marks = [np.diff(each & (rate > 0), axis=-1) for each in (felt, *dominant)] + [
            signs[..., 1:] * signs[..., :-1] < 0
        ]
        places = np.flatnonzero(np.any(marks, axis=(0, 1, 2)))
        scales = [*(unit * _PROBES[places] / 3), *(unit * _PROBES[places + 1] * 3)]
        scales += [
            end / kernel.width for own, _ in self._kernels.values() for kernel in own for end in _KERNEL_RANGE
        ]
        low, high = min(scales, default=unit), max(scales, default=100 * unit)
        if self._extended.of(*TOTALS) and isinstance(self._domain, Grid):
            # An integral ties the analysis to the domain, in which no wave is longer than this.
            low = min(
                self._domain.lowest_wavenumbers(
                    {name: np.ravel(value)[0] for name, value in self._values.items()}
                )
            )
        return low, max(high, 10 * low)

    @cached_property
    def _far_growth(self) -> np.ndarray:
        """[state, the two far wavenumbers]. Values that are only the rounding of larger ones are zero."""
        own = self.equations(self._along_headings(self._range[1] * _FAR))
        growth = leading_eigenvalue(own.now).real
        growth = np.where(np.abs(growth) > _EQUAL * np.abs(own.now).max(axis=(1, 2)), growth, 0)
        return growth.reshape(self.count, -1, 2).max(axis=1)

    @cached_property
    def ill_posed(self) -> np.ndarray:
        near, far = self._far_growth.T
        return (near > 0) & (far > near * (_FAR[1] / _FAR[0]) ** 1.5)  # type: ignore[no-any-return]

    @cached_property
    def damped(self) -> np.ndarray:
        near, far = self._far_growth.T
        own = self.equations(self._along_headings(self._range[1] * _FAR[1:]))
        delayed = np.abs(own.delayed).sum(axis=(1, 2)).reshape(self.count, -1).max(axis=1)
        return (near < 0) & (far < 2 * near) & (delayed < -_FELT * far)  # type: ignore[no-any-return]

    def scan(self, count: int, pairs: bool = False) -> np.ndarray:
        """All states share it, and so share the transforms of their kernels."""
        if self._is_flat:
            return np.tile([1.0, 2.0, 3.0], (self.count, 1))
        (low, high), density = (
            self._range,
            _THOROUGH if count > _THOROUGH else _WITH_KERNELS if self._kernels else _COARSE,
        )
        density //= 1 + 2 * (len(self.headings) > 1 and density == _THOROUGH)
        k = np.geomspace(low, high, int(density * np.log10(high / low)) + 3)
        beyond = np.geomspace(1.5, _FAR[0], _COARSE)[: _COARSE * (not self.damped.all())]
        return np.tile(np.append(k, high * beyond), (self.count, 1))

    def lopsided_axes(self) -> list[bool]:
        """For each axis, whether mirroring it changes the equations, so that cosines along it are not their modes."""
        vector = np.sqrt(np.prod(self._range)) * np.linspace(0.6, 0.9, self.axes)
        plain, *mirrored = self._symbol(
            (vector * np.vstack([np.ones(self.axes), 1 - 2 * np.eye(self.axes)]))[None]
        )[0]
        return [bool(np.abs(other - plain).max() > _EQUAL**0.5 * np.abs(plain).max()) for other in mirrored]
