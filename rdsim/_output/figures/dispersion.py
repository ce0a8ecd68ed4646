"""Growth rate against wavenumber."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rdsim._base.atomic_files import FIGURE_SUFFIXES, check_output
from rdsim._output.figures.canvas import literal, new_figure, save_figure
from rdsim._studies.stability.curves import Cases, Curve, dispersion_curves


def _draw(curves: Sequence[Curve]) -> Figure:
    figure, ((axes,),) = new_figure(panel=(6.4, 4.2))
    axes.axhline(0, color="0.4", linewidth=0.8)
    lines = []
    for curve in curves:
        (line,) = axes.plot(curve.k, curve.growth)
        axes.fill_between(
            curve.k, 0, np.maximum(curve.growth, 0), color=line.get_color(), alpha=0.12, linewidth=0
        )
        marked = curve.modes[(curve.modes >= curve.k[0]) & (curve.modes <= curve.k[-1])]
        axes.plot(marked, np.interp(marked, curve.k, curve.growth), "o", color=line.get_color(), markersize=4)
        lines.append(line)
    # Short waves decay so fast that, drawn in full, they would flatten the part that matters.
    top = max(0, *(curve.growth.max() for curve in curves))
    depth = max(top, *(3 * abs(min(curve.growth[0], 0)) for curve in curves))
    dip = min(curve.growth[: curve.growth.argmax() + 1].min() for curve in curves)
    depth = max(depth, min(-dip, 4 * top))
    lowest = min(curve.growth.min() for curve in curves)
    bottom = min(max(lowest, -depth) if depth else lowest, 0)
    if top > bottom:
        axes.set_ylim(bottom - 0.05 * (top - bottom), top + 0.08 * (top - bottom))
    axes.set(xlim=(curves[0].k[0], curves[0].k[-1]), xlabel="wavenumber k", ylabel="growth rate")
    axes.legend(lines, [literal(curve.label) for curve in curves], frameon=False)
    return figure


def plot_dispersion(
    case: Cases,
    output: str | os.PathLike | None = None,
    *,
    k: tuple[float, float] | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Figure:
    """Draws the dispersion relation of a case's coexistence state.

    Args:
        case: A case or a result of `analyze`. Several share the figure: give a list, or a dictionary by label.
        output: A PNG, PDF or SVG file to save the figure in.
        k: The range of wavenumbers.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.
        overwrite: Whether to replace an existing output.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = rdsim.plot_dispersion("bd-cross", k=(0, 6))
    """
    if output is not None:
        check_output(output, FIGURE_SUFFIXES, overwrite)
    return save_figure(_draw(dispersion_curves(case, k, overrides)), output, overwrite)
