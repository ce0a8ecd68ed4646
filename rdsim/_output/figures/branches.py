"""Bifurcation diagrams, from a stored result of kind "branches"."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rdsim._base.errors import InputError
from rdsim._base.ranges import read_range
from rdsim._output.figures.canvas import given_axes, literal, new_figure, whole_figure
from rdsim._output.figures.labels import Label, place_labels
from rdsim._output.results.quantities import check_species

if TYPE_CHECKING:
    import xarray as xr

_BRANCHES = {
    "equilibrium": ("equilibria", "#222222"),
    "cycle": ("cycles, least and greatest", "#009E73"),
    "pattern": ("patterns", "#0072B2"),
    "fold": ("fold", "#222222"),
    "branch": ("branch point", "#8c8c8c"),
    "hopf": ("Hopf", "#D55E00"),
    "turing": ("Turing", "#0072B2"),
    "cycle-fold": ("fold of cycles", "#009E73"),
    "homoclinic": ("homoclinic loop", "#CC79A7"),
    "heteroclinic": ("heteroclinic loop", "#7B3FB2"),
}
_PATTERN_COLOURS = (
    "#0072B2",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
    "#7B3FB2",
    "#8B5A2B",
    "#9AAE00",
    "#B2182B",
    "#777777",
)
_POINTS = {
    "fold": ("LP", "fold", "o", "#222222"),
    "branch": ("BP", "branch point", "s", "#0072B2"),
    "hopf": ("H", "Hopf", "D", "#D55E00"),
    "cusp": ("CP", "cusp", "^", "#222222"),
    "bogdanov-takens": ("BT", "Bogdanov–Takens", "s", "#7B3FB2"),
    "generalized-hopf": ("GH", "generalised Hopf", "D", "#009E73"),
    "cycle-fold": ("LPC", "fold of cycles", "o", "#009E73"),
    "homoclinic": ("Hom", "homoclinic loop", "*", "#CC79A7"),
    "heteroclinic": ("Het", "heteroclinic loop", "X", "#7B3FB2"),
    "period-doubling": ("PD", "period doubling", "v", "#E69F00"),
    "torus": ("NS", "torus", "h", "#E69F00"),
    "cycle-wave": ("W", "waves grow on a cycle", "P", "#0072B2"),
    "zero-hopf": ("ZH", "zero-Hopf", "P", "#B2182B"),
    "double-hopf": ("HH", "double Hopf", "h", "#B2182B"),
    "turing-hopf": ("TH", "Turing–Hopf", "*", "#B2182B"),
    "cycle-branch": ("BPC", "branch point of cycles", "s", "#009E73"),
}
_STYLES = {"stable": "-", "unstable": (0, (4, 2.5)), "neutral or unknown": ":"}
# With more panels than this, each would be too small to read.
_MOST_PANELS = 6

Legend = dict[str, Line2D]
# A branch that moves by less than this fraction of the range from sample to sample is upright.
_UPRIGHT = 1e-3
# An axis is logarithmic if what it must show spans this ratio.
_DECADES = 300


class View(NamedTuple):
    xlim: tuple[float, float] | None = None
    ylim: tuple[float, float] | None = None
    log: str | None = None


def _column(dataset: "xr.Dataset", name: str) -> np.ndarray:
    return dataset[dataset.attrs["variables"][name]].values


def _stretches(
    axes: Axes, x: np.ndarray, y: np.ndarray, styles: list[str], colour: str, width: float
) -> None:
    """`styles` has one entry for each segment."""
    start = 0
    for style, group in itertools.groupby(styles):
        stop = start + len(list(group))
        if style:
            thick = width * (1 if style == "stable" else 0.7)
            axes.plot(
                x[start : stop + 1], y[start : stop + 1], linestyle=_STYLES[style], color=colour, lw=thick
            )
        start = stop


def _stability(part: "xr.Dataset") -> list[str]:
    unstable, stable, hidden = (part[name].values for name in ("unstable", "stable", "negative"))
    special = part["point"].values != ""
    hidden = hidden & (~special | (part["minimum"].values < 0).any(axis=1))

    def style(i: int) -> str:
        ends = slice(i, i + 2)
        if hidden[ends].any():
            return ""
        if unstable[ends].max() > 0:
            return "unstable"
        return "stable" if stable[ends].any() or special[ends].all() else "neutral or unknown"

    return [style(i) for i in range(len(stable) - 1)]


def _mark(axes: Axes, dataset: "xr.Dataset", x: np.ndarray, y: np.ndarray, legend: Legend) -> list[Label]:
    """Draws the points, and gives their labels, the most important first."""
    kinds = dataset["point"].values
    listed = {point["sample"]: point for point in dataset.attrs["points"] + dataset.attrs["other_points"]}
    shown = np.flatnonzero((kinds != "") & ~dataset["negative"].values)
    for kind, (short, name, marker, colour) in _POINTS.items():
        if len(chosen := shown[kinds[shown] == kind]):
            size, edge = (5.5, 0.6) if len(chosen) < 60 else (2.5, 0)
            style: dict[str, Any] = {"marker": marker, "color": colour, "mec": "white", "ls": ""}
            axes.plot(
                x[chosen], y[chosen], ms=size * (1.6 if marker in "*X^" else 1), mew=edge, zorder=4, **style
            )
            legend[f"{short}: {name}"] = Line2D([], [], **style)
    labels = []
    for sample in sorted(
        set(shown) & listed.keys(),
        key=lambda i: (listed[i]["on"] == "pattern", listed[i].get("unstable", 0), i),
    )[:40]:
        mode = listed[sample].get("mode", 0)
        text = _POINTS[kinds[sample]][0] + (f" {mode}".replace(", ", ",") if np.any(mode) else "")
        labels.append(Label(text, x[sample], y[sample]))
    return labels


def _span(
    axes: Axes, axis: str, name: str, low: float, high: float, view: View, least: float = np.nan
) -> None:
    """`least` is the smallest positive value worth showing, for a range that holds zero."""
    if (limits := getattr(view, f"{axis}lim")) is not None:
        low, high = read_range(f"{axis}lim", limits)[:2]
    logarithmic = low > 0 and high >= _DECADES * low if view.log is None else axis in view.log
    if logarithmic and low <= 0:
        if limits is not None or not 0 < least < high:
            raise InputError(f"log: the {axis} axis reaches {low:g}. Give positive limits in `{axis}lim`.")
        low = least
    axes.set(**{f"{axis}scale": "log" if logarithmic else "linear"})
    axes.set(**{f"{axis}lim": (low, high), f"{axis}label": literal(name)})


def _vertical(axes: Axes, name: str, values: np.ndarray, points: np.ndarray, view: View) -> None:
    """Shows these values. If that would press the points against zero, the axis is logarithmic."""
    low, high, positive = values.min(), values.max(), points[points > 0]
    pressed = low >= 0 and len(positive) and high > _DECADES / 10 * positive.max()
    if view.log is None and pressed and (view.ylim is None or view.ylim[0] > 0):
        view = view._replace(log="y")
    if "y" in (view.log or "") and high > 0:
        least = max(values[values > 0].min(), positive.min(initial=high) / _DECADES)
        _span(axes, "y", name, least / 1.5, 1.5 * high, view)
    else:
        room = 0.06 * (high - low or abs(high) or 1)
        _span(axes, "y", name, low - room, high + room, view._replace(log=view.log or ""))


def _one_parameter(
    axes: Axes, dataset: "xr.Dataset", species: int, legend: Legend, view: View
) -> list[Label]:
    name = dataset.attrs["varied"][0]
    x = _column(dataset, name)
    lowest, highest = (dataset[key].values[:, species] for key in ("minimum", "maximum"))
    colours: dict[str, str] = {}
    for branch in dataset.attrs["branches"]:
        part = slice(*branch["samples"])
        label, colour = _BRANCHES[branch["kind"]]
        if branch["kind"] == "pattern":
            label = f"mode {branch['mode']}" if "mode" in branch else "other steady states"
            colour = colours.setdefault(label, _PATTERN_COLOURS[len(colours) % len(_PATTERN_COLOURS)])
        styles = _stability(dataset.isel(sample=part))
        for y in (highest, lowest) if branch["kind"] == "cycle" else (highest,):
            _stretches(axes, x[part], y[part], styles, colour, 1.8)
        legend[label] = Line2D([], [], color=colour)
        legend |= {
            style: Line2D([], [], color="0.45", ls=_STYLES[style]) for style in _STYLES if style in styles
        }
    _span(
        axes,
        "x",
        name,
        dataset.attrs["ranges"][0][0],
        dataset.attrs["ranges"][0][1],
        view,
        x[x > 0].min(initial=np.inf),
    )
    # A branch that runs off to infinity would flatten all the others.
    visible = ~dataset["negative"].values
    bounded = visible.copy()
    for branch in dataset.attrs["branches"]:
        if any("without bound" in end["reason"] for end in branch["ends"]):
            part = slice(*branch["samples"])
            moving = (
                np.abs(np.gradient(x[part])) > _UPRIGHT * np.ptp(dataset.attrs["ranges"][0])
                if len(x[part]) > 1
                else True
            )
            bounded[part] &= moving | (dataset["point"].values[part] != "")
    bounded &= (axes.get_xlim()[0] <= x) & (x <= axes.get_xlim()[1])
    label = ("greatest " if "field" in dataset else "") + dataset.attrs["species"][species]
    values = np.append(
        highest[bounded], lowest[bounded & (np.isfinite(dataset["period"].values) | ("field" not in dataset))]
    )
    _vertical(
        axes,
        label,
        values if len(values) else np.zeros(1),
        highest[bounded & (dataset["point"].values != "")],
        view,
    )
    return _mark(axes, dataset, x, highest, legend)


def _two_parameters(axes: Axes, dataset: "xr.Dataset", legend: Legend, view: View) -> list[Label]:
    x, y = (_column(dataset, name) for name in dataset.attrs["varied"])
    for branch in dataset.attrs["branches"]:
        part = slice(*branch["samples"])
        label, colour = _BRANCHES[branch["kind"]]
        wave = bool(np.any(branch.get("mode", 0)))
        hidden, coefficient = (
            dataset["negative"].values[part],
            np.nan_to_num(dataset["lyapunov"].values[part]),
        )
        subcritical = coefficient[1:] + coefficient[:-1] > 0
        styles = np.where(hidden[1:] | hidden[:-1], "", np.where(subcritical, "unstable", "stable")).tolist()
        _stretches(axes, x[part], y[part], styles, colour, 0.7 if wave else 1.7)
        if "stable" in styles:
            suffix = ", by mode" if wave else ", supercritical" if (coefficient < 0).any() else ""
            legend[label + suffix] = Line2D([], [], color=colour, lw=0.7 if wave else 1.7)
        if "unstable" in styles:
            legend[f"{label}, subcritical"] = Line2D([], [], color=colour, ls=_STYLES["unstable"])
        if wave:
            middle = sum(branch["samples"]) // 2
            axes.annotate(str(branch["mode"]), (x[middle], y[middle]), fontsize=7, color=colour)
    for axis, name, ends in zip("xy", dataset.attrs["varied"], dataset.attrs["ranges"], strict=True):
        _span(axes, axis, name, ends[0], ends[1], view)
    return _mark(axes, dataset, x, y, legend)


def draw(
    dataset: "xr.Dataset",
    species: str | Sequence[str] | None = None,
    view: View | None = None,
    ax: Any = None,
) -> Figure:
    """One panel for each species, by default of the first six, or the plane of two parameters."""
    view, names, placed = view or View(), dataset.attrs["species"], {}
    if view.log not in (None, "x", "y", "xy", "none"):
        raise InputError(f'log: expected "x", "y", "xy" or "none"; found {view.log!r:.40}.')
    chosen = check_species(names, species) if species else names[:_MOST_PANELS]
    dataset = dataset.drop_vars(["state"]).assign(
        {name: dataset[name].load() for name in dataset.data_vars if name not in ("field", "state")}
    )
    legend: Legend = {}
    is_plane = len(dataset.attrs["varied"]) == 2
    count = 1 if is_plane else len(chosen)
    if ax is not None:
        panels = given_axes(ax, count, "diagram" if is_plane else "species")
        figure = whole_figure(panels[0])
    else:
        columns = 2 if count == 4 else min(count, 3)
        figure, grid = new_figure(
            -(-count // columns), columns, (8, 5) if is_plane else (4.6 + 2 / columns, 4.2)
        )
        panels = grid.ravel()
        if count < len(names) and not (species or is_plane):
            figure.suptitle(f"The first {count} of {len(names)} species", fontsize=10)
    for axes in panels[count:]:
        axes.set_axis_off()
    for axes, name in zip(panels[:count], chosen, strict=False):
        if is_plane:
            placed[axes] = _two_parameters(axes, dataset, legend, view)
        else:
            placed[axes] = _one_parameter(axes, dataset, names.index(name), legend, view)
    if legend:
        labels = sorted(legend, key=lambda label: (":" in label, label in _STYLES))
        handles = [legend[label] for label in labels]
        if ax is None:
            figure.legend(handles, labels, loc="outside right upper", frameon=False, fontsize=8)
        else:
            panels[0].legend(handles, labels, frameon=False, fontsize=8)
    place_labels(figure, placed)
    return figure
