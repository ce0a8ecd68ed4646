"""Scenes for grids: curves and a space-time plot in 1D, maps in 2D, and slices in 3D."""

import itertools
from operator import itemgetter
from typing import Any

import numpy as np

from rdsim._output.figures.canvas import literal
from rdsim._output.figures.scene import Raster, Scene
from rdsim._output.figures.styling import LINE, along
from rdsim._output.results.scales import Extent
from rdsim._output.results.series import Series, spread


def curves(series: Series, index: int | None) -> Scene:
    scene = Scene(series, len(series.species), [(4.2, 2.7)] * 2, index is None)
    (axis,) = series.axes
    times, places, history = series.history(400, 800)

    def draw(i: int, profile: Any, chart: Any) -> None:
        name = literal(series.species[i])
        for earlier in spread(len(times), 6)[:-1] if index is not None else ():
            profile.plot(places, history[i, earlier], color="0.78", linewidth=0.8)
        centres = series.centres(axis)
        (line,) = profile.plot(centres, np.zeros(len(centres)), color=LINE, marker="o" * (len(centres) < 12))
        scene.follow(line, lambda frame, t: line.set_ydata(frame[i]))
        profile.set(xlim=series.extent(axis), xlabel=axis, **along("y", series.scales[i]))
        profile.set_title(name if index is None else f"{name} (grey: other times)")
        scene.add_history(chart, times, places, history[i], series.scales[i])
        chart.set(xlabel=axis, title=name, xlim=series.extent(axis))

    for i, panels in enumerate(scene.panels):
        draw(i, *panels)
    return scene


def maps(series: Series, index: int | None) -> Scene:
    """Every plane through the middle of the domain, all on one scale of length.

    An animation's colours span the whole run, and a still's the frame shown.
    """
    planes = list(itertools.combinations(range(len(series.axes)), 2))
    extents = [series.extent(axis) for axis in series.axes]
    lengths = np.array([abs(high - low) for low, high in extents])
    widest, tallest = lengths[:-1].max(), lengths[1:].max()
    inches = min(7.5 / widest, 5.5 / tallest, 3.84 / np.sqrt(widest * tallest)) * (
        1 if len(planes) == 1 else 0.65
    )
    # Only a domain too thin to see, beyond about 100 to 1, is stretched.
    sizes = [(max(inches * lengths[a], 0.06), max(inches * lengths[b], 0.06)) for a, b in planes]
    scene = Scene(series, len(series.species), sizes, index is None)
    if index is None:
        scales = series.scales
    else:
        scales = list(map(series.look.scale_of, series.species, map(Extent.of, series.frame(index))))
    for i, panels in enumerate(scene.panels):
        for axes, (a, b) in zip(panels, planes, strict=True):
            cut = {k: count // 2 for k, count in enumerate(series.shape) if k not in (a, b)}
            pick = itemgetter((i, *(cut.get(k, slice(None)) for k in range(len(series.axes)))))
            scene.add_field(Raster(axes, pick, scales[i]), (*extents[a], *extents[b]))
            where = "".join(
                f" at {series.axes[k]} = {series.centres(series.axes[k])[at]:.4g}" for k, at in cut.items()
            )
            axes.set(xlabel=series.axes[a], ylabel=series.axes[b], title=literal(series.species[i]) + where)
    return scene
