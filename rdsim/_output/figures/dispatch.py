"""Chooses the figure that suits a result."""

import importlib
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from rdsim._base.atomic_files import FIGURE_SUFFIXES, check_output
from rdsim._base.errors import InputError
from rdsim._output.results.selection import select_members
from rdsim._output.results.series import Series, choose_species, swept_dims
from rdsim._store import open_result
from rdsim._studies.sweep import ensemble

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from rdsim._output.figures.scene import Scene

_DRAWN_BY = {"map": "maps", "branches": "branches", "ensemble": "ensemble"}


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


def plot(
    result: "str | os.PathLike | xr.Dataset",
    output: str | os.PathLike | None = None,
    *,
    time: float | None = None,
    species: str | Sequence[str] | None = None,
    select: Mapping[str, float] | None = None,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
    log: str | None = None,
    overwrite: bool = False,
) -> "Figure":
    """Draws a run, a sweep, an ensemble, a stability map or branches.

    Args:
        result: A dataset, or the path of a store.
        output: A PNG, PDF or SVG file to save the figure in.
        time: A run is shown at the saved frame nearest to this; by default, at the last.
        species: The species to show; by default, all.
        select: The members of a sweep to keep, by their parameter values.
        xlim: The limits of a bifurcation diagram's horizontal axis.
        ylim: Those of its vertical axis.
        log: Its logarithmic axes: "x", "y", "xy" or "none". By default, those that span many decades.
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
    if _is_ensemble(dataset) and time is None:
        dataset, species = ensemble(dataset.assign_attrs(species=choose_species(dataset, species))), None
    kind = dataset.attrs.get("kind", "run")
    if kind == "branches" and time is None:
        from rdsim._output.figures.branches import View, draw

        figure = draw(dataset, species, View(xlim, ylim, log))
    elif (xlim, ylim, log) != (None,) * 3:
        raise InputError(
            f"xlim, ylim, log: these apply to bifurcation diagrams, and this result is of kind '{kind}'."
        )
    elif kind in _DRAWN_BY:
        if time is not None or species:
            raise InputError(
                f"time, species: these apply to simulations, and this result is of kind '{kind}'."
            )
        figure = importlib.import_module(f"rdsim._output.figures.{_DRAWN_BY[kind]}").draw(dataset)
    elif swept_dims(dataset):
        if time is not None:
            raise InputError("time: a sweep's figure shows final states. Choose one member with `select`.")
        figure = importlib.import_module("rdsim._output.figures.atlas").draw(dataset, species)
    else:
        series = Series(dataset, species)
        index = series.index_at(time)
        scene = build_scene(series, index)
        scene.show(series.frame(index), series.times[index])
        figure = scene.figure
    return save_figure(figure, output, overwrite)
