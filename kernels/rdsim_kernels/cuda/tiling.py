"""How a grid is shared out among blocks of threads."""

import math
from typing import NamedTuple

from rdsim_kernels.ir.stencil import Stencil, Unavailable

# Every card offers a block this much shared memory without being asked.
_SHARED_BYTES = 48 * 1024
# A block goes through this many planes, which spreads the cost of those beyond its two ends.
_DEPTH = 16
# A plane of fewer cells than this would give too few blocks to fill a card, if each went through many rows.
_MARCHING_CELLS = 2**21
# A block of 512 threads leaves each 128 registers. At second order, that does for so many components times axes.
_FEW_FLUXES = 6
_WARP = 32


class Tiling(NamedTuple):
    """Triples are for the kernel's three axes: planes, rows, and cells along a row."""

    slots: tuple[int, ...]  # These are the places of the grid's axes among those three.
    counts: tuple[int, ...]
    halos: tuple[int, ...]
    tile: tuple[int, ...]

    @property
    def threads(self) -> int:
        return self.tile[1] * self.tile[2]

    @property
    def blocks(self) -> int:
        return math.prod(-(-count // size) for count, size in zip(self.counts, self.tile, strict=True))

    @property
    def evaluations(self) -> float:
        """How often a cell is evaluated in a stage, on average, in a grid of whole tiles."""
        return 1 + sum(2 * halo / size for halo, size in zip(self.halos, self.tile, strict=True))


def choose_tiling(stencil: Stencil, kept: int, itemsize: int) -> Tiling:
    """The largest tile whose `kept` values for each cell fit in shared memory. Raises `Unavailable`."""
    shape, halo = stencil.shape, len(stencil.stencil_weights)
    marching = math.prod(shape) >= _MARCHING_CELLS
    slots = {1: (2,), 2: (0, 2) if marching else (1, 2), 3: (0, 1, 2)}[len(shape)]
    counts = tuple(shape[slots.index(slot)] if slot in slots else 1 for slot in range(3))
    halos = tuple(halo * (slot in slots) for slot in range(3))
    rows, lanes = (16 if halo == 1 and stencil.components * len(shape) <= _FEW_FLUXES else 8), _WARP
    if 1 not in slots:
        rows, lanes = 1, min(max(1 << (counts[2] - 1).bit_length(), _WARP), 4 * _WARP)
    while rows * lanes >= _WARP:
        # The sums of the error take two more values for each thread.
        values = kept * (rows + 2 * halos[1]) * (lanes + 2 * halo) + 2 * rows * lanes
        if values * itemsize <= _SHARED_BYTES:
            return Tiling(slots, counts, halos, (min(_DEPTH, counts[0]), rows, lanes))
        rows, lanes = (rows // 2, lanes) if rows > 1 else (1, lanes // 2)
    raise Unavailable("the model's fluxes need more shared memory than a block has")
