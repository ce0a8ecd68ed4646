"""Ilyas's five regions of two coupled patches, in the plane of the two diffusion rates.

Each is marked with its number of unstable eigenvalues: those of the asymmetric state where it exists,
and else those of the symmetric one. About 25 s: python -m experiments.bifurcation_two_boxes
"""

import numpy as np

import rdsim
from experiments._bifurcations import check, values
from experiments._options import options

CASE = "rosenzweig-macarthur"
# (ds, dx) of a point in each region, and the number of unstable eigenvalues that the source gives.
REGIONS = {
    "a": (0.3, 10, 0),
    "b": (1.4, 4, 2),
    "c": (0.6, 0.305, 4),
    "d": (2.45, 0.8, 2),
    "e": (1.4, 0.09, 4),
}


def unstable_eigenvalues(ds: float, dx: float) -> int:
    line = rdsim.continuation(CASE, {"ds": (ds, ds + 0.01)}, overrides={"dx": dx}, cycles=False).dataset
    here = line.isel(sample=(line.ds == ds) & (line.predator > 1))
    contrast = (here.maximum - here.minimum).sel(species="prey")
    return int(here.unstable[np.argmax(contrast.values)])


def main() -> None:
    chosen = options(__doc__)
    line = rdsim.continuation(CASE, {"ds": (0.1, 3)}, cycles=False)
    line.plot(chosen.output / "two_boxes_branches.png", overwrite=True)
    check("symmetry breaks, ds", values(line, "branch", "ds"), [2.48919811])
    check("asymmetric state turns stable, ds", values(line, "hopf", "ds"), [0.762684])
    if chosen.quick:
        return
    figure = rdsim.continuation(CASE, {"ds": (0.01, 2.599), "dx": (0.05, 40)}, cycles=False).plot()
    for name, (ds, dx, expected) in REGIONS.items():
        count = unstable_eigenvalues(ds, dx)
        check(f"region {name}, unstable eigenvalues", count, expected)
        figure.axes[0].text(ds, dx, f"({name}) {count}", ha="center", va="center", weight="bold")
    figure.savefig(chosen.output / "two_boxes_regions.png", dpi=150)


if __name__ == "__main__":
    main()
