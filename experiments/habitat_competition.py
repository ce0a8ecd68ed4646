"""Two competitors held at opposite ends of a habitat: Namba, chapter III.

The slow disperser's range grows with the habitat only if a³ b2/b1² ≥ 1. Twenty seconds:

    python -m experiments.habitat_competition
"""

import numpy as np

import rdsim
from experiments._options import options
from experiments._panels import new_figure

TOTALS = {(1, 5): 0.5885, (1, 10): 0.5896, (1.5, 5): 5.344, (1.5, 10): 12.838}


def main() -> None:
    chosen = options(__doc__)
    figure, panels = new_figure(2, 2, (4.6, 2.6), sharey=True)
    for axes, ((a, length), expected) in zip(panels.flat, TOTALS.items(), strict=True):
        if chosen.quick and length > 5:
            continue
        overrides = {"a": a, "L": length, "domain.cells": 100 * length, "time.end": 4000, "time.frames": 2}
        steady = rdsim.run("competition", overrides=overrides).isel(time=-1)
        total = float(steady.u.sum()) / 100
        print(f"a = {a}, L = {length}: ∫u = {total:.4f}; reference {expected}")
        np.testing.assert_allclose(total, expected, rtol=2e-3)
        axes.plot(steady.x, steady.u, steady.x, steady.v)
        axes.set(xlabel="x", title=f"a = {a}, L = {length}: ∫u = {total:.3f}")
    panels[0, 0].legend(["u", "v"])
    figure.savefig(chosen.output / "habitat_competition.png", dpi=130)


if __name__ == "__main__":
    main()
