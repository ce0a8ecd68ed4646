"""Turns states into frames for the page.

A frame is the length of its header in four bytes, that header in JSON, the time series in float64, and then each panel.
A line's panel is its values in float32. Others are a byte for each cell: its colour, or `LEVELS` outside a mask.
"""

import json
import struct
from collections import deque
from typing import Any

import numpy as np

from rdsim._base.display import strict_json
from rdsim._base.errors import InputError
from rdsim._explore.habitat import Habitat
from rdsim._explore.messages import MOST_SHOWN, Limits, Place, Scales
from rdsim._output.results.scales import Extent, Look, Scale, fit_scale
from rdsim._problem.case import Case

LEVELS = 255
# The time series hold this many points, which at full speed is the last twenty seconds.
_POINTS = 600


class Display:
    """The choices of what to show, and the time series so far."""

    def __init__(self, case: Case) -> None:
        self.habitat, self._species = Habitat(case), case.species
        self.shown = list(range(min(len(case.species), MOST_SHOWN)))
        self._logarithmic = False
        self._limits: dict[int, tuple[float, float]] = {}
        self._scales: dict[int, Scale] = {}
        self._probe: tuple[int, ...] | None = None
        # Each row has t, the means and the probed values.
        self._series: deque[np.ndarray] = deque(maxlen=_POINTS)

    def check_species(self, index: int) -> None:
        if index >= len(self._species):
            raise InputError(f"species: the model has only {len(self._species)}.")

    def choose_scales(self, choice: Scales) -> None:
        held = self._scales if choice.held and choice.logarithmic == self._logarithmic else {}
        self._logarithmic, self._limits = choice.logarithmic, {i: scale[:2] for i, scale in held.items()}

    def fix_limits(self, given: Limits) -> None:
        self.check_species(given.species)
        Look(self.look().scale, (given.low, given.high)).check([""])
        self._limits[given.species] = given.low, given.high

    def look(self, colours: str | None = None) -> Look:
        limits = {self._species[i]: ends for i, ends in self._limits.items() if i in self.shown}
        return Look("log" if self._logarithmic else "linear", limits, colours)

    def probe(self, case: Case, at: Place) -> None:
        cell = self.habitat.cell_at(at)
        if case.mask is not None and not case.mask[cell]:
            raise InputError("That point lies outside the habitat.")
        self._probe = cell
        for row in self._series:
            row[1 + len(self._species) :] = np.nan

    def record(self, case: Case, t: float, state: np.ndarray) -> None:
        """Adds a point to the time series, in place of any that are not earlier."""
        while self._series and self._series[-1][0] >= t:
            self._series.pop()
        probed = (
            np.full(len(state), np.nan) if self._probe is None else [field[self._probe] for field in state]
        )
        self._series.append(np.concatenate([[t], case.domain.mean(state, case.parameters), probed]))

    def _panel(self, case: Case, index: int, field: np.ndarray) -> np.ndarray:
        field = field if case.mask is None else np.where(case.mask, field, np.nan)
        values = self.habitat.shown(field) if field.ndim else np.array(self._series)[:, 1 + index]
        extent = Extent.of(field if field.ndim else values)
        scale = self._scales[index] = fit_scale(extent, self._logarithmic, self._limits.get(index))
        if self.habitat.kind in ("point", "line"):
            with np.errstate(over="ignore"):
                return values.astype("<f4")
        return scale.levels(values.T[::-1] if values.ndim == 2 else values, LEVELS)

    def _geometry(self, case: Case, t: float) -> dict[str, Any]:
        habitat, names = self.habitat, case.domain.axes
        ends = case.domain.extent({**case.parameters, "t": t}) or [(0, count - 1) for count in habitat.shape]

        def position(axis: int, cell: int) -> str:
            low, high = ends[axis]
            at = low + (high - low) * (cell + 0.5) / habitat.shape[axis] if case.domain.dimension else cell
            return f"{names[axis]} = {at:.4g}"

        probe = self._probe or ()
        return {
            "axes": [[names[axis], *ends[axis]] for axis in habitat.axes],
            "slice": position(habitat.cut, habitat.level) if len(ends) == 3 else "",
            "probe": {"at": habitat.place_of(probe), "label": ", ".join(map(position, range(3), probe))}
            if probe
            else None,
        }

    def frame(self, case: Case, t: float, state: np.ndarray, **more: Any) -> bytes:
        panels = [self._panel(case, index, state[index]) for index in self.shown]
        columns = [0, *(1 + index + part * len(state) for part in (0, 1) for index in self.shown)]
        series = np.array(self._series, "<f8")[:, columns]
        header = {
            "t": t,
            "points": len(series),
            "shape": panels[0].shape,
            "panels": [{"species": index, **self._scales[index]._asdict()} for index in self.shown],
            "held": bool(self._limits),
            **self._geometry(case, t),
            **more,
        }
        text = json.dumps(strict_json(header)).encode()
        text += b" " * (-(len(text) + 4) % 8)  # The arrays must begin at a multiple of their numbers' size.
        return b"".join(
            [struct.pack("<I", len(text)), text, series.tobytes(), *(panel.tobytes() for panel in panels)]
        )
