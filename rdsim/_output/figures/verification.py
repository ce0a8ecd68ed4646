"""A run's estimated errors against time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rdsim._output.figures.canvas import literal, new_figure

# Three panels fit across a page.
_COLUMNS = 3
_MARKED_FRAMES = 30  # With more frames than this, markers would hide the lines.
_CURVES = {
    "error": ("whole error", "-", "black"),
    "time_error": ("time steps", "--", "C0"),
    "space_error": ("grid", ":", "C1"),
}


def draw_errors(found: Mapping[str, Any]) -> Figure:
    """`found` has the fields of a `Verification`. Each species gets a panel."""
    species, times = found["species"], np.array(found["times"])
    columns = min(len(species), _COLUMNS)
    figure, panels = new_figure(-(-len(species) // columns), columns, sharey=True)
    for axes, (name, curves) in zip(panels.flat, species.items(), strict=False):
        for quantity, (label, style, colour) in _CURVES.items():
            # The initial state has no error, which a logarithmic axis cannot show.
            errors = np.array(curves[quantity], float)[1:]
            if (errors > 0).any():
                marker = "o" if len(times) <= _MARKED_FRAMES else ""
                shown = np.where(errors > 0, errors, np.nan)
                axes.semilogy(times[1:], shown, style, color=colour, marker=marker, markersize=3, label=label)
        if not found["reliable"]:
            axes.axvspan(found["reliable_until"], times[-1], color="0.9", zorder=0, label="no estimate holds")
        axes.set(title=literal(name), xlabel="t", xlim=(times[0], times[-1] + 0.02 * np.ptp(times)))
        axes.grid(alpha=0.3)
    for axes in panels.flat[len(species) :]:
        axes.set_visible(False)
    for axes in panels[:, 0]:
        axes.set_ylabel("relative L² error")
    if panels[0, 0].get_legend_handles_labels()[0]:
        panels[0, 0].legend(fontsize="small")
    return figure
