"""The Jacobian of a line of cells as a block-tridiagonal matrix, so that a solve costs time linear in the cells.

Neighbouring cells form a group, wide enough that only neighbouring groups are coupled. A ring is folded first, so that
its two halves lie side by side. Moving every third group at once then gives all blocks from a few derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdsim_kernels.cpu import tridiagonal as native
from rdsim_kernels.xla import tridiagonal as plain

# The work for a block grows with the cube of its size. Beyond this size an iteration is cheaper.
_LARGEST_BLOCK = 48

Linear = Callable[[Array], Array]


class Band(NamedTuple):
    species: int
    cells: int
    group: int  # A block holds this many cells.
    folded: bool
    native: bool

    @property
    def _order(self) -> np.ndarray:
        """The cell at each place along the folded ring."""
        places = np.arange(self.cells)
        return np.where(places % 2, self.cells - 1 - places // 2, places // 2)

    def _grouped(self, u: Array) -> Array:
        """[species, cell] as [unknown of a block, block]. The last block is filled up with zeros."""
        u = jnp.pad(u[:, self._order] if self.folded else u, [(0, 0), (0, -self.cells % self.group)])
        return u.reshape(self.species, -1, self.group).swapaxes(1, 2).reshape(self.species * self.group, -1)

    def _ungrouped(self, x: Array) -> Array:
        u = x.reshape(self.species, self.group, -1).swapaxes(1, 2).reshape(self.species, -1)[:, : self.cells]
        return u[:, np.argsort(self._order)] if self.folded else u

    def _blocks(self, matrix: Linear, like: Array) -> Array:
        size, places = self.species * self.group, np.arange(-(-self.cells // self.group))
        thirds = jnp.asarray(places % 3 == np.arange(3)[:, None], like.dtype)
        units = jnp.eye(size, dtype=like.dtype)

        def columns(third: Array, unit: Array) -> Array:
            return self._grouped(matrix(self._ungrouped(unit[:, None] * third[None])))

        found = lax.optimization_barrier(jax.vmap(jax.vmap(columns, (None, 0), 1), (0, None))(thirds, units))
        # An infinite slope, such as that of √u at zero, is left to the explicit part.
        found = jnp.where(jnp.isfinite(found), found, 0)
        choices = (np.broadcast_to((places + offset) % 3, (1, 1, len(places))) for offset in (-1, 0, 1))
        return jnp.stack(
            [jnp.where(third == 0, found[0], jnp.where(third == 1, found[1], found[2])) for third in choices]
        )

    def solver(self, matrix: Linear, like: Array, scale: Array, differentiable: bool) -> Linear:
        """b → (I − scale·matrix)⁻¹ b."""
        factorise = (native if self.native else plain).solver
        blocks = lax.stop_gradient(-scale * self._blocks(matrix, like))
        blocks = (
            blocks + np.einsum("p,ij->pij", [0, 1, 0], np.eye(blocks.shape[1])).astype(like.dtype)[..., None]
        )
        solve = factorise(blocks)

        def direct(b: Array) -> Array:
            return self._ungrouped(solve(self._grouped(b)))

        def transposed(_: Linear, b: Array) -> Array:
            lower, diagonal, upper = blocks.swapaxes(1, 2)
            mirrored = jnp.stack([jnp.roll(upper, 1, -1), diagonal, jnp.roll(lower, -1, -1)])
            return self._ungrouped(factorise(mirrored)(self._grouped(b)))

        if not differentiable:
            return direct
        return lambda b: lax.custom_linear_solve(
            lambda x: x - scale * matrix(x), b, lambda _, b: direct(b), transposed
        )


def band_of_line(species: int, cells: int, halo: int, periodic: bool, on_cpu: bool) -> Band | None:
    """None if the blocks would be too large. `on_cpu` asks for the solver in C."""
    group = halo * (1 + periodic)
    return Band(species, cells, group, periodic, on_cpu) if species * group <= _LARGEST_BLOCK else None


def load_band(species: int, halo: int, periodic: bool, dtype: str) -> bool:
    """Builds and registers the solver in C, if the blocks are small enough. Raises `Unavailable`."""
    if band := band_of_line(species, 1, halo, periodic, True):
        native.load(species * band.group, dtype)
    return band is not None
