"""Growth rate against wavenumber."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rdsim._base.atomic_files import FIGURE_SUFFIXES, check_output
from rdsim._output.figures.canvas import given_axes, literal, new_figure, save_figure, whole_figure
from rdsim._studies.stability.curves import Cases, Curve, dispersion_curves, growth_range


def _draw(curves: Sequence[Curve], axes: Axes) -> None:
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
    bottom, top = growth_range(curves)
    if top > bottom:
        axes.set_ylim(bottom, top)
    axes.set(xlim=(curves[0].k[0], curves[0].k[-1]), xlabel="wavenumber k", ylabel="growth rate")
    axes.legend(lines, [literal(curve.label) for curve in curves], frameon=False)


def plot_dispersion(
    case: Cases,
    output: str | os.PathLike | None = None,
    *,
    k: tuple[float, float] | None = None,
    ax: Axes | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Figure:
    """Draws the dispersion relation of a case's coexistence state.

    Args:
        case: A case or a result of `analyze`. Several share the figure: give a list, or a dictionary by label.
        output: A PNG, PDF or SVG file to save the figure in.
        k: The range of wavenumbers.
        ax: Matplotlib axes to draw into.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.
        overwrite: Whether to replace an existing output.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = rdsim.plot_dispersion("bd-cross", k=(0, 6))
    """
    if output is not None:
        check_output(output, FIGURE_SUFFIXES, overwrite)
    (axes,) = new_figure(panel=(6.4, 4.2))[1][0] if ax is None else given_axes(ax, 1, "figure")
    _draw(dispersion_curves(case, k, overrides), axes)
    return save_figure(whole_figure(axes), output, overwrite)
