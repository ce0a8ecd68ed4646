"""Bifurcation diagrams, from a stored result of kind "branches"."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rdsim._output.figures.canvas import literal, new_figure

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
    "cycle-branch": ("BPC", "branch point of cycles", "s", "#009E73"),
}
_STYLES = {"stable": "-", "unstable": (0, (4, 2.5)), "neutral or unknown": ":"}
# With more panels than this, each would be too small to read.
_MOST_PANELS = 6

Legend = dict[str, Line2D]
# A branch that moves by less than this fraction of the range from sample to sample is upright.
_UPRIGHT = 1e-3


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


def _mark(axes: Axes, dataset: "xr.Dataset", x: np.ndarray, y: np.ndarray, legend: Legend) -> None:
    """Labels go where they cover no other, and the rest of the points keep only their marker."""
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
    axes.autoscale_view()
    place = (axes.transScale + axes.transLimits).transform
    taken: list[np.ndarray] = []
    for sample in sorted(
        set(shown) & listed.keys(),
        key=lambda i: (listed[i]["on"] == "pattern", listed[i].get("unstable", 0), i),
    )[:40]:
        mode = listed[sample].get("mode", 0)
        text = _POINTS[kinds[sample]][0] + (f" {mode}".replace(", ", ",") if np.any(mode) else "")
        here = place((x[sample], y[sample]))
        for side in (1, -1):
            at = here + np.array([0, 0.035 * side])
            if 0 < at[1] < 1 and all(
                (np.abs(at - other) > (0.016 * len(text) + 0.03, 0.05)).any() for other in taken
            ):
                taken.append(at)
                axes.annotate(
                    text,
                    (x[sample], y[sample]),
                    (0, 5 * side),
                    textcoords="offset points",
                    ha="center",
                    va="bottom" if side > 0 else "top",
                    fontsize=8,
                    zorder=5,
                )
                break


def _span(axes: Axes, axis: str, name: str, low: float, high: float) -> None:
    axes.set(**{f"{axis}scale": "log" if low > 0 and high >= 300 * low else "linear"})
    axes.set(**{f"{axis}lim": (low, high), f"{axis}label": literal(name)})


def _one_parameter(axes: Axes, dataset: "xr.Dataset", species: int, legend: Legend) -> None:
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
    _span(axes, "x", name, *dataset.attrs["ranges"][0])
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
    if (
        bounded.any()
        and (bounded != visible).any()
        and (room := highest[bounded].max() - lowest[bounded].min())
    ):
        axes.set_ylim(lowest[bounded].min() - 0.05 * room, highest[bounded].max() + 0.05 * room)
    greatest = "field" in dataset
    axes.set_ylabel(("greatest " if greatest else "") + literal(dataset.attrs["species"][species]))
    _mark(axes, dataset, x, highest, legend)


def _two_parameters(axes: Axes, dataset: "xr.Dataset", legend: Legend) -> None:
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
        _span(axes, axis, name, *ends)
    _mark(axes, dataset, x, y, legend)


def draw(dataset: "xr.Dataset") -> Figure:
    """One panel for each of the first six species, or the plane of two parameters."""
    dataset = dataset.drop_vars(["state"]).assign(
        {name: dataset[name].load() for name in dataset.data_vars if name not in ("field", "state")}
    )
    legend: Legend = {}
    if len(dataset.attrs["varied"]) == 2:
        figure, grid = new_figure(panel=(8, 5))
        _two_parameters(grid[0, 0], dataset, legend)
    else:
        count = min(len(dataset.attrs["species"]), _MOST_PANELS)
        columns = 2 if count == 4 else min(count, 3)
        figure, grid = new_figure(-(-count // columns), columns, panel=(4.6 + 2 / columns, 4.2))
        for species, axes in enumerate(grid.flat):
            if species < count:
                _one_parameter(axes, dataset, species, legend)
            else:
                axes.set_axis_off()
        if count < len(dataset.attrs["species"]):
            figure.suptitle(f"The first {count} of {len(dataset.attrs['species'])} species", fontsize=10)
    if legend:
        labels = sorted(legend, key=lambda label: (":" in label, label in _STYLES))
        figure.legend(
            [legend[label] for label in labels], labels, loc="outside right upper", frameon=False, fontsize=8
        )
    return figure
