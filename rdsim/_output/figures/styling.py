"""Scales and colours, in Matplotlib's terms."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LogNorm, Normalize

from rdsim._base.errors import InputError, nearest
from rdsim._output.results.scales import Scale

OUTSIDE = "#dedede"  # Masked cells have this colour.
LINE, CURSOR = "#1f5f9f", "#d62728"


def colour_map(choice: Any = None) -> Colormap:
    choice = "viridis" if choice is None else choice
    if not isinstance(choice, Colormap):
        if not isinstance(choice, str) or choice not in colormaps:
            raise InputError(
                f"cmap: Matplotlib has no colour map {choice!r:.40}. {nearest(str(choice), colormaps)}"
            )
        choice = colormaps[choice]
    return choice.with_extremes(bad=OUTSIDE)  # type: ignore[no-any-return]


def norm(scale: Scale) -> Normalize:
    return (LogNorm if scale.logarithmic else Normalize)(scale.low, scale.high)


def coloured(values: np.ndarray, scale: Scale) -> np.ndarray:
    """On a logarithmic scale, zero and less lie below its end. Matplotlib would show them as masked."""
    return np.where(values <= 0, scale.low / 2, values) if scale.logarithmic else values


def along(axis: str, scale: Scale, margin: float = 0.05) -> dict[str, Any]:
    """The settings of the "x" or "y" axis of a panel."""
    return {f"{axis}scale": "log" if scale.logarithmic else "linear", f"{axis}lim": scale.padded(margin)}


def colour_bar(figure: Any, scale: Scale, colours: Colormap, **place: Any) -> Any:
    """It ends in an arrow where values lie beyond it."""
    bar = figure.colorbar(ScalarMappable(norm(scale), colours), extend=scale.exceeded, **place)
    if not scale.logarithmic:
        bar.ax.ticklabel_format(axis="y", scilimits=(-3, 5))
    bar.ax.yaxis.set_offset_position("left")
    return bar
