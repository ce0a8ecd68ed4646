"""Constant-coefficient problems on a grid, solved mode by mode."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from jax import Array

from rdsim._problem.geometry import Geometry
from rdsim_kernels.xla import blocks
from rdsim_kernels.xla.transforms import Axis


def grid_axes(grid: Geometry, dense: Sequence[bool]) -> list[Axis]:
    indices = range(-len(grid.shape), 0)
    return [Axis(*entry) for entry in zip(indices, grid.shape, grid.periodic, dense, strict=True)]


class Modes(NamedTuple):
    """The eigenvectors of a grid's Laplacian, with no-flux or periodic axes."""

    axes: Sequence[Axis]
    squares: Array  # [*cells]. These are the eigenvalues of −Δ.

    def inverse(self, reaction: Array, diffusion: Array, scale: Array) -> Array:
        """(I − scale·(reaction + diffusion·Δ))⁻¹ for each mode, from two matrices between species."""
        spatial = (..., *[None] * len(self.axes))
        return blocks.invert_shifted(reaction[spatial] - self.squares[None, None] * diffusion[spatial], scale)

    def multiply(self, matrices: Array, u: Array) -> Array:
        amplitudes = blocks.multiply(matrices, reduce(lambda x, axis: axis.forward(x), self.axes, u))
        return reduce(lambda x, axis: axis.inverse(x), self.axes, amplitudes)
