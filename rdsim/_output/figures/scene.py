"""A figure of one simulation, split into what stays and what changes from frame to frame."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rdsim._output.figures.canvas import NotebookFigure, literal
from rdsim._output.figures.styling import CURSOR, colour_bar, colour_map, coloured, norm
from rdsim._output.results.scales import Scale
from rdsim._output.results.series import Series, cell_edges

# Inches. Panels are placed by hand: a layout engine takes longer than a whole short animation.
_LEFT, _RIGHT, _TOP, _BOTTOM, _HEADER, _BAR = 0.8, 1.0, 0.35, 0.6, 0.45, 0.14


class Raster(NamedTuple):
    """A panel filled by a field. `pick` takes it, with the horizontal axis first, from a frame."""

    axes: Axes
    pick: Callable[[np.ndarray], np.ndarray]
    scale: Scale


class Scene:
    """`groups` of panels side by side, each group with panels of the given sizes (width, height)."""

    def __init__(self, series: Series, groups: int, sizes: list[tuple[float, float]], moving: bool) -> None:
        self.series, self.moving, self.colours = series, moving, colour_map(series.look.cmap)
        self.rasters: list[Raster] = []
        self.artists: list[Artist] = []
        self._updates: list[Callable[[np.ndarray, float], Any]] = []
        shrink = 1 if groups <= 3 else 0.75 if groups <= 12 else 0.55
        sizes = [(width * shrink, height * shrink) for width, height in sizes]
        wide = sum(_LEFT + width + _RIGHT for width, _ in sizes)
        inner = max(1.1, *(height for _, height in sizes))
        tall = _TOP + inner + _BOTTOM
        across = min(
            range(1, groups + 1),
            key=lambda n: (
                abs(math.log(n * wide / (math.ceil(groups / n) * tall) / 1.9)) + 0.3 * (-groups % n)
            ),
        )
        self._size = max(across * wide, 5.0), math.ceil(groups / across) * tall + _HEADER
        self.figure: Figure = NotebookFigure(figsize=self._size, dpi=100, facecolor="white")
        self.panels: list[list[Axes]] = []
        for group in range(groups):
            row, column = divmod(group, across)
            left, top = column * wide + _LEFT, self._size[1] - _HEADER - row * tall - _TOP
            self.panels.append([])
            for width, height in sizes:
                self.panels[-1].append(self._axes(left, top - (inner + height) / 2, width, height))
                left += width + _RIGHT + _LEFT
        level = 1 - 0.27 / self._size[1]
        self.figure.text(1 - 0.2 / self._size[0], level, literal(series.title), ha="right", va="center")
        clock = self.figure.text(0.2 / self._size[0], level, "", va="center", size=13)
        gap = np.diff(series.times).min(initial=np.inf)
        digits = int(np.clip(np.log10(max(abs(series.times[-1]) / gap, 1)) + 3, 5, 15))
        self.follow(clock, lambda frame, t: clock.set_text(f"t = {t:.{digits}g}"))

    def _axes(self, left: float, bottom: float, width: float, height: float) -> Axes:
        across, up = self._size
        return self.figure.add_axes((left / across, bottom / up, width / across, height / up))

    def follow(self, artist: Artist, update: Callable[[np.ndarray, float], Any]) -> None:
        """`update(frame, t)` changes the artist, which is all that is drawn again."""
        artist.set_animated(self.moving)
        self.artists.append(artist)
        self._updates.append(update)

    def show(self, frame: np.ndarray, t: float) -> None:
        for update in self._updates:
            update(frame, t)

    def colour_bar(self, axes: Axes, scale: Scale) -> None:
        box, (across, up) = axes.get_position(original=True), self._size
        height = max(box.height * up, 1.1)
        bar = self._axes(box.x1 * across + 0.1, (box.y0 + box.y1) / 2 * up - height / 2, _BAR, height)
        colour_bar(self.figure, scale, self.colours, cax=bar)

    def add_field(self, raster: Raster, extent: tuple[float, float, float, float]) -> None:
        axes, pick, scale = raster
        axes.set(xlim=extent[:2], ylim=extent[2:])
        self.colour_bar(axes, scale)
        if self.moving:
            self.rasters.append(raster)
            return
        image = axes.imshow([[0]], self.colours, norm(scale), aspect="auto", origin="lower", extent=extent)
        self.follow(image, lambda frame, t: image.set_data(coloured(pick(frame), scale).T))

    def add_history(
        self,
        axes: Axes,
        times: np.ndarray,
        places: np.ndarray,
        values: np.ndarray,
        scale: Scale,
    ) -> None:
        """Values [time, place], with time upwards."""
        when = cell_edges(times).clip(*times[[0, -1]]) if len(times) > 1 else cell_edges(times)
        axes.pcolorfast(
            cell_edges(places), when, coloured(values, scale), cmap=self.colours, norm=norm(scale)
        )
        axes.set_ylabel("t")
        self.colour_bar(axes, scale)
        if self.moving:
            cursor = axes.axhline(times[0], color=CURSOR, linewidth=1.2)
            self.follow(cursor, lambda frame, t: cursor.set_ydata([t, t]))

    def add_cursor(self, axes: Axes) -> None:
        """Marks the time on a panel whose horizontal axis is time."""
        axes.set_xlabel("t")
        axes.margins(x=0)
        if self.moving:
            cursor = axes.axvline(self.series.times[0], color=CURSOR, linewidth=1.2)
            self.follow(cursor, lambda frame, t: cursor.set_xdata([t, t]))
