"""The spatial modes of a rectangle: cosines between walls, and waves along periodic axes."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdsim._problem.geometry import Grid
from rdsim._studies.continuation.normal_forms import criticality
from rdsim._studies.continuation.records import Mode, Row
from rdsim._studies.continuation.setting import ContinuationContext
from rdsim._studies.stability.expansion.hopf import lyapunov_coefficients


@dataclass
class Modes:
    """Modes with the same wavenumber share a block. Block 0 is the uniform mode."""

    members: list[list[Mode]]
    weights: np.ndarray  # [block, matrix of Field.transport]
    beyond: np.ndarray  # The weights of a few higher modes tell whether any bifurcation was left out.

    def block_of(self, mode: Mode | None) -> int:
        return next((block for block, group in enumerate(self.members) if mode in group), 0)


NO_MODES = Modes([[]], np.zeros((1, 1)), np.zeros((0, 1)))


def list_modes(
    setting: ContinuationContext, grid: Grid, count: int, drifts: int, apart: bool = False
) -> Modes:
    """The uniform mode and the `count` longest waves that the grid can hold.

    `drifts` counts drifting axes. With `apart`, waves of one length differ even without those.
    """
    # Two unrelated points of the ranges: modes share a block only if they do so for any size of the domain.
    fractions = np.array([[0.382, 0.707], [0.854, 0.236]])[:, : len(setting.names)]
    places = setting.ranges[:, 0] + fractions * np.diff(setting.ranges)[:, 0]
    lowest = np.array(
        [
            grid.lowest_wavenumbers(setting.case.parameters | dict(zip(setting.names, at, strict=True)))
            for at in places
        ]
    )
    highest = [min(top, count) for top in grid.highest_modes]
    # With drift, waves that lean opposite ways differ.
    spans = [np.arange(-top if drifts and axis else 0, top + 1) for axis, top in enumerate(highest)]
    numbers = np.stack(np.meshgrid(*spans, indexing="ij"), axis=-1).reshape(-1, len(spans))
    numbers = numbers[numbers[np.arange(len(numbers)), (numbers != 0).argmax(axis=1)] >= 0]
    squares = numbers**2 @ lowest.T**2
    order = np.lexsort((-numbers[:, 0], *squares.T.astype(np.float32)))[: count + 1]

    def key(index: int) -> tuple:
        return (
            tuple(numbers[index]) if drifts or apart else tuple(f"{value:.11e}" for value in squares[index])
        )

    members = [[tuple(numbers[i].tolist()) for i in group] for _, group in itertools.groupby(order, key)]

    def weigh(modes: np.ndarray) -> np.ndarray:
        parts = [np.zeros((len(modes), 1)), -(modes**2.0)]
        return np.hstack([*parts, -1j * modes[:, :drifts]] if drifts else parts)

    first = np.array([group[0] for group in members])
    outer = first[-1] if first[-1].any() else np.eye(len(spans))[0]
    return Modes(members, weigh(first), weigh(np.outer(np.geomspace(1.02, 100, 60), outer)))


def shape_of(grid: Grid, mode: Mode) -> np.ndarray:
    """A mode's values at the cell centres."""
    shape = np.ones(())
    for number, cells, ring in zip(mode, grid.shape, grid.periodic, strict=True):
        shape = np.multiply.outer(
            shape, np.cos((1 + ring) * np.pi * number * (np.arange(cells) + 0.5) / cells)
        )
    return shape


def mode_coefficients(setting: ContinuationContext, hopf: Row, mode: Mode) -> dict[str, Any]:
    """The first Lyapunov coefficient of a mode's standing wave, and on a ring that of its travelling wave too."""
    if setting.case.fields("delay"):
        return {}
    case = setting.case.at(dict(zip(setting.names, hopf.parameters.tolist(), strict=True)))
    standing, travelling = lyapunov_coefficients(case, hopf.state, mode, hopf.details["frequency"])
    first = travelling if standing is None else standing
    both = {"lyapunov_travelling": travelling} if None not in (standing, travelling) else {}
    return {} if first is None else {"lyapunov": first, "criticality": criticality(first), **both}
