"""Labels of points, each where it covers no other label and no marker."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

# In points: the size of the text, the width of a letter, the radius of a marker, and the distances that are tried.
_SIZE, _LETTER, _MARKER, _DISTANCES = 8, 6.0, 4.0, (4, 16, 30)
_DIRECTIONS = ((0, 1), (0, -1), (1, 0.7), (-1, 0.7), (1, -0.7), (-1, -0.7))


class Label(NamedTuple):
    text: str
    x: float
    y: float


def _place(axes: Axes, labels: Sequence[Label], scale: float) -> None:
    """`scale` is the number of pixels in a point. A label for which there is no room is left to the legend."""
    spots = [axes.transData.transform(label[1:]) for label in labels]
    taken = [Bbox([spot - _MARKER * scale, spot + _MARKER * scale]) for spot in spots]
    for label, spot in zip(labels, spots, strict=True):
        half = np.array([_LETTER * len(label.text), _SIZE + 1]) / 2
        for distance, direction in ((d, np.array(own)) for d in _DISTANCES for own in _DIRECTIONS):
            offset = direction * (distance + 0.5) + np.sign(direction) * half
            box = Bbox([spot + (offset - half) * scale, spot + (offset + half) * scale])
            inside = axes.bbox.contains(*spot) and axes.bbox.count_contains(box.get_points()) == 2
            if inside and not box.count_overlaps(taken):
                taken.append(box)
                line = {"arrowstyle": "-", "lw": 0.4, "color": "0.4", "shrinkA": 0, "shrinkB": 3}
                axes.annotate(
                    label.text,
                    label[1:],
                    (offset[0], offset[1]),
                    textcoords="offset points",
                    ha="center",
                    va="center",
                    fontsize=_SIZE,
                    zorder=5,
                    in_layout=False,
                    arrowprops=line if distance > _DISTANCES[0] else None,
                )
                break


def place_labels(figure: Figure, labels: Mapping[Axes, Sequence[Label]]) -> None:
    """Call it last, since it needs the final size of each panel."""
    figure.draw_without_rendering()
    for axes, own in labels.items():
        _place(axes, own, figure.dpi / 72)
