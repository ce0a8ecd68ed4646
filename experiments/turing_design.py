"""Designs bd-cross patterns of chosen wavelengths, simulates them from noise, and measures what grew.

About 40 s: python -m experiments.turing_design
"""

import numpy as np

import rdsim
from experiments._options import options
from experiments._panels import new_figure

BOUNDS = {"D1": (0.001, 0.3), "D2": (0.1, 20), "D3": (0.1, 10), "mu": (3, 4.5)}
GROWTH_RATE, SIDE = 0.08, 30


def measured_wavelength(field: np.ndarray) -> float:
    """From the mean wavenumber of the power spectrum, squared so that harmonics count for little."""
    mirrored = np.pad(field - field.mean(), [(0, cells) for cells in field.shape], "symmetric")
    cycles = np.meshgrid(*(np.fft.fftfreq(2 * cells, SIDE / cells) for cells in field.shape), indexing="ij")
    return 1 / np.average(np.linalg.norm(cycles, axis=0), weights=np.abs(np.fft.fftn(mirrored)) ** 4)


def main() -> None:
    chosen = options(__doc__)
    wavelengths, axes_names = ([3], "x") if chosen.quick else ([2, 3, 5], "xy")
    figure, (row,) = new_figure(1, len(wavelengths), panel=(4.2, 3.7))
    for axes, wavelength in zip(row, wavelengths, strict=True):
        starts = 6 if chosen.quick else 16
        found = rdsim.design(
            "bd-cross", BOUNDS, wavelength=wavelength, growth_rate=GROWTH_RATE, starts=starts
        )
        domain = {**{name: [0, SIDE] for name in axes_names}, "cells": 240}
        case = rdsim.Case(model="bd-cross", parameters=found.parameters, domain=domain, time={"frames": 2})
        prey = rdsim.run(case).N[-1]
        measured = measured_wavelength(prey.values)
        print(f"Asked for {wavelength}, measured {measured:.3f}, with {found.parameters}")
        assert prey.std() > 0.2 * prey.mean() and abs(measured / wavelength - 1) < 0.1
        prey.T.plot(ax=axes)
        axes.set_title(f"asked {wavelength}, measured {measured:.2f}")
    figure.savefig(chosen.output / "turing_design.png", dpi=150)


if __name__ == "__main__":
    main()
