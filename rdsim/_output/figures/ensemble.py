"""An ensemble in time: each species' mean and spread, and how often it has died out."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from rdsim._output.figures.canvas import NotebookFigure, literal
from rdsim._output.results.series import spread, swept_dims

if TYPE_CHECKING:
    import xarray as xr

# More curves than this cannot be told apart, so a sample of them is drawn.
_MOST_CURVES = 8


def draw(dataset: "xr.Dataset") -> Figure:
    species, swept, times = dataset.attrs["species"], swept_dims(dataset), dataset["time"].values
    figure = NotebookFigure(figsize=(9.5, 0.8 + 2.7 * len(species)), layout="constrained")
    places = list(np.ndindex(*(dataset.sizes[name] for name in swept)))
    shown = [dict(zip(swept, places[i], strict=True)) for i in spread(len(places), _MOST_CURVES)]
    for name, (left, right) in zip(species, figure.subplots(len(species), 2, squeeze=False), strict=True):
        for index, place in enumerate(shown):
            own, colour = (
                dataset.isel(place),
                colormaps["viridis"](0.1 + 0.75 * index / max(len(shown) - 1, 1)),
            )
            mean, std, extinct = (
                own[dataset.attrs["variables"][f"{name}_{role}"]] for role in ("mean", "std", "extinct")
            )
            cells = [dim for dim in mean.dims if dim != "time"]
            middle, width = mean.mean(cells).values, np.sqrt((std**2).mean(cells)).values
            left.fill_between(times, middle - width, middle + width, color=colour, alpha=0.2, linewidth=0)
            left.plot(times, middle, color=colour)
            right.plot(
                times,
                extinct.values,
                color=colour,
                label=literal(", ".join(f"{key} = {own[key].item():.4g}" for key in swept)),
            )
        left.set(
            xlabel="t",
            title=f"{literal(name)}: mean ± standard deviation" + ", averaged over the cells" * bool(cells),
        )
        right.set(xlabel="t", ylim=(-0.03, 1.03), title=f"{literal(name)}: probability of extinction")
        left.margins(x=0), right.margins(x=0)
    if swept:
        figure.axes[1].legend(frameon=False, fontsize="small")
    some = f", {len(shown)} of {len(places)} parameter values" * (len(shown) < len(places))
    figure.suptitle(f"{dataset.attrs['seeds']:,} seeds{some}")
    return figure
