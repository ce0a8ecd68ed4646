"""The patterns that amplitude equations predict, and the Eckhaus band."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rdsim._output.figures.canvas import literal, new_figure

_COLOURS = {"uniform": "#222222", "stripes": "#0072B2", "hexagons": "#D55E00", "squares": "#009E73"}


def draw(found: Mapping[str, Any]) -> Figure:
    """`found` has the fields of an `Amplitude`."""
    figure, ((left, right),) = new_figure(1, 2, panel=(5.2, 4))
    critical, side, name = found["critical"], np.sign(found["tau"]), literal(found["parameter"])
    q, g, h, square = abs(found["q"]), *(side * found[key] for key in ("g", "h", "h_square"))
    trusted = abs(found["valid"][1] / critical - 1)
    ends = [abs(end / critical - 1) for span in found["stable"].values() if span for end in span]
    reach = max([trusted, *(1.3 * end for end in ends if end < 3 * trusted)])
    # Each pattern has ε = cubic · A² − quadratic · A.
    patterns = {"stripes": (g, 0), "hexagons": (g + 2 * h, q), "squares": (g + square, 0)}
    tallest = 1.2 * np.nanmax(
        [(b + np.sqrt(b**2 + 4 * abs(a) * reach)) / (2 * abs(a)) for a, b in list(patterns.values())[:2]]
    )
    sizes = np.linspace(0, tallest, 2000)
    left.plot(
        critical * (1 + side * np.array([-reach, 0])),
        [0, 0],
        color=_COLOURS["uniform"],
        lw=2,
        label="uniform",
    )
    left.plot(critical * (1 + side * np.array([0, reach])), [0, 0], "--", color=_COLOURS["uniform"], lw=1)
    for kind, (cubic, quadratic) in patterns.items():
        values, span = (
            critical * (1 + side * sizes * (cubic * sizes - quadratic)),
            found["stable"][kind] or (np.inf, np.inf),
        )
        stable = (span[0] <= values) & (values <= span[1]) & (2 * cubic * sizes >= quadratic)
        if np.isfinite(cubic):
            label = kind + (
                f" ({next(iter(found['hexagons'].values()))})" if quadratic and found["hexagons"] else ""
            )
            left.plot(values, np.where(stable, np.nan, sizes), "--", color=_COLOURS[kind], lw=1)
            left.plot(values, np.where(stable, sizes, np.nan), color=_COLOURS[kind], lw=2, label=label)
    limits = np.sort(critical * (1 + side * reach * np.array([-0.4, 1])))
    reference = literal(next(species for species, share in found["mode"].items() if share == 1))
    left.set(
        xlim=limits,
        xlabel=name,
        ylabel=f"amplitude |A| of {reference}",
        title="Stable (solid) and unstable (dashed)",
    )
    mu = side * reach * np.linspace(0, 1, 200) ** 2
    widths = np.sqrt(mu / found["xi_squared"])
    for share, label, shade in ((1, "waves grow", 0.15), (3**-0.5, "Eckhaus band", 0.45))[: 1 + int(g > 0)]:
        band = found["k"] - share * widths, found["k"] + share * widths
        right.fill_between(
            critical * (1 + mu), *band, color=_COLOURS["stripes"], alpha=shade, lw=0, label=label
        )
    right.set(xlim=limits, xlabel=name, ylabel="wavenumber k", title="Stripes")
    for axes in (left, right):
        if reach > trusted:
            axes.axvspan(
                *critical * (1 + side * np.array([trusted, reach])),
                color="0.93",
                zorder=0,
                label="patterns are not weak",
            )
        axes.legend(fontsize="small", frameon=False)
    return figure
