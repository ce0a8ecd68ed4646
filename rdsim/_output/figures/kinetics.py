"""The scene for an ODE: time series, and a phase portrait with nullclines."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from rdsim._base.errors import InputError
from rdsim._base.floats import TINY
from rdsim._output.figures.canvas import literal
from rdsim._output.figures.scene import Scene
from rdsim._output.figures.styling import CURSOR, LINE, along
from rdsim._output.results.series import Series
from rdsim._output.results.stored import stored_case

# Nullclines are found on a grid with this many points each way, which looks smooth at a panel's size.
_POINTS = 241
Rates = Callable[[np.ndarray], np.ndarray]


def _rates(series: Series, t: float) -> tuple[Rates | None, str]:
    """The rates [point, species] of the stored model, and what the figure must say about them."""
    import jax

    try:
        case = stored_case(series.dataset)
    except InputError as error:
        return None, literal(textwrap.fill(f"no nullclines: {error}", 60))
    if sorted(case.species) != sorted(series.species) or case.domain.shape:
        return None, "a projection"
    order = np.array([series.species.index(name) for name in case.species])
    values = {**case.parameters, "t": t}
    compiled = jax.jit(jax.vmap(lambda u: case.model.kinetics(u[order], values)[np.argsort(order)]))

    def rates(states: np.ndarray) -> np.ndarray:
        with jax.enable_x64():  # One size of input, so one compilation.
            return np.asarray(compiled(np.resize(states, (_POINTS**2, len(order)))))[: len(states)]

    return rates, f"rates at t = {t:.6g}" if "t" in case.model.inputs(case.parameters) else ""


def _across(axis: Axis) -> np.ndarray:
    spaced = np.geomspace if axis.get_scale() == "log" else np.linspace
    return spaced(*axis.get_view_interval(), _POINTS)  # type: ignore[no-any-return,call-overload]


def _nullclines(axes: Axes, rates: Rates, names: list[str]) -> None:
    from contourpy import contour_generator

    across, up = _across(axes.xaxis), _across(axes.yaxis)
    states = np.stack(np.meshgrid(across, up), axis=-1)
    field = np.ma.masked_invalid(rates(states.reshape(-1, 2)).reshape(states.shape))
    for i, colour in enumerate(("#e08214", "#2a9d5c")):
        lines: Any = contour_generator(across, up, field[..., i], line_type="Separate").lines(0)
        points = np.concatenate([np.empty((0, 2)), *(np.vstack([line, [np.nan] * 2]) for line in lines)])[
            : _POINTS**2
        ]
        if len(points):  # A rate also changes sign across a pole, where it is far from zero.
            points[~(np.abs(rates(points)[:, i]) <= 0.05 * np.ma.median(np.abs(field[..., i])))] = np.nan
        axes.plot(*points.T, color=colour, linewidth=1.4, label=f"d{names[i]}/dt = 0")
    sample = (slice(8, None, 16),) * 2
    spacings = np.stack(np.meshgrid(np.gradient(across), np.gradient(up)), axis=-1)
    heading = field[sample].filled(0) / spacings[sample]
    heading /= np.linalg.norm(heading, axis=-1, keepdims=True).clip(TINY)
    axes.quiver(*states[sample].T, *heading.T, color="0.75", pivot="middle", scale=28, width=0.004)
    axes.legend(fontsize=8, loc="upper right")


def _portrait(scene: Scene, axes: Axes, values: np.ndarray, t: float) -> None:
    series = scene.series
    names = [literal(name) for name in series.species]
    rates, note = _rates(series, t) if len(names) <= 2 else (None, "a projection")
    axes.set(xlabel=names[0], **along("x", series.scales[0], 0.25))
    (marker,) = axes.plot([], [], "o", color=CURSOR, zorder=5)
    if len(names) == 1:
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.set_ylabel(f"d{names[0]}/dt")
        if rates is not None:
            states = _across(axes.xaxis)
            axes.plot(states, rates(states[:, None])[:, 0], color=LINE)
        scene.follow(marker, lambda frame, t: marker.set_data(frame[:1], [0]))
    else:
        axes.set(ylabel=names[1], **along("y", series.scales[1], 0.25))
        if rates is not None:
            _nullclines(axes, rates, names)
        axes.plot(values[:, 0], values[:, 1], color=LINE, linewidth=1)
        axes.plot(*values[0, :2], "o", color=LINE, markerfacecolor="white")
        scene.follow(marker, lambda frame, t: marker.set_data(frame[:1], frame[1:2]))
    axes.set_title(note or ("phase portrait" if len(names) > 1 else "phase line"), size=9 if note else None)


def _split(figure: Figure, axes: Axes, count: int) -> list[Any]:
    """Strips in place of a panel, since species may differ in size by orders of magnitude."""
    box = axes.get_position()
    axes.remove()
    grid = figure.add_gridspec(count, left=box.x0, right=box.x1, bottom=box.y0, top=box.y1, hspace=0.25)
    return list(grid.subplots(sharex=True, squeeze=False)[:, 0])


def kinetics(series: Series, index: int | None) -> Scene:
    count = len(series.species)
    scene = Scene(series, 1, [(5.2, max(3.8, 0.75 * count)), (3.8, 3.8)], index is None)
    values = np.concatenate(list(series.blocks()))
    strips, portrait = scene.panels[0]
    for i, axes in enumerate(_split(scene.figure, strips, count)):
        axes.plot(series.times, values[:, i], color=LINE, linewidth=1.2, marker="o" * (len(values) < 12))
        axes.set(ylabel=literal(series.species[i]), **along("y", series.scales[i]))
        scene.add_cursor(axes)
        axes.label_outer()
    _portrait(scene, portrait, values, float(series.times[0 if index is None else index]))
    return scene
