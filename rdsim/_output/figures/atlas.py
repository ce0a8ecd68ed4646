"""The figure of a sweep: final patterns over the linear prediction, beside the outcome of every member."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from rdsim._base.errors import ComputationError, InputError, collect_warnings
from rdsim._output.figures.canvas import NotebookFigure, literal
from rdsim._output.figures.styling import LINE
from rdsim._output.figures.thumbnails import OUTCOME_COLOURS, shown_in_thumbnail, thumbnails
from rdsim._output.results.quantities import as_list, choose_species
from rdsim._output.results.series import Series, spread, swept_dims
from rdsim._output.results.stored import chosen_values, stored_case

if TYPE_CHECKING:
    import xarray as xr

# An atlas has at most this many legible tiles each way. Each fills this fraction of its place, and the linear
# prediction behind them is sampled this many times each way.
_MOST_TILES, _TILE, _PREDICTED = 12, 0.72, 120
_REGIME_COLOURS = {"stable": "#f1f3f5", "turing": "#ffd9a0", "wave": "#d9c2f0"}
_OTHER_COLOURS = ("#bfe0f5", "#f7c6c6", "#cfe8c4", "#d6d6d6", "#efe9b0")
# Steps that agree to this belong to a linear axis.
_EVEN = 1e-6


def member_outcomes(dataset: "xr.Dataset") -> "xr.DataArray":
    """The outcome, or for members without one the status."""
    outcome, status = (dataset[dataset.attrs["variables"][role]].load() for role in ("outcome", "status"))
    return outcome.where(outcome != "", status)


def leading_dims(dataset: "xr.Dataset") -> list[str]:
    """Swept dimensions, the most worth showing first: parameters before seeds, and single values last."""
    seed = dataset.attrs.get("seed_axis")
    return sorted(swept_dims(dataset), key=lambda name: (dataset.sizes[name] == 1, name == seed))


def _between(values: np.ndarray) -> np.ndarray:
    """Finely spaced values along an axis on which the given ones are evenly spaced, and half a step beyond."""
    logarithmic = values.min() > 0 and not np.allclose(np.diff(values), values[1] - values[0], _EVEN, 0)
    known = np.log(values) if logarithmic else values
    # A linear axis that stays on one side of zero is not extended across it.
    ends = np.array([1.5 * known[0] - 0.5 * known[1], 1.5 * known[-1] - 0.5 * known[-2]])
    if not logarithmic and values.min() >= 0:
        ends = np.maximum(ends, values.min() / 2)
    places = (np.arange(_PREDICTED) + 0.5) / _PREDICTED * len(values) - 0.5
    fine = np.interp(places, [-0.5, *range(len(values)), len(values) - 0.5], [ends[0], *known, ends[1]])
    return np.exp(fine) if logarithmic else fine


def _predict(axes: Axes, dataset: "xr.Dataset", dims: list[str], box: tuple[float, ...]) -> list[Patch]:
    from rdsim._studies.stability import linear_sweep

    varied = [name for name in dims if name != dataset.attrs.get("seed_axis")]
    if not varied:
        return []
    grids = {name: dataset[name].values for name in varied}
    grids = {
        name: np.unique(_between(values)) if len(values) > 1 else values for name, values in grids.items()
    }
    with collect_warnings([]):
        regime = linear_sweep(stored_case(dataset), grids)["regime"]
    wanted = {name: _between(dataset[name].values) for name in varied if dataset.sizes[name] > 1}
    flags = regime.sel(wanted).transpose(*varied).values
    flags = flags.reshape(*(len(wanted.get(name, [0])) for name in dims), *[1] * (2 - len(dims)))
    picture, legend, spare = np.zeros((*flags.T.shape, 4)), [], iter(_OTHER_COLOURS * 3)
    for flag, meaning in zip(regime.attrs["flag_values"], regime.attrs["flag_meanings"].split(), strict=True):
        patch = Patch(facecolor=_REGIME_COLOURS.get(meaning.lower()) or next(spare), edgecolor="0.6")
        patch.set_label(meaning.replace("_", " ").replace("turing", "Turing"))
        picture[flag == flags.T] = patch.get_facecolor()
        legend += [patch] * bool((flags == flag).any())
    axes.imshow(
        picture, origin="lower", extent=(box[0], box[1], box[2], box[3]), interpolation="nearest", zorder=0
    )
    return legend


def _label(axes: Axes, dataset: "xr.Dataset", dims: list[str], most: int) -> None:
    axes.set_yticks([])
    for axis, name in zip((axes.xaxis, axes.yaxis), dims, strict=False):
        ticks = np.arange(0, dataset.sizes[name], -(-dataset.sizes[name] // most))
        axis.set_ticks(ticks, [f"{value:.4g}" for value in dataset[name].values[ticks]], size=8)
        axis.set_label_text(literal(name))
    axes.tick_params(axis="x", labelrotation=45)


def _patterns(axes: Axes, dataset: "xr.Dataset", dims: list[str], species: str) -> None:
    counts, outcomes = (
        [*(dataset.sizes[name] for name in dims), 1][:2],
        member_outcomes(dataset).transpose(*dims),
    )
    for index in np.ndindex(*(dataset.sizes[name] for name in dims)):
        across, up = [*index, 0][:2]
        outcome, size = str(outcomes.values[index]), (_TILE, _TILE)
        member = dataset.isel(dict(zip(dims, index, strict=True)))
        if outcome in ("failed", "pending"):
            axes.text(across, up, outcome, ha="center", va="center", size=7)
        else:
            (tile,) = thumbnails(Series(member, species), 128)
            size = _TILE * min(tile.aspect, 1), _TILE * min(1 / tile.aspect, 1)
            extent = (across - size[0] / 2, across + size[0] / 2, up - size[1] / 2, up + size[1] / 2)
            axes.imshow(tile.picture.convert("RGB"), extent=extent, zorder=2)
        corner = across - size[0] / 2, up - size[1] / 2
        axes.add_patch(
            Rectangle(corner, *size, fill=False, edgecolor=OUTCOME_COLOURS[outcome], lw=2, zorder=3)
        )
    box = (-0.5, counts[0] - 0.5, -0.5, counts[1] - 0.5)
    try:
        if legend := _predict(axes, dataset, dims, box):
            axes.figure.legend(handles=legend, title="linear prediction", loc="outside lower left", ncols=4)
    except (InputError, ComputationError) as error:
        axes.figure.supxlabel(
            literal(textwrap.fill(f"No linear prediction: {error}", 110)), size=8, x=0.01, ha="left"
        )
    axes.set(xlim=box[:2], ylim=box[2:], aspect="equal")
    space = tuple(str(dim) for dim in dataset[choose_species(dataset)[0]].dims if dim not in (*dims, "time"))
    axes.set_title(f"{literal(species)}: {shown_in_thumbnail(space)}; each on its own scale", size=10)
    _label(axes, dataset, dims, _MOST_TILES)


def _outcomes(axes: Axes, dataset: "xr.Dataset", dims: list[str]) -> None:
    outcomes = member_outcomes(dataset).transpose(*dims).values
    present = [name for name in OUTCOME_COLOURS if (outcomes == name).any()]
    codes, colours = (
        (outcomes[..., None] == np.array(present)).argmax(-1),
        [OUTCOME_COLOURS[n] for n in present],
    )
    style: dict[str, Any] = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(present) - 0.5}
    if len(dims) == 2:
        axes.imshow(codes.T, origin="lower", aspect="auto", interpolation="nearest", **style)
        axes.set_title("outcome", size=10)
        _label(axes, dataset, dims, 10)
    else:
        values, amplitude = dataset[dims[0]].values, dataset[dataset.attrs["variables"]["amplitude"]].values
        axes.plot(values, amplitude, color=LINE, linewidth=0.8, zorder=1)
        axes.scatter(values, amplitude, c=codes, edgecolors="0.3", linewidths=0.4, **style)
        axes.set(xlabel=literal(dims[0]), ylabel=f"amplitude of {literal(dataset.attrs['judged'])}")
    handles = [Patch(facecolor=OUTCOME_COLOURS[name], edgecolor="0.6", label=name) for name in present]
    axes.figure.legend(handles=handles, title="simulated", loc="outside lower right", ncols=4)


def draw(dataset: "xr.Dataset", species: str | Sequence[str] | None = None) -> Figure:
    """Two swept parameters are shown, and the others held at their first value."""
    name, *others = as_list(species or dataset.attrs["judged"])
    if others:
        raise InputError("species: a sweep's figure shows one species. Name just one.")
    ranked = leading_dims(dataset)
    dims = [ranked[0], *(dim for dim in ranked[1:2] if dataset.sizes[dim] > 1)]
    dataset = dataset.isel({dim: 0 for dim in ranked if dim not in dims}).sortby(dims)
    tiles = dataset.isel({dim: spread(dataset.sizes[dim], _MOST_TILES) for dim in dims})
    across, up = [*(tiles.sizes[dim] for dim in dims), 1][:2]
    inches = min(1.7, 8.4 / max(across, up))
    width, height = max(across * inches, 4.2) + 0.9, up * inches + 1.1
    if len(dims) == 2:
        figure = NotebookFigure(figsize=(width + 4.2, max(height, 3.6) + 1.1), layout="constrained")
        left, right = figure.subplots(1, 2, width_ratios=[width, 4.2])
        right.set_box_aspect(1)
    else:
        figure = NotebookFigure(figsize=(max(width, 8), height + 3.8), layout="constrained")
        left, right = figure.subplots(2, 1, height_ratios=[height - 0.9, 2.2])
    _patterns(left, tiles, dims, name)
    _outcomes(right, dataset, dims)
    held = [f"{key} = {value:.6g}" for key, value in chosen_values(dataset).items()]
    figure.suptitle(literal(", ".join(filter(None, [f"{dataset.attrs['case'].get('name', ''):.60}", *held]))))
    return figure
