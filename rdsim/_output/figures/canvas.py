"""What all figures share. They are drawn without pyplot, so no window opens and no global state changes."""

import io
import os
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rdsim._base.atomic_files import FIGURE_SUFFIXES, check_output, writing
from rdsim._base.errors import InputError


class NotebookFigure(Figure):
    """Shows itself in Jupyter, where a plain figure does so only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(
    rows: int = 1, columns: int = 1, panel: tuple[float, float] = (4.6, 3.6), **options: Any
) -> tuple[Figure, Any]:
    """A figure and its axes [row, column]. `panel` is the size of one, in inches."""
    figure = NotebookFigure(figsize=(columns * panel[0], rows * panel[1]), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def given_axes(ax: Any, count: int, each: str) -> np.ndarray:
    """The user's axes, flat. There must be one for `each` thing that is shown."""
    axes = np.array(ax, object).ravel()
    if not all(isinstance(one, Axes) for one in axes):
        raise InputError(f"ax: expected Matplotlib axes; found {ax!r:.80}.")
    if len(axes) != count:
        raise InputError(f"ax: expected one for each {each}, which makes {count}; found {len(axes)}.")
    return axes


def whole_figure(axes: Axes) -> Figure:
    """The axes may lie in a subfigure."""
    return axes.figure.figure  # type: ignore[return-value]


def literal(text: object) -> str:
    """A user's text as a label, not as mathematical markup."""
    return str(text).replace("$", r"\$")


def save_figure(figure: Figure, output: str | os.PathLike | None, overwrite: bool) -> Figure:
    if output is not None:
        with writing(check_output(output, FIGURE_SUFFIXES, overwrite)) as partial:
            figure.savefig(partial, dpi=150)
    return figure
