"""A front's profile, and its speed over a parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rdsim._output.figures.canvas import literal, new_figure

# The tails are shown until they are within this share of their ends.
_TAIL = 2e-3
_MARKERS = {"pulled": "o", "pushed": "s", "bistable": "D", "pulse": "^"}


def draw(found: Mapping[str, Any]) -> Figure:
    """`found` has the fields of a `Wave`."""
    curve, columns = found["curve"], {name: np.array(values) for name, values in found["profile"].items()}
    figure, (panels,) = new_figure(1, 1 + bool(curve), panel=(5.4, 3.8))
    x, shown = columns.pop("x", None), []
    for name, u in columns.items():
        panels[0].plot(x, u, label=literal(name))
        away = [np.flatnonzero(np.abs(u - end) > _TAIL * np.ptp(u)) for end in u[[0, -1]]]
        shown += [away[0][0], away[1][-1]] if np.ptp(u) else []
    if x is not None:
        panels[0].set_xlim(x[min(shown)], x[max(shown)])
        panels[0].legend(frameon=False)
    panels[0].set(xlabel="x − ct", title=f"{found['kind'].capitalize()}, c = {found['speed']:.6g}")
    if curve:
        order = np.argsort(curve["values"])
        values, speeds, linear, kinds = (
            np.array(curve[key])[order] for key in ("values", "speed", "linear_speed", "kind")
        )
        panels[1].plot(values, speeds, color="0.2", lw=1)
        for kind in (kind for kind in _MARKERS if kind in kinds):
            panels[1].plot(values[kinds == kind], speeds[kinds == kind], _MARKERS[kind], label=kind)
        if np.isfinite(linear).any():
            panels[1].plot(values, linear, "--", color="0.5", label="linear spreading speed")
        panels[1].set(xlabel=literal(curve["parameter"]), ylabel="speed")
        if any(kinds):
            panels[1].legend(frameon=False)
    return figure
