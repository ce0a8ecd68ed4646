"""bd-cross on an island with a lake, and the order of convergence at a curved shore.

The order is that of the slowest decay rate in a unit disc, whose exact value is 1.8412². Ten seconds:

    python -m experiments.habitat_island
"""

import numpy as np

import rdsim
from experiments._options import options
from experiments._panels import new_figure

ISLAND = "radius() < 8 + 1.5*sin(3*atan2(y, x)) + cos(5*atan2(y, x)) and (x - 2)^2 + 2*(y + 1)^2 > 5"


def decay_error(cells: int) -> float:
    disc = {"x": [-1, 1], "y": [-1, 1], "cells": cells, "mask": "radius() < 1"}
    case = {
        "equations": {"u": "laplace(u)"},
        "domain": disc,
        "initial": {"u": "x"},
        "time": {"end": 1, "frames": 3},
    }
    size = rdsim.run({**case, "solver": {"rtol": 1e-7, "method": "rkc"}}).u.std(["x", "y"])
    return abs(2 * float(np.log(size[1] / size[2])) / 1.8411837813**2 - 1)


def main() -> None:
    chosen = options(__doc__)
    domain = {"x": [-11, 11], "y": [-11, 11], "cells": 96 if chosen.quick else 280, "mask": ISLAND}
    prey = rdsim.run({"model": "bd-cross", "domain": domain, "time": {"frames": 2}}).N[-1]
    assert prey.max() > 80 and prey.min() < 10
    counts = np.array([32, 128] if chosen.quick else [32, 45, 64, 90, 128, 180, 256, 360])
    errors = [decay_error(int(cells)) for cells in counts]
    order = -np.polyfit(np.log(counts), np.log(errors), 1)[0]
    print(f"Order at a curved edge: {order:.2f}; errors from {errors[0]:.1e} to {errors[-1]:.1e}")
    assert 0.7 < order < 1.5

    figure, ((island, convergence),) = new_figure(1, 2, (5, 4.2))
    figure.colorbar(island.imshow(prey.T, origin="lower", extent=(-11, 11) * 2), label="prey N")
    island.set(xlabel="x", ylabel="y", title="Spots on an island")
    convergence.loglog(counts, errors, "o-")
    convergence.set_xticks(counts[::2], map(str, counts[::2]), minor=False)
    convergence.set_xticks([], minor=True)
    convergence.set(
        xlabel="cells across", ylabel="relative error of the decay rate", title=f"A disc: order {order:.2f}"
    )
    figure.savefig(chosen.output / "habitat_island.png", dpi=130)


if __name__ == "__main__":
    main()
