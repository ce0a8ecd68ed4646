"""Is the Turing bifurcation of bd-cross subcritical? For stripes no, and for hexagonal spots yes.

Stripes are followed from their branch point, on half a critical wavelength. Spots are followed from the
last frame of a run, on the smallest rectangle that holds a hexagonal lattice: they outlast the threshold.
About 20 s: python -m experiments.bifurcation_bd_cross
"""

import math

import rdsim
from experiments._bifurcations import check, values
from experiments._options import options

RANGE = {"D1": (0.016, 0.026)}


def main() -> None:
    chosen = options(__doc__)
    # In a long domain, the first of the many modes to grow gives the critical wavenumber.
    long = rdsim.continuation(
        "bd-cross",
        {"D1": (0.0218, 0.022)},
        overrides={"domain": {"x": [0, 500], "cells": [1000]}},
        patterns=0,
    )
    half = math.pi / long.points[-1]["wavenumber"]

    stripes = rdsim.continuation("bd-cross", RANGE, overrides={"domain": {"x": [0, half], "cells": [32]}})
    stripes.plot(chosen.output / "bd_cross_stripes.png", overwrite=True)
    (onset,) = stripes.points
    check("threshold, D1", onset["parameters"]["D1"], 0.02188934, 1e-7)
    print(f"Stripes are {onset['criticality']}.")
    assert onset["criticality"] == "supercritical"
    if chosen.quick:
        return

    cell = {
        "domain": {"x": [0, 2 * half], "y": [0, 2 * half / math.sqrt(3)], "cells": [48, 28]},
        "D1": 0.02,
        "initial.N": f"N_eq*(1 + 0.8*(cos(pi*x/{half})/2 + cos(pi*x/{2 * half})*cos(pi*y*sqrt(3)/{2 * half})))",
        "initial.P": "P_eq",
        "time.end": 600,
    }
    spots = rdsim.continuation("bd-cross", RANGE, overrides=cell, start=rdsim.run("bd-cross", overrides=cell))
    spots.plot(chosen.output / "bd_cross_spots.png", overwrite=True)
    fold = max(values(spots, "fold", "D1", on="pattern"))
    print(f"Spots are subcritical: they exist up to D1 = {fold:.6f}.")
    assert fold > 1.005 * onset["parameters"]["D1"]


if __name__ == "__main__":
    main()
