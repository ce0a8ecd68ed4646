"""A pattern atlas of bd-cross: simulations over prey diffusion and predator mortality, on the Turing region.

Wherever linear theory has a mode growing fast enough to show, the simulation must end in spots whose
wavenumber is near that mode's. Wherever it has every mode decaying, the simulation must end uniform.

About half a minute: python -m experiments.sweep_atlas
"""

import numpy as np

import rdsim
from experiments._options import options


def main():
    chosen = options(__doc__)
    count, side, cells, end = (3, 6, 40, 300) if chosen.quick else (9, 12, 96, 1000)
    case = {
        "model": "bd-cross",
        "domain": {"x": [0, side], "y": [0, side], "cells": cells},
        "time": {"end": end, "frames": 2},
    }
    vary = {"D1": np.linspace(0.008, 0.032, count), "mu": np.linspace(3.9, 4.1, count)}
    simulated, predicted = rdsim.sweep(case, vary, progress=not chosen.quick), rdsim.linear_sweep(case, vary)
    rdsim.plot(simulated, chosen.output / "sweep_atlas.png", overwrite=True)

    growing = (predicted.turing & (predicted.growth_max * end > 10)).values
    decaying = (predicted.stable & ~predicted.turing & (predicted.growth_max * end < -2)).values
    outcomes = simulated.outcome.values
    ratios = (2 * np.pi / simulated.wavelength / predicted.k_max).values[growing]
    print(f"{growing.sum()} members predicted to pattern: {', '.join(sorted(set(outcomes[growing])))}")
    print(f"{decaying.sum()} members predicted to decay: {', '.join(sorted(set(outcomes[decaying])))}")
    print(f"simulated over fastest wavenumber: {ratios.min():.2f} to {ratios.max():.2f}")
    assert growing.sum() >= 2 and decaying.sum() >= 2
    assert (simulated.amplitude.values[growing] > 5).all()
    assert (outcomes[growing] == "spots").mean() > 0.9
    assert (outcomes[decaying] == "uniform").all()
    assert np.abs(ratios - 1).max() < 0.1


if __name__ == "__main__":
    main()
