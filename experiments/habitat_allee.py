"""A strong Allee effect in space, in Wang, Shi and Wei's model.

Too many predators drive both species extinct. Near that threshold, an invasion's front breaks up into
patches. About half a minute:

    python -m experiments.habitat_allee
"""

import numpy as np

import rdsim
from experiments._options import options
from experiments._panels import new_figure

PATCHY = {
    "model": "allee-holling",
    "parameters": {"a": 10, "b": 0.2, "d": 1.6, "lam": 0.433, "d1": 3.85, "d2": 3.85},
    "initial": {"u": "radius() < 20", "v": "0.3*(radius() < 15)*(sin(x/3 + 1)*cos(y/4 + x/7 + 0.5) > 0.7)"},
    "solver": {"atol": 1e-7},
}


def main() -> None:
    chosen = options(__doc__)
    figure, ((totals, *fields),) = new_figure(1, 4, (3.8, 3.5))
    for predators in (0.4, 2):
        overrides = {"lam": 0.8, "initial.u": "0.9 + 0.1*cos(x)", "initial.v": predators, "time.end": 100}
        prey = rdsim.run("allee-holling", overrides=overrides).u.mean("x")
        np.testing.assert_allclose(prey[-1], 0.8 if predators < 1 else 0, atol=0.01)
        totals.plot(prey.time, prey, label=f"v₀ = {predators}")
    totals.set(xlabel="t", ylabel="mean prey", title="Overexploitation")
    totals.legend()

    half, cells, end = (40, 64, 9) if chosen.quick else (150, 400, 270)
    domain = {"x": [-half, half], "y": [-half, half], "cells": cells}
    prey = rdsim.run({**PATCHY, "domain": domain, "time": {"end": end, "frames": 4}}).u
    occupied = (prey > 0.2).mean(["x", "y"]).values
    print("Share of the habitat occupied:", occupied.round(3))
    assert occupied[-1] > occupied[0]
    for axes, frame in zip(fields, prey[1:], strict=True):
        image = axes.imshow(frame.T, origin="lower", extent=(-half, half) * 2, vmin=0, vmax=1)
        axes.set(title=f"Patchy invasion, t = {float(frame.time):g}", xlabel="x")
    figure.colorbar(image, ax=fields[-1], label="prey u", shrink=0.8)
    figure.savefig(chosen.output / "habitat_allee.png", dpi=130)


if __name__ == "__main__":
    main()
