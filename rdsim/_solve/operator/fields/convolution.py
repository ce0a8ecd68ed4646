"""Convolutions. A kernel is folded onto one period of the grid, which between walls includes its mirror image."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdsim._base.errors import InputError
from rdsim._problem.expression import evaluate
from rdsim._problem.geometry import Grid
from rdsim._problem.model.fields import Field
from rdsim._problem.model.kernels import Kernel, kernel_at
from rdsim._solve.operator.modes import Modes

# A long tail is followed over this many cells in all. What lies beyond is spread evenly.
_MOST_CELLS = 2**21
# The spectrum is bounded at this many wavenumbers, spread geometrically from the longest wave to the shortest.
RUNGS = 8
# A line of up to this many cells can be summed directly.
MOST_DIRECT = 8192
# It is, where values span more than this range, since a transform would bury the smallest in round-off.
_WIDEST_RANGE = 1e-6


class Transformed(NamedTuple):
    """A kernel on a grid. All entries are real arrays."""

    real: Any  # This is the spectrum over one period, as `rfftn` orders it.
    imaginary: Any
    envelope: Any  # [rung]. It bounds the spectrum from each rung on.
    taps: Any  # On a line, these are the weights for displacements from −cells to cells.
    reach: Any  # So many of them on each side matter.
    mass: Any


def rungs(shape: tuple[int, ...]) -> np.ndarray:
    """Wavenumbers, as fractions of the highest."""
    return np.geomspace(1 / max(shape, default=1), 1, RUNGS)


def _periods(grid: Grid) -> list[int]:
    return [count * (2 - ring) for count, ring in zip(grid.shape, grid.periodic, strict=True)]


def _folded(kernel: Kernel, grid: Grid, spacing: list[float], mirrored: bool) -> np.ndarray:
    """The mass in each cell of one period, with zero displacement first."""
    wanted = [math.ceil(min(kernel.reach / size, _MOST_CELLS)) for size in spacing]
    periods, most = _periods(grid), int(_MOST_CELLS ** (1 / len(spacing)) / 2)
    limits = [
        max(most, period) if mirrored or ring else period // 2 - 1
        for period, ring in zip(periods, grid.periodic, strict=True)
    ]
    counts = np.minimum(wanted, limits)
    masses, folded = kernel.weights(spacing, counts.tolist()), np.zeros(periods)
    whole = (counts == wanted).all()
    if whole and masses.any():  # What subdivision left of the exact mass is shared out in proportion.
        masses = masses + (kernel.mass - masses.sum()) * np.abs(masses) / np.abs(masses).sum()
    np.add.at(
        folded,
        np.ix_(*(np.arange(-n, n + 1) % period for n, period in zip(counts, periods, strict=True))),
        masses,
    )
    return folded + (kernel.mass - folded.sum()) / folded.size * (
        not whole and (mirrored or all(grid.periodic))
    )


@functools.lru_cache(maxsize=32)
def _transformed(
    kernel: Kernel, grid: Grid, spacing: tuple[float, ...], mirrored: bool, smooth: bool
) -> Transformed:
    periods = _periods(grid)
    turns = [*map(np.fft.fftfreq, periods[:-1]), np.fft.rfftfreq(periods[-1])]
    taps, reach = np.zeros(1), 0
    if smooth:  # Means over cells would hold these discretisations to second order.
        spectrum = kernel.on_lattice(
            [2 * np.pi * along / size for along, size in zip(turns, spacing, strict=True)]
        )
    else:
        folded = _folded(kernel, grid, list(spacing), mirrored)
        spectrum = np.fft.rfftn(folded)
        if len(periods) == 1:
            offsets, half = np.arange(-grid.shape[0], grid.shape[0] + 1), periods[0] / 2
            taps = folded[offsets % periods[0]] * np.where(
                np.abs(offsets) == half, 0.5, np.abs(offsets) < half
            )
            reach = np.abs(offsets[taps != 0]).max(initial=0)
    fractions = 2 * functools.reduce(np.maximum, map(np.abs, np.ix_(*turns)))
    envelope = [
        np.abs(spectrum).max(initial=0, where=fractions >= low) for low in (0, *rungs(grid.shape)[:-1])
    ]
    return Transformed(
        spectrum.real, spectrum.imag, np.array(envelope), taps, np.float64(reach), np.float64(kernel.mass)
    )


def transformed(field: Field, grid: Grid, parameters: Mapping[str, float], smooth: bool) -> Transformed:
    kernel, spacing = kernel_at(field.key, field.kernel, grid.axes, parameters), grid.spacing(parameters)
    return _transformed(kernel, grid.box, tuple(map(float, spacing)), field.outside is None, smooth)


def stays_even(field: Field, grid: Grid, parameters: Mapping[str, float]) -> bool:
    """Whether the kernel is even, and not just at these values of the parameters."""
    others = {name: 1.07 * value + 0.01 * (value == 0) for name, value in parameters.items()}
    try:
        return all(
            kernel_at(field.key, field.kernel, grid.axes, values).is_even for values in (parameters, others)
        )
    except InputError:
        return False


class Convolution:
    """`modes` are given if the kernel is even, so that they are its eigenvectors. `direct` allows plain sums."""

    def __init__(
        self,
        field: Field,
        data: Transformed,
        grid: Grid,
        modes: Modes | None,
        active: Array | None,
        values: Mapping[str, Any],
        direct: bool,
    ) -> None:
        self.data, self._grid, self._active, self._direct = data, grid, active, direct
        self._outside = None if field.outside is None else evaluate(field.outside, values, jnp)
        self._modes = modes if field.outside is None else None
        self._factors = None if modes is None else self.on(modes)
        self._beyond = None if active is None else self._by_transform(1 - active.astype(data.real.dtype))

    def on(self, modes: Modes) -> Array:
        """The even part of the spectrum, for each mode."""
        return self.data.real[tuple(numbers.astype(int) for numbers in modes.numbers)]  # type: ignore[no-any-return]

    def _extended(self, a: Array, axis: int, before: int, after: int) -> Array:
        mode = "wrap" if self._grid.periodic[axis] else "symmetric" if self._outside is None else "constant"
        return jnp.pad(a, [(before, after) if other == axis else (0, 0) for other in range(a.ndim)], mode)

    def _by_transform(self, a: Array) -> Array:
        if self._modes is not None:
            return self._modes.backward(self._factors[None] * self._modes.forward(a[None]))[0]  # type: ignore[index]
        periods = _periods(self._grid)
        for axis, period in enumerate(periods):
            a = self._extended(a, axis, 0, period - a.shape[axis])
        whole = jnp.fft.irfftn(jnp.fft.rfftn(a) * lax.complex(self.data.real, self.data.imaginary), periods)
        return whole[tuple(map(slice, self._grid.shape))]

    def _by_sums(self, reach: int, a: Array) -> Array:
        taps = self.data.taps[len(a) - reach : len(a) + reach + 1]
        return jnp.convolve(self._extended(a, 0, reach, reach), taps, "valid", precision="highest")

    def _over_box(self, a: Array) -> Array:
        if not self._direct:
            return self._by_transform(a)
        reaches, size = [max(len(a) // 8**power, 1) for power in (2, 1, 0)], jnp.abs(a)
        choice = jnp.where(
            size.min() >= _WIDEST_RANGE * size.max(), 0, 1 + (self.data.reach > np.array(reaches[:-1])).sum()
        )
        return lax.switch(
            choice, [self._by_transform, *(functools.partial(self._by_sums, n) for n in reaches)], a
        )  # type: ignore[no-any-return]

    def __call__(self, a: Array) -> Array:
        """Outside a mask there are no mirror images. Each cell then takes the outside to be like itself."""
        level = 0 if self._outside is None else self._outside
        inner = a - level if self._active is None else jnp.where(self._active, a - level, 0)
        if self._outside is not None:
            return self._over_box(inner) + level * self.data.mass
        return self._over_box(inner) if self._beyond is None else self._over_box(inner) + self._beyond * a
