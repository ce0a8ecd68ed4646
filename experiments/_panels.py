"""The grid of panels that the experiments draw on."""

from typing import Any

from matplotlib.figure import Figure


def new_figure(
    rows: int = 1, columns: int = 1, panel: tuple[float, float] = (4.6, 3.6), **options: Any
) -> tuple[Figure, Any]:
    """A figure and its axes [row, column]. `panel` is the size of one, in inches."""
    figure = Figure(figsize=(columns * panel[0], rows * panel[1]), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)
