"""Plain figures of a run, with one panel for each thing shown: a row of times, means, or the user's own axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rdsim._base.errors import InputError
from rdsim._output.figures.canvas import given_axes, literal, new_figure, whole_figure
from rdsim._output.figures.networks import draw_graph, drawn_graph
from rdsim._output.figures.styling import LINE, along, colour_bar, colour_map, coloured, norm
from rdsim._output.results.means import over_space, over_time
from rdsim._output.results.scales import Extent, Scale
from rdsim._output.results.series import Series

# A row has at most this many panels, which are this wide in inches. More could not be read on a page.
_MOST_TIMES, _WIDTH = 12, 2.7


def _panels(series: Series, columns: int, ax: Any, size: tuple[float, float]) -> tuple[Figure, np.ndarray]:
    """[quantity, column]. A single column is laid out as a row."""
    shape = len(series.species), columns
    if ax is not None:
        grid = given_axes(ax, shape[0] * columns, "species" + " and time" * (columns > 1)).reshape(shape)
        return whole_figure(grid[0, 0]), grid
    figure, grid = new_figure(*(shape if columns > 1 or shape[0] > 4 else shape[::-1]), size)
    figure.suptitle(literal(series.title), size=10)
    return figure, grid.reshape(shape)


def _draw_field(axes: Axes, series: Series, field: np.ndarray, scale: Scale) -> str:
    """Returns where the slice lies, if it is one."""
    first, *others = series.axes
    if not others:
        axes.plot(series.centres(first), field, color=LINE, marker="o" * (len(field) < 12))
        axes.set(xlim=series.extent(first), xlabel=first, **along("y", scale))
        return ""
    middle = series.shape[-1] // 2
    axes.imshow(
        coloured(field[..., middle] if others[1:] else field, scale).T,
        colour_map(series.look.cmap),
        norm(scale),
        origin="lower",
        extent=(*series.extent(first), *series.extent(others[0])),
    )
    axes.set(xlabel=first, ylabel=others[0])
    return "".join(f", {axis} = {series.centres(axis)[middle]:.4g}" for axis in others[1:])


def _states(series: Series, frames: np.ndarray, captions: Sequence[str], ax: Any) -> Figure:
    """Frames [column, quantity, *cells]. Each quantity has one scale for all of its columns."""
    graph, is_map = drawn_graph(series), len(series.axes) > 1
    aspect = np.ptp(series.extent(series.axes[1])) / np.ptp(series.extent(series.axes[0])) if is_map else 0.8
    width = _WIDTH if len(frames) > 1 else 1.3 * _WIDTH
    size = width + 0.9 / len(frames), float(np.clip(aspect, 0.2, 2)) * (width - 0.3) + 0.7
    figure, grid = _panels(series, len(frames), ax, size)
    colours = colour_map(series.look.cmap)
    for name, row, fields in zip(series.species, grid, frames.swapaxes(0, 1), strict=True):
        scale = series.look.scale_of(name, Extent.of(fields))
        for axes, field, caption in zip(row, fields, captions, strict=True):
            if graph is None:
                caption += _draw_field(axes, series, field, scale)
            else:
                draw_graph(axes, graph, scale, colours).set_array(coloured(field, scale))
            axes.set_title(f"{literal(name)}, {caption}")
            if ax is None and axes is not row[0]:
                axes.set_ylabel("")
                axes.tick_params(which="both", labelleft=False)
        if is_map or graph is not None:
            colour_bar(row[-1].figure, scale, colours, cax=row[-1].inset_axes((1.04, 0, 0.05, 1)))
    return figure


def _in_time(series: Series, values: np.ndarray, labels: str, ax: Any) -> Figure:
    """Values [time, quantity]."""
    figure, grid = _panels(series, 1, ax, (4.4, 3.0))
    for name, (axes,), curve in zip(series.species, grid, values.T, strict=True):
        axes.plot(series.times, curve, color=LINE, marker="o" * (len(curve) < 12))
        scale = series.look.scale_of(name, Extent.of(curve))
        axes.set(xlabel="t", ylabel=labels.format(literal(name)), **along("y", scale))
        axes.margins(x=0)
    return figure


def draw(series: Series, times: Sequence[float] | None, mean: str | None, ax: Any) -> Figure:
    if mean not in (None, "space", "time"):
        raise InputError(f'mean: expected "space" or "time"; found {mean!r:.40}.')
    if times is not None and mean is not None:
        raise InputError("time: a mean is taken over all frames. To leave some out, slice the dataset.")
    if not series.axes:
        if times is not None or mean == "time":
            raise InputError("time, mean: an ODE has no field to show. Leave these out, for its time series.")
        return _in_time(series, over_space(series), "{}", ax)
    if mean == "space":
        return _in_time(series, over_space(series), "mean of {}", ax)
    if mean == "time":
        caption = f"mean over t = {series.times[0]:.6g} to {series.times[-1]:.6g}"
        return _states(series, over_time(series)[None], [caption], ax)
    if times is not None and not 0 < len(times) <= _MOST_TIMES:
        raise InputError(f"time: expected 1 to {_MOST_TIMES} times; found {len(times)}.")
    indices = [series.index_at(time) for time in ([None] if times is None else times)]  # type: ignore[list-item]
    captions = [f"t = {series.times[index]:.6g}" for index in indices]
    return _states(series, np.stack(list(map(series.frame, indices))), captions, ax)
