"""The bifurcation diagram of the SKT model in d, and the order at which a grid's branch points converge.

About 15 s: python -m experiments.bifurcation_skt
"""

import numpy as np

import rdsim
from experiments._bifurcations import check, values
from experiments._options import options


def main() -> None:
    chosen = options(__doc__)
    errors = []
    for cells in (32,) if chosen.quick else (32, 64, 128):
        diagram = rdsim.continuation(
            "skt",
            {"d": (0.008, 0.036)},
            overrides={"domain.cells": [cells]},
            patterns=2 if chosen.quick else 8,
        )
        first = next(point for point in diagram.points if point.get("mode") == 1)
        errors.append(abs(first["on_grid"] - first["parameters"]["d"]))
    diagram.plot(chosen.output / "skt.png", overwrite=True)
    check(
        "modes 3, 2, 1",
        values(diagram, "branch", "d", on="equilibrium"),
        [0.0113834659, 0.0204945613, 0.0327884176],
        1e-9,
    )
    if not chosen.quick:
        check("order in the cell size", -np.diff(np.log2(errors)), [2, 2], 0.1)


if __name__ == "__main__":
    main()
