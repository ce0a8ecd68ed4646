"""Bistability of Ilyas's two-box model.

At the same parameters, one start settles to an asymmetric state and another to a shared cycle. Five seconds:

    python -m experiments.habitat_two_boxes
"""

import numpy as np

import rdsim
from experiments._options import options
from experiments._panels import new_figure

STARTS = {
    "unequal start": {"prey": [10, 500], "predator": [550, 600]},
    "nearly equal start": {"prey": [100, 101], "predator": [300, 300]},
}


def main() -> None:
    chosen = options(__doc__)
    figure, panels = new_figure(1, 2, (5.6, 3.4), sharey=True)
    swings = []
    for axes, (title, initial) in zip(panels[0], STARTS.items(), strict=True):
        # The cycle takes the prey very low, so the tolerance is relative throughout.
        solver, time = {"rtol": 1e-8, "atol": 1e-100}, {"end": 100, "frames": 201 if chosen.quick else 2001}
        prey = rdsim.run(
            {"model": "rosenzweig-macarthur", "initial": initial, "time": time, "solver": solver}
        ).prey
        swings.append(np.ptp(prey.sel(time=slice(50, None)).values, axis=0).max())
        axes.plot(prey.time, prey[:, 0], prey.time, prey[:, 1], "--")
        axes.set(xlabel="t", title=title)
    print(f"Late swings of the prey: {swings[0]:.2g} and {swings[1]:.4g}")
    assert swings[0] < 1 and swings[1] > 1000
    panels[0, 0].set_ylabel("prey")
    panels[0, 0].legend(["box 0", "box 1"])
    figure.savefig(chosen.output / "habitat_two_boxes.png", dpi=130)


if __name__ == "__main__":
    main()
