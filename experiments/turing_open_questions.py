"""Two questions that the thesis leaves open, by maps of linear stability.

Can `allee-interference` have a Turing instability once its species diffuse? And does the prey's cross-diffusion in the
refuge model widen the Turing region, or narrow it? For the second, the prey is compared with one that diffuses
plainly, at
the mean rate of its active and hidden members in equilibrium.
About 20 s: python -m experiments.turing_open_questions
"""

from pathlib import Path

import numpy as np
import xarray as xr

import rdsim
from experiments._options import options
from experiments._panels import new_figure


def interference(count: int, output: Path) -> None:
    line = {"domain": {"x": [0, 100], "cells": 200}, "du": 0.01, "dv": 1}
    plane = {"h": np.linspace(0, 20, count), "p": np.linspace(1.5, 10, count)}
    found = rdsim.linear_sweep("allee-interference", plane, overrides=line)
    rdsim.plot(found, output / "turing_interference.png", overwrite=True)
    print(f"allee-interference: {float(found.turing.mean()):.1%} of the plane has a Turing instability.")
    # Without interference the predator does not limit itself, which rules it out.
    assert found.turing.any() and not found.turing.sel(h=0).any()


def refuge(count: int, output: Path) -> None:
    figure, (row,) = new_figure(1, 2)
    ranges = {"k": (0.25, 1), "eta": (0.002, 0.05, "log"), "mu": (0.5, 1.4), "d1": (1e-3, 1, "log")}
    for axes, hidden in zip(row, (0.1, 10), strict=True):
        case = rdsim.load_case("refuge-limit", {"d0": f"{hidden}*d1"})
        found = rdsim.linear_sweep(case, ranges, samples=count**2)
        turing, states = found.turing.values, found.where(found.stable, drop=True)
        plain = np.zeros_like(turing)
        plain[found.stable.values] = _grows_without_cross_diffusion(states, hidden, case.parameters)
        for chosen, label in (
            (turing & plain, "both"),
            (turing & ~plain, "cross-diffusion only"),
            (plain & ~turing, "plain only"),
        ):
            axes.semilogy(found.k[chosen], found.d1[chosen], ".", label=f"{label}: {chosen.sum()}")
        axes.set(xlabel="k", ylabel="d1", title=f"Turing points where d0 = {hidden:g} d1")
        axes.legend(fontsize="small")
        print(
            f"refuge, d0 = {hidden:g} d1: {turing.sum()} Turing points with cross-diffusion, and {plain.sum()} without."
        )
        # The sign of d0 − d1 decides: prey that slow down among predators widen the region, and others narrow it.
        assert turing.any() and not ((plain & ~turing) if hidden < 1 else (turing & ~plain)).any()
    figure.savefig(output / "turing_refuge.png", dpi=130)


def _grows_without_cross_diffusion(states: xr.Dataset, hidden: float, fixed: dict[str, float]) -> np.ndarray:
    """Turing's condition for two species, with the entry of the prey's flux for the predator's gradient left out."""
    n, p, k, eta, mu, d1 = (states[name].values for name in ("N", "P", "k", "eta", "mu", "d1"))
    alpha, gamma, gain, r0, d2, d3 = (fixed[name] for name in ("alpha", "gamma", "Gamma", "r0", "d2", "d3"))
    square = (gamma + alpha * n + gamma * k * p) ** 2
    by_n, by_p = alpha * gamma * p * (1 + k * p) / square, alpha * n * (gamma + alpha * n) / square
    (a, b), (c, d) = (r0 * (1 - 2 * eta * n) - gamma * by_n, -gamma * by_p), (gain * by_n, gain * by_p - mu)
    prey, crossed, own = d1 * (1 + hidden * k * p) / (1 + k * p), (d3 - d2) * by_n, d2 + (d3 - d2) * by_p
    return a * own + d * prey - b * crossed > 2 * np.sqrt(prey * own * (a * d - b * c))


def main() -> None:
    chosen = options(__doc__)
    for study in (interference, refuge):
        study(30 if chosen.quick else 120, chosen.output)


if __name__ == "__main__":
    main()
