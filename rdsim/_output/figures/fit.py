"""A fit beside its data."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rdsim._base.floats import TINY
from rdsim._output.figures.canvas import literal, new_figure

# More points than this would only cover one another.
_MOST_POINTS = 20_000


def _some(chosen: np.ndarray) -> np.ndarray:
    indices = np.flatnonzero(chosen)
    return np.sort(np.random.default_rng(0).permutation(indices)[:_MOST_POINTS])


def _curves(
    axes: Axes, along: np.ndarray, group: np.ndarray, observed: np.ndarray, predicted: np.ndarray
) -> None:
    """Up to four of the groups, each as points and a line."""
    groups = np.unique(group)
    for shown in np.unique(groups[np.linspace(0, len(groups) - 1, 4).round().astype(int)]):
        order = np.flatnonzero(group == shown)[np.argsort(along[group == shown])]
        (line,) = axes.plot(
            along[order], predicted[order], label=f"t = {shown:.4g}" if len(groups) > 1 else "fit"
        )
        axes.plot(along[order], observed[order], ".", color=line.get_color(), markersize=4, alpha=0.7)
    axes.legend(fontsize="small")


def draw(
    losses: Sequence[Sequence[float]],
    species: Sequence[str],
    axis_names: Sequence[str],
    time: np.ndarray,
    position: np.ndarray,
    which: np.ndarray,
    observed: np.ndarray,
    predicted: np.ndarray,
    curves: tuple[np.ndarray, np.ndarray] | None,
) -> Figure:
    """`curves` are the times and the values [species, time] of a fitted ODE."""
    present = np.unique(which)[:6]
    spatial = len(axis_names) > 1
    figure, panels = new_figure(1 + len(present) * spatial, 2 + len(present) * (not spatial))
    for history in losses:
        panels[0, 0].semilogy(np.maximum(history, TINY))
    panels[0, 0].set(xlabel="step", ylabel="mean squared relative residual", title="Loss from each start")
    panels[0, 1].axline((observed.mean(),) * 2, slope=1, color="0.3", linewidth=0.8)
    for row, index in enumerate(present, 1):
        own, name = which == index, literal(species[index])
        panels[0, 1].plot(
            predicted[_some(own)], observed[_some(own)], ".", markersize=3, alpha=0.5, label=name
        )
        if curves is not None:
            (line,) = panels[0, 1 + row].plot(curves[0], curves[1][index])
            panels[0, 1 + row].plot(time[own], observed[own], ".", color=line.get_color())
            panels[0, 1 + row].set(xlabel="t", title=f"{name}: data (points) and fit")
            panels[0, 1 + row].locator_params("x", nbins=5)  # Calendar years are long labels.
            continue
        if not spatial:
            _curves(panels[0, 1 + row], position[own, 0], time[own], observed[own], predicted[own])
            panels[0, 1 + row].set(xlabel=axis_names[0], title=f"{name}: data (points) and fit")
            continue
        last = _some(own & (time == time[own].max()))
        limits = {"vmin": observed[last].min(), "vmax": observed[last].max()}
        size = min(40, 4e4 / len(last))
        for axes, values, label in zip(panels[row], (observed, predicted), ("data", "fit"), strict=True):
            points = axes.scatter(
                *position[last, :2].T, c=values[last], s=size, marker="s", linewidths=0, **limits
            )
            axes.set(
                xlabel="x", ylabel="y", aspect="equal", title=f"{name}, {label} at t = {time[last[0]]:.4g}"
            )
        figure.colorbar(points, ax=panels[row, 1])
    panels[0, 1].set(xlabel="fitted", ylabel="observed", title="Data against fit")
    panels[0, 1].legend(markerscale=3)
    return figure
