"""The patterns of `bd-cross` beside those of linear diffusion and of the classical response.

Amplitude equations predict each one, 5% beyond its own onset in the prey's diffusivity. A simulation from noise then
shows it. Spots of prey give a positive skewness, and holes a negative one.
About a minute: python -m experiments.patterns_compared
"""

import warnings

import numpy as np
from scipy.stats import skew

import rdsim
from experiments._options import options
from experiments._panels import new_figure

MODELS = {"bd-cross": "D1", "bd-linear": "D1", "bd-classic": "dN"}
BEYOND = 0.05


def main() -> None:
    chosen = options(__doc__)
    models = dict(list(MODELS.items())[: 1 if chosen.quick else None])
    figure, (row,) = new_figure(1, len(models))
    for axes, (name, parameter) in zip(row, models.items(), strict=True):
        with warnings.catch_warnings(action="ignore", category=rdsim.RdsimWarning):  # They are printed below.
            found = rdsim.amplitude(name, parameter)
        print(name, repr(found), *found.warnings, sep="\n", end="\n\n")
        waves = 3 if chosen.quick else 8
        side, time = waves * 2 * np.pi / found.k, {"end": 40 * abs(found.tau) / BEYOND, "frames": 2}
        domain = {"x": [0, side], "y": [0, side], "cells": 12 * waves}
        value = found.critical * (1 + BEYOND * np.sign(found.tau))
        prey = rdsim.run(name, overrides={parameter: value, "domain": domain, "time": time}).N[-1]
        skewness = skew(prey.values, axis=None)
        figure.colorbar(axes.imshow(prey.T, origin="lower", extent=(0, side, 0, side)), label="N")
        axes.set_title(f"{name}\nhexagons: {found.hexagons['N']}; skewness {skewness:.2f}")
        assert (skewness > 0) == (found.hexagons["N"] == "spots")
    figure.savefig(chosen.output / "patterns_compared.png", dpi=130)


if __name__ == "__main__":
    main()
