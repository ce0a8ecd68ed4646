"""A small picture of one member of a sweep."""

from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from rdsim._output.figures.painter import LEVELS, levels, palette
from rdsim._output.results.scales import Scale, finite_range
from rdsim._output.results.series import Series, spread

OUTCOME_COLOURS = {
    "extinct": "#3b3b3b",
    "uniform": "#b8c4cc",
    "oscillating": "#cc79a7",
    "spots": "#e69f00",
    "stripes": "#009e73",
    "holes": "#0072b2",
    "irregular": "#f0e442",
    "failed": "#d62728",
    "pending": "#ffffff",
}
_FAINTEST = 0.05  # A smaller range, relative to the values, does not fill the colour scale.


class Thumbnail(NamedTuple):
    picture: Image.Image
    limits: tuple[float, float]  # These bound its colours, or for a curve its height.
    aspect: float  # This is the width over the height.


def shown_in_thumbnail(axes: tuple[str, ...]) -> str:
    if len(axes) == 1:
        return f"{axes[0]} across, time upwards"
    return {0: "against time", 2: "final state", 3: "final state, middle slice in z"}[len(axes)]


def thumbnails(series: Series, pixels: int) -> list[Thumbnail]:
    """One for each species, each on a scale of its own."""
    aspect = 1.0
    if not series.axes:
        fields = np.concatenate(list(series.blocks())).T
    elif len(series.axes) == 1:
        fields = series.history(pixels, pixels)[2].swapaxes(1, 2)
    else:
        fields = series.frame(len(series.times) - 1)
        fields = fields[..., series.shape[2] // 2] if len(series.axes) == 3 else fields
        fields = fields[:, spread(series.shape[0], pixels)][:, :, spread(series.shape[1], pixels)]
        aspect = float(np.ptp(series.extent(series.axes[0])) / np.ptp(series.extent(series.axes[1])))
    # What is left of an extinct species is shown on the scale it once had, and not magnified into a pattern.
    extinct = series.about_member("outcome") == "extinct"
    floors = (
        [_FAINTEST * max(high, -low) for low, high, *_ in series.scales] if extinct else [0.0] * len(fields)
    )
    found = []
    for field, floor in zip(fields, floors, strict=True):
        low, high = finite_range(field)
        low, high = (low, high) if low <= high else (0.0, 0.0)
        margin = max((_FAINTEST * max(high, -low) or 1) - (high - low), 0) / 2
        limits = (low, low + floor) if max(high, -low) < floor / 10 else (low - margin, high + margin)
        if series.axes:
            picture = Image.fromarray(levels(field, Scale(*limits)))
            if min(picture.size) < 24:  # A viewer would blur so few cells together.
                sides = [side * max(pixels // side, 1) for side in picture.size]
                picture = picture.resize((sides[0], sides[1]), Image.Resampling.NEAREST)
        else:
            picture = Image.new("L", (pixels, pixels), LEVELS + 1)
            heights = (pixels - 1) * (0.95 - 0.9 * (field - limits[0]) / (limits[1] - limits[0]))
            points = np.column_stack([np.linspace(0, pixels - 1, len(field)), heights])
            ImageDraw.Draw(picture).line(points.ravel().tolist(), LEVELS // 3, max(pixels // 48, 1))
        picture.putpalette(palette())
        found.append(Thumbnail(picture, limits, aspect))
    return found
