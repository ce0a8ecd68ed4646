"""The regions of a linear stability map."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from rdsim._base.errors import InputError
from rdsim._output.figures.canvas import given_axes, literal, new_figure, whole_figure
from rdsim._output.results.series import cell_edges

if TYPE_CHECKING:
    import xarray as xr

# Where points overlap, a later regime is drawn over an earlier one, so that thin regions stay visible.
REGIME_COLOURS = {
    "no-coexistence": "#e6e6e6",
    "undefined": "#777777",
    "stable": "#a6cee3",
    "neutral": "#009e73",
    "unstable-kinetics": "#f0e442",
    "ill-posed": "#222222",
    "wave": "#cc79a7",
    "turing": "#d55e00",
}
_PATTERN_COLOURS = ("#ffffff", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#f0e442", "#bbbbbb")
_PALETTE = np.array([to_rgb(colour) for colour in REGIME_COLOURS.values()])
# Panels for more parameters would be too small to read, and more points would only cover one another.
_MOST_PARAMETERS, _MOST_POINTS = 5, 20_000


def _ranks(dataset: "xr.Dataset") -> "xr.DataArray":
    """Each point's place in `REGIME_COLOURS`."""
    regime = dataset["regime"]
    table = np.zeros(max(regime.attrs["flag_values"]) + 1, np.int8)
    for code, meaning in zip(regime.attrs["flag_values"], regime.attrs["flag_meanings"].split(), strict=True):
        table[code] = list(REGIME_COLOURS).index(meaning)
    return regime.copy(data=table[regime.values])


def _is_logarithmic(values: np.ndarray) -> bool:
    low, high = values.min(), values.max()
    return bool(low > 0 and high > 5 * low and np.median(values) < 0.75 * (low + high) / 2)


def _edges(values: np.ndarray) -> np.ndarray:
    logarithmic = _is_logarithmic(values)
    centres = np.log(values) if logarithmic else values
    if len(centres) == 1:
        return values[0] + np.array([-0.05, 0.05]) * (abs(values[0]) or 1)
    return np.exp(cell_edges(centres)) if logarithmic else cell_edges(centres)


def _label(axes: Axes, dataset: "xr.Dataset", *names: str) -> None:
    for axis, name in zip("xy", names, strict=False):
        scale = "log" if _is_logarithmic(dataset[name].values) else "linear"
        axes.set(**{f"{axis}label": literal(name), f"{axis}scale": scale})


def _mesh(axes: Axes, field: "xr.DataArray", x: str, y: str, **style: Any) -> Any:
    field = field.sortby([x, y]).transpose(y, x)
    values = field.values if style else _PALETTE[field.values]
    return axes.pcolormesh(_edges(field[x].values), _edges(field[y].values), values, rasterized=True, **style)


def _wavelength(dataset: "xr.Dataset") -> "xr.DataArray":
    k = dataset["k_max"]
    return 2 * np.pi / k.where((k > 0) & (dataset["growth_max"] > 0) & dataset["stable"])


def _along_one(dataset: "xr.Dataset", ranks: "xr.DataArray", name: str) -> Figure:
    figure, (row,) = new_figure(1, 2)
    order = np.argsort(dataset[name].values, kind="stable")
    order = order[:: 1 + len(order) // _MOST_POINTS]
    x = dataset[name].values[order]
    for axes, field, title in zip(
        row,
        (dataset["growth_max"], _wavelength(dataset)),
        ("greatest growth rate", "wavelength"),
        strict=True,
    ):
        y = field.values[order]
        axes.plot(x, np.where(np.isfinite(y), y, np.nan), ".-" if len(x) < 40 else "-", color="black")
        limits, edges = axes.get_ylim(), _edges(x)
        axes.pcolormesh(edges, limits, _PALETTE[ranks.values[order]][None], zorder=0, rasterized=True)
        _label(axes, dataset, name)
        axes.set(ylabel=title, ylim=limits, xlim=edges[[0, -1]])
    return figure


def _predictions(axes: Axes, codes: "xr.DataArray", x: str, y: str) -> None:
    names = codes.attrs["flag_meanings"].split()
    _mesh(
        axes, codes, x, y, cmap=ListedColormap(_PATTERN_COLOURS), vmin=-0.5, vmax=len(_PATTERN_COLOURS) - 0.5
    )
    shown = [code for code in np.unique(codes.values) if code]
    if shown:
        axes.legend(
            handles=[
                Patch(color=_PATTERN_COLOURS[code], label=names[code].replace("-", " ")) for code in shown
            ],
            fontsize="small",
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
        )
    axes.set_title("pattern, by amplitude equations")


def _over_two(dataset: "xr.Dataset", ranks: "xr.DataArray", x: str, y: str) -> Figure:
    wavelength = _wavelength(dataset)
    fields = {
        "growth rate of the pattern": dataset["growth_max"].where(wavelength.notnull()),
        "wavelength": wavelength,
    }
    fields = fields if wavelength.notnull().any() else {}
    predicted = dataset.get(dataset.attrs.get("variables", {}).get("predicted pattern"))
    figure, (row,) = new_figure(
        1, 1 + len(fields) + (predicted is not None), panel=(4.4, 3.9) if fields else (6, 4.4)
    )
    if predicted is not None:
        _predictions(row[-1], predicted, x, y)
    _mesh(row[0], ranks, x, y)
    row[0].set_title("regime")
    for axes, (title, field) in zip(row[1:], fields.items(), strict=False):
        figure.colorbar(_mesh(axes, field, x, y, cmap="viridis"), ax=axes)
        axes.set_title(title)
    for axes in row:
        _label(axes, dataset, x, y)
    return figure


def _in_pairs(dataset: "xr.Dataset", ranks: "xr.DataArray", names: list[str]) -> Figure:
    shown = names[:_MOST_PARAMETERS]
    side = len(shown) - 1
    figure, panels = new_figure(side, side, panel=(6, 4.4) if side == 1 else (3.3, 2.8))
    for row, column in itertools.product(range(side), repeat=2):
        axes, x, y = panels[row, column], shown[column], shown[row + 1]
        if column > row:
            axes.set_axis_off()
            continue
        if "sample" in ranks.dims:
            for rank in np.unique(ranks.values):
                index = np.flatnonzero(ranks.values == rank)[:_MOST_POINTS]
                size = float(np.clip(2e4 / ranks.size, 2, 30))
                axes.scatter(
                    dataset[x].values[index],
                    dataset[y].values[index],
                    size,
                    color=_PALETTE[rank],
                    linewidths=0,
                    rasterized=True,
                )
        else:
            _mesh(axes, ranks.max([name for name in names if name not in (x, y)]), x, y)
        _label(axes, dataset, x, y)
    if len(names) > 2:
        rest = f" (first {len(shown)} of {len(names)})" * (len(shown) < len(names))
        figure.suptitle(f"Projections onto pairs of parameters{rest}; patterns are drawn on top")
    return figure


def draw(dataset: "xr.Dataset", ax: Any = None) -> Figure:
    """A line for one parameter, maps for two, and projections onto pairs for more."""
    if "sample" in dataset["regime"].dims:
        names = [name for name in dataset.attrs["varied"] if name in dataset.coords]
    else:
        dataset = dataset if dataset["regime"].ndim else dataset.expand_dims(dataset.attrs["varied"][0])
        dimensions = [str(name) for name in dataset["regime"].dims]
        names = [name for name in dimensions if dataset.sizes[name] > 1] or dimensions[:1]
        dataset = dataset.squeeze([name for name in dimensions if name not in names])
    ranks = _ranks(dataset)
    labels = list(REGIME_COLOURS)
    handles = [
        Patch(facecolor=_PALETTE[rank], label=labels[rank].replace("-", " ", labels[rank] != "ill-posed"))
        for rank in np.unique(ranks.values)
    ]
    if ax is not None:
        if not ranks.ndim == len(names) == 2:
            raise InputError("ax: a map fits into one panel only if it is a grid over two parameters.")
        (axes,) = given_axes(ax, 1, "map")
        _mesh(axes, ranks, *names)
        _label(axes, dataset, *names)
        axes.legend(handles=handles, fontsize=8, loc="upper right")
        return whole_figure(axes)
    if len(names) == 1:
        figure = _along_one(dataset, ranks, names[0])
    elif ranks.ndim == len(names) == 2:
        figure = _over_two(dataset, ranks, *names)
    else:
        figure = _in_pairs(dataset, ranks, names)
    figure.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), 4), frameon=False)
    return figure
