"""The (h, p) portrait of allee-interference: the thesis's figures 2.6 to 3.1, computed, for both rx.

The thesis sketches the curves, because they almost coincide. A second figure shows their distance from
the Hopf curve. About 30 s: python -m experiments.bifurcation_portrait
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

import rdsim
from experiments._bifurcations import check, curves, values
from experiments._options import options


def offsets(diagram: object, title: str) -> Figure:
    (hopf,) = curves(diagram, "hopf")
    reference = CubicSpline(*hopf[:, np.unique(hopf[0], return_index=True)[1]])
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    whole, near = figure.subplots(1, 2)
    for axes in (whole, near):
        axes.axhline(0, color="#D55E00", label="hopf")
        for kind, colour in (
            ("heteroclinic", "#7B3FB2"),
            ("homoclinic", "#CC79A7"),
            ("cycle-fold", "#009E73"),
        ):
            for h, p in curves(diagram, kind):
                axes.plot(
                    h, p - reference(h), color=colour, label=kind, ls="--" if kind == "cycle-fold" else "-"
                )
        axes.set(xlabel="h", ylabel="p − p at the Hopf point")
    (bautin,) = values(diagram, "generalized-hopf", "h")
    near.plot(bautin, 0, "D", color="#009E73")
    near.set(xlim=(bautin - 1.5, bautin + 1.5), ylim=(-0.01, 0.01), title="Near the generalised Hopf point")
    whole.set_title(title)
    whole.legend(frameon=False)
    return figure


def main() -> None:
    chosen = options(__doc__)
    ranges = {"h": (4, 12), "p": (2.5, 6)} if chosen.quick else {"h": (0, 70), "p": (1, 25)}
    for rx in (0.11,) if chosen.quick else (0.11, 0.16):
        diagram = rdsim.continuation(
            "allee-interference", ranges, overrides={"rx": rx}, cycles=not chosen.quick
        )
        diagram.plot(chosen.output / f"portrait_rx{rx}.png", overwrite=True)
        if rx == 0.11:
            check("generalised Hopf, h", values(diagram, "generalized-hopf", "h"), [5.355492])
            check("cusp, h", values(diagram, "cusp", "h"), [11.072261])
        if not chosen.quick:
            check("Bogdanov–Takens, h", values(diagram, "bogdanov-takens", "h"), [58.615768] * (rx == 0.11))
            offsets(diagram, f"rx = {rx}").savefig(chosen.output / f"portrait_offsets_rx{rx}.png", dpi=150)


if __name__ == "__main__":
    main()
