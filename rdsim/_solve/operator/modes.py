"""Constant-coefficient problems on a grid, solved mode by mode."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._problem.geometry import Geometry
from rdsim._solve.operator.native_axis import NativeAxis
from rdsim_kernels.cpu import series
from rdsim_kernels.xla import blocks
from rdsim_kernels.xla.transforms import ALWAYS_DENSE, Axis


def grid_axes(grid: Geometry, dense: Sequence[bool], native: bool = False) -> list[Axis]:
    """`native` asks for the transforms in C, on the axes that they suit."""
    entries = zip(range(-len(grid.shape), 0), grid.shape, grid.periodic, dense, strict=True)
    return [(NativeAxis if native and suits_native(entry[1]) else Axis)(*entry) for entry in entries]


def suits_native(count: int) -> bool:
    return count > ALWAYS_DENSE and series.suits(count)


def _by_fourier(axes: Sequence[Axis]) -> bool:
    """With no wall, one complex transform of all axes is quicker than a real one of each."""
    by_xla = not any(isinstance(axis, NativeAxis) for axis in axes)
    return by_xla and all(axis.periodic for axis in axes) and max(axis.count for axis in axes) > ALWAYS_DENSE


class Modes(NamedTuple):
    """The eigenvectors of a grid's Laplacian, with no-flux or periodic axes."""

    axes: Sequence[Axis]
    numbers: Sequence[np.ndarray]  # For each axis, the number of each mode. They broadcast over one species.
    parts: Sequence[Array]  # For each axis, the eigenvalues of −∂².

    @property
    def squares(self) -> Array:
        """The eigenvalues of −Δ, shaped as the amplitudes of one species."""
        return jnp.asarray(sum(self.parts))

    @classmethod
    def of(cls, axes: Sequence[Axis], squares: Callable[[int, np.ndarray], Array]) -> "Modes":
        """`squares` gives the part of one axis, from its number and the numbers of its modes."""
        numbers = [axis.modes for axis in axes]
        if _by_fourier(axes):
            numbers = [np.abs(np.fft.fftfreq(axis.count, 1 / axis.count)) for axis in axes]
            numbers[-1] = numbers[-1][: axes[-1].count // 2 + 1]
        spread = np.ix_(*numbers)
        return cls(axes, spread, [squares(axis, along) for axis, along in enumerate(spread)])

    def forward(self, u: Array) -> Array:
        if _by_fourier(self.axes):
            return jnp.fft.rfftn(u, axes=[axis.index for axis in self.axes])
        return reduce(lambda x, axis: axis.forward(x), self.axes, u)

    def backward(self, amplitudes: Array) -> Array:
        if _by_fourier(self.axes):
            return jnp.fft.irfftn(
                amplitudes, [axis.count for axis in self.axes], [axis.index for axis in self.axes]
            )
        return reduce(lambda x, axis: axis.inverse(x), self.axes, amplitudes)

    def spread(self, array: Array) -> Array:
        """The same for every mode."""
        return array[(..., *[None] * len(self.axes))]

    def laplacian(self, diffusion: Array) -> Array:
        """DΔ for each mode, from a matrix between species or from its diagonal."""
        return -self.spread(diffusion) * self.squares[(None,) * diffusion.ndim]

    def inverse(self, reaction: Array, diffusion: Array, scale: Array) -> Array:
        """(I − scale·(reaction + diffusion·Δ))⁻¹ for each mode, from two matrices between species."""
        return blocks.invert_shifted(self.spread(reaction) + self.laplacian(diffusion), scale)

    def multiply(self, matrices: Array, u: Array) -> Array:
        return self.backward(blocks.multiply(matrices, self.forward(u)))
