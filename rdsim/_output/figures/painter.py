"""Turns a scene into pictures quickly: the figure is drawn once, and each frame paints only what moves."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import TABLEAU_COLORS, Colormap, to_rgb
from PIL import Image

from rdsim._output.figures.scene import Raster, Scene
from rdsim._output.figures.styling import CURSOR, LINE, OUTSIDE, colour_map
from rdsim._output.results.scales import Scale

# The colour scale has this many levels. The next entry of the palette is for masked cells.
LEVELS = 128
# A picture has at most this many pixels along a side.
_LONGEST_SIDE = 2600


def palette(colours: Colormap | None = None) -> bytes:
    """One palette for all frames, so that colours do not flicker. Tints serve the edges of lines."""

    def tints(colour: str, count: int) -> np.ndarray:
        return np.linspace(to_rgb(colour), (1, 1, 1), count, endpoint=False)

    parts: list = [
        colour_map(colours)(np.linspace(0, 1, LEVELS))[:, :3],
        [to_rgb(OUTSIDE), (1, 1, 1)],
        tints("black", 32),
    ]
    parts += [tints(LINE, 16), tints(CURSOR, 8), tints("#e08214", 4), tints("#2a9d5c", 4)]
    parts += [tints(colour, 4) for colour in TABLEAU_COLORS]
    return np.round(255 * np.concatenate(parts)).astype(np.uint8).tobytes()


def levels(field: np.ndarray, scale: Scale) -> np.ndarray:
    """A field [horizontal, vertical] as rows of palette entries, from the top."""
    return scale.levels(field.T[::-1], LEVELS)


class Painter:
    def __init__(self, scene: Scene) -> None:
        self._scene, figure = scene, scene.figure
        figure.set_dpi(min(100, _LONGEST_SIDE / figure.get_size_inches().max()))
        self._canvas = FigureCanvasAgg(figure)
        self._canvas.draw()
        self._background = self._canvas.copy_from_bbox(figure.bbox)
        self._palette = Image.new("P", (1, 1))
        self._palette.putpalette(palette(scene.colours))
        width, self._height = self._canvas.get_width_height()
        self.size = width - width % 2, self._height - self._height % 2  # H.264 needs even sides.

    def _paint(self, picture: Image.Image, raster: Raster, frame: np.ndarray) -> None:
        left, bottom, right, top = (round(edge) for edge in raster.axes.bbox.extents)
        entries = levels(raster.pick(frame), raster.scale)
        # Coarse cells are shown as they are, and a mask's edge must not be blended with values.
        smooth = min(entries.shape) >= 64 and entries.max() < LEVELS
        method = Image.Resampling.BILINEAR if smooth else Image.Resampling.NEAREST
        tile = Image.fromarray(entries).resize((max(right - left - 1, 1), max(top - bottom - 1, 1)), method)
        picture.paste(Image.frombytes("P", tile.size, tile.tobytes()), (left + 1, self._height - top + 1))

    def picture(self, frame: np.ndarray, t: float) -> Image.Image:
        self._canvas.restore_region(self._background)
        self._scene.show(frame, t)
        for artist in self._scene.artists:
            self._scene.figure.draw_artist(artist)
        pixels = np.asarray(self._canvas.buffer_rgba())
        colours = Image.frombytes("RGB", self.size, pixels.data, "raw", "RGBX", pixels.strides[0])
        picture = colours.quantize(palette=self._palette, dither=Image.Dither.NONE)
        for raster in self._scene.rasters:
            self._paint(picture, raster, frame)
        return picture
