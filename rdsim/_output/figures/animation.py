"""Animations of a simulation."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rdsim._base.atomic_files import check_output, writing
from rdsim._base.checks import number, whole_number
from rdsim._base.errors import InputError
from rdsim._base.progress import progress_bar
from rdsim._output.figures.dispatch import build_scene
from rdsim._output.results.scales import Limits, Look
from rdsim._output.results.selection import select_members
from rdsim._output.results.series import Series
from rdsim._store import open_result

if TYPE_CHECKING:
    import xarray as xr

_FASTEST = 50  # Browsers slow down a GIF that asks for more frames a second.


def check_animation_target(output: str | os.PathLike, overwrite: bool = False) -> Path:
    return check_output(output, (".gif", ".mp4"), overwrite)


def animate(
    result: "str | os.PathLike | xr.Dataset",
    output: str | os.PathLike,
    *,
    species: str | Sequence[str] | None = None,
    select: Mapping[str, float] | None = None,
    fps: float | None = None,
    every: int = 1,
    scale: str | None = None,
    limits: Limits | None = None,
    cmap: Any = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Path:
    """Writes a run as a GIF or an MP4, with scales fixed over the whole run.

    Args:
        result: A dataset, or the path of a store.
        output: A `.gif` or `.mp4` file.
        species: The species to show, or expressions such as `"P/(N + P)"`; by default, all species.
        select: The member of a sweep, by its parameter values.
        fps: Pictures a second. By default the animation lasts about six seconds.
        every: Only each nth saved frame, and the last, becomes a picture.
        scale: "linear", the default, or "log", for the colours or heights of a run.
        limits: Fixes that scale at (low, high). A dictionary gives limits by species.
        cmap: A Matplotlib colour map, or its name.
        overwrite: Whether to replace an existing output.
        progress: Whether to show a progress bar.

    Returns:
        The path of the file.

    Example:
        >>> case = rdsim.Case(equations={"u": "u*(1 - u)"}, initial={"u": 0.5}, time={"end": 1, "frames": 3})
        >>> rdsim.animate(rdsim.run(case), "growth.gif").name
        'growth.gif'
    """
    path = check_animation_target(output, overwrite)
    every, fps = whole_number("every", every, 1), None if fps is None else number("fps", fps)
    if fps is not None and not 0.1 <= fps <= _FASTEST:
        raise InputError(
            f"fps: expected 0.1 to {_FASTEST} frames a second; found {fps}. To go faster, use `every`."
        )
    series = Series(
        select_members(open_result(result), select), species, look=Look(scale or "linear", limits, cmap)
    )
    indices = np.append(np.arange(0, len(series.times) - 1, every), len(series.times) - 1)
    fps = fps or float(np.clip(len(indices) / 6, 4, _FASTEST))

    from rdsim._output.figures.painter import Painter
    from rdsim._output.figures.video import write_gif, write_mp4

    painter = Painter(build_scene(series, None))
    with writing(path) as partial, progress_bar("frame", len(indices), progress) as show:

        def pictures() -> Iterator[Any]:
            for done, frame in enumerate(series.frames(indices)):
                yield painter.picture(frame, series.times[indices[done]])
                show(done + 1)

        if path.suffix.lower() == ".gif":
            write_gif(partial, pictures(), fps)
        else:
            write_mp4(partial, pictures(), fps, painter.size)
    return path
