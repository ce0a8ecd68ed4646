"""Chooses the figure that suits a result."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rdsim._base.atomic_files import FIGURE_SUFFIXES, check_output
from rdsim._base.checks import number
from rdsim._base.errors import InputError
from rdsim._output.results.quantities import choose_species
from rdsim._output.results.scales import Limits, Look
from rdsim._output.results.selection import select_members
from rdsim._output.results.series import Series, swept_dims
from rdsim._store import open_result
from rdsim._studies.sweep import ensemble

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from rdsim._output.figures.scene import Scene

# Each kind of result has a name for messages, and the options that its figure takes.
_KINDS = {
    "run": ("a simulation", {"time", "species", "scale", "limits", "cmap", "mean", "ax"}),
    "sweep": ("a sweep, whose figure shows final states", {"species"}),
    "branches": ("a bifurcation diagram", {"species", "xlim", "ylim", "log", "ax"}),
    "map": ("a stability map", {"ax"}),
    "ensemble": ("an ensemble", set()),
}


def build_scene(series: Series, index: int | None) -> "Scene":
    """The scene for a still of one frame, or with no `index` for an animation."""
    from rdsim._output.figures import fields, kinetics, networks

    if not series.axes:
        return kinetics.kinetics(series, index)
    if series.axes == ("patch",):
        return networks.network(series, index)
    return (fields.curves if len(series.axes) == 1 else fields.maps)(series, index)


def _is_ensemble(dataset: "xr.Dataset") -> bool:
    """Whether it is a sweep over the seeds of a noisy model, whose single members say little."""
    return dataset.attrs.get("seed_axis") in dataset.dims and "white_noise" in str(dataset.attrs.get("case"))


def _check_options(kind: str, options: Mapping[str, Any]) -> None:
    noun, taken = _KINDS[kind]
    for name in (name for name, value in options.items() if value is not None and name not in taken):
        if name in ("xlim", "ylim", "log"):
            remedy = " For the values of a simulation, use `scale=log` and `limits`." * (kind == "run")
            raise InputError(
                f"{name}: these limits and axes apply to bifurcation diagrams, and this is {noun}.{remedy}"
            )
        remedy = " Choose one member with `select`." * (kind == "sweep")
        raise InputError(f"{name}: options like this apply to simulations, and this is {noun}.{remedy}")


def _draw_run(series: Series, time: Any, mean: str | None, ax: Any) -> "Figure":
    times = None if time is None else [number("time", one) for one in np.ravel(time)]
    if mean is not None or ax is not None or (times is not None and len(times) != 1):
        from rdsim._output.figures import panels

        return panels.draw(series, times, mean, ax)
    index = series.index_at(None if times is None else times[0])
    scene = build_scene(series, index)
    scene.show(series.frame(index), series.times[index])
    return scene.figure


def plot(
    result: "str | os.PathLike | xr.Dataset",
    output: str | os.PathLike | None = None,
    *,
    time: float | Sequence[float] | None = None,
    species: str | Sequence[str] | None = None,
    select: Mapping[str, float] | None = None,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
    log: str | None = None,
    scale: str | None = None,
    limits: Limits | None = None,
    cmap: Any = None,
    mean: str | None = None,
    ax: Any = None,
    overwrite: bool = False,
) -> "Figure":
    """Draws a run, a sweep, an ensemble, a stability map or branches.

    Args:
        result: A dataset, or the path of a store.
        output: A PNG, PDF or SVG file to save the figure in.
        time: A run is shown at the saved frame nearest to this; by default, at the last. A list gives a row.
        species: The species to show; by default, all. For a run or a sweep, also expressions such as `"P/(N + P)"`.
        select: The members of a sweep to keep, by their parameter values.
        xlim: The limits of a bifurcation diagram's horizontal axis.
        ylim: Those of its vertical axis.
        log: Its logarithmic axes: "x", "y", "xy" or "none". By default, those that span many decades.
        scale: "linear", the default, or "log", for the colours or heights of a run.
        limits: Fixes that scale at (low, high). A dictionary gives limits by species.
        cmap: A Matplotlib colour map, or its name.
        mean: With "space", each species' mean over the domain is drawn against time. With "time", its mean field.
        ax: Matplotlib axes to draw into: one for each species, and with several times, for each of those.
        overwrite: Whether to replace an existing output.

    Returns:
        The Matplotlib figure.

    Example:
        >>> case = rdsim.Case(equations={"u": "u*(1 - u)"}, initial={"u": 0.5}, time={"end": 1, "frames": 3})
        >>> figure = rdsim.plot(rdsim.run(case), "growth.png")
    """
    from rdsim._output.figures.canvas import save_figure

    if output is not None:
        check_output(output, FIGURE_SUFFIXES, overwrite)
    dataset = select_members(open_result(result), select)
    species = species or None
    if _is_ensemble(dataset) and time is None:
        dataset, species = ensemble(dataset.assign_attrs(species=choose_species(dataset, species))), None
    kind = dataset.attrs.get("kind", "run")
    if kind not in _KINDS or (kind == "sweep" and not swept_dims(dataset)):
        kind = "run"
    shown = {"time": time, "species": species, "mean": mean, "ax": ax, "xlim": xlim, "ylim": ylim, "log": log}
    _check_options(kind, {**shown, "scale": scale, "limits": limits, "cmap": cmap})
    if kind == "run":
        figure = _draw_run(
            Series(dataset, species, look=Look(scale or "linear", limits, cmap)), time, mean, ax
        )
    elif kind == "branches":
        from rdsim._output.figures import branches

        figure = branches.draw(dataset, species, branches.View(xlim, ylim, log), ax)
    elif kind == "map":
        from rdsim._output.figures import maps

        figure = maps.draw(dataset, ax)
    elif kind == "sweep":
        from rdsim._output.figures import atlas

        figure = atlas.draw(dataset, species)
    else:
        from rdsim._output.figures.ensemble import draw

        figure = draw(dataset)
    return save_figure(figure, output, overwrite)
