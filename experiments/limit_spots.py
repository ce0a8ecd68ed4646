"""The Turing spots of the three-equation model approach those of bd-cross as ε → 0.

bd-cross is the limit of searching-handling at these parameters, at half the time. About a minute:

    python -m experiments.limit_spots
"""

import numpy as np

import rdsim
from experiments._options import options
from experiments._panels import new_figure

PARAMETERS = {
    "gamma": 4,
    "Gamma": 10,
    "xi": 0.25,
    "eta": 0.005,
    "r0": 2,
    "mu": 8,
    "d1": 0.02,
    "d2": 2,
    "d3": 1,
}
PREY = "28.062*(1 + 0.1*(cos(0.7*pi*x)*cos(0.7*pi*y) + 0.5*cos(pi*x) + 0.5*cos(0.9*pi*y)))"


def main() -> None:
    chosen = options(__doc__)
    cells, end, values = (32, 10, [1e-3, 1e-4]) if chosen.quick else (96, 100, [1e-1, 1e-2, 1e-3, 1e-4])
    shared = {
        "domain": {"x": [0, 10], "y": [0, 10], "cells": cells},
        "solver": {"rtol": 1e-6, "method": "stiff"},
    }
    limit = {"model": "bd-cross", "initial": {"N": PREY, "P": 15.078}, "time": {"end": end, "frames": 2}}
    fast = {"model": "searching-handling", "parameters": PARAMETERS, "time": {"end": end / 2, "frames": 2}}
    fast["initial"] = {"N": PREY, "ps": 15.078, "ph": 0}
    spots = {f"ε = {eps:g}": rdsim.run({**fast, **shared}, overrides={"eps": eps}).N[-1] for eps in values}
    spots["bd-cross"] = target = rdsim.run({**limit, **shared}).N[-1]
    errors = [np.linalg.norm(prey.values - target.values) / np.linalg.norm(target) for prey in spots.values()]
    print("Relative differences from bd-cross:", ", ".join(f"{error:.1e}" for error in errors[:-1]))
    np.testing.assert_allclose(np.log10(errors[-3] / errors[-2]), 1, atol=0.1)

    figure, panels = new_figure(1, len(spots), (3, 3.1), sharey=True)
    for axes, (title, prey), error in zip(panels[0], spots.items(), errors, strict=True):
        image = axes.imshow(prey.T, origin="lower", extent=(0, 10, 0, 10), vmin=0, vmax=float(target.max()))
        axes.set(title=f"{title}: off by {error:.1e}" if error else title, xlabel="x")
    figure.colorbar(image, ax=panels[0], label="prey N", shrink=0.8)
    figure.savefig(chosen.output / "limit_spots.png", dpi=130)


if __name__ == "__main__":
    main()
