"""Namba's map of the (K, Dv) plane: oscillation, steady coexistence, and extinction of the predator.

About 10 s: python -m experiments.bifurcation_emigration
"""

import numpy as np

import rdsim
from experiments._bifurcations import check, curves, values
from experiments._options import options


def main() -> None:
    chosen = options(__doc__)
    line = rdsim.continuation("emigration", {"Dv": (0.05, 3)}, cycles=not chosen.quick)
    line.plot(chosen.output / "emigration_branches.png", overwrite=True)
    check("Hopf, Dv", values(line, "hopf", "Dv"), [0.47276978])
    check("extinction, Dv", values(line, "branch", "Dv"), [2])
    if chosen.quick:
        return
    plane = rdsim.continuation("emigration", {"K": (0.02, 0.55), "Dv": (0, 3)}, cycles=False)
    ((K, Dv),) = curves(plane, "branch")
    # The predator can invade (1/K, 0, 0) while its gain there exceeds its loss in both patches.
    check("error of the extinction curve", np.abs(1 / (0.5 + K) - 1 - Dv / (1 + Dv)).max(), 0)
    figure = plane.plot()
    for x, y, text in (
        (0.055, 0.15, "cycles"),
        (0.165, 0.4, "steady\ncoexistence"),
        (0.35, 1.7, "prey alone"),
    ):
        figure.axes[0].text(x, y, text, ha="center", va="center")
    figure.savefig(chosen.output / "emigration_map.png", dpi=150)


if __name__ == "__main__":
    main()
