"""Two fast-reaction systems approach their cross-diffusion limits, in 1D and 2D.

The error falls as ε. From off the slow manifold the residual falls as √ε. About a minute:

    python -m experiments.limit_orders
"""

import numpy as np

import rdsim
from experiments._options import options
from experiments._panels import new_figure

SYSTEMS = {
    "searching-handling, xi = 0": ("searching-handling", {"xi": 0}, 4, {"N": "2 + cos(pi*x/4)*cos(pi*y/4)"}),
    "searching-handling, xi = 0.5": ("searching-handling", {}, 4, {"N": "2 + cos(pi*x/4)*cos(pi*y/4)"}),
    "skt-switching": ("skt-switching", {}, 1, {"v": "0.15 + 0.1*cos(2*pi*x)*cos(pi*y)"}),
}


def main() -> None:
    chosen = options(__doc__)
    systems = list(SYSTEMS.items())[: 1 if chosen.quick else None]
    figure, panels = new_figure(1 if chosen.quick else 2, len(systems))
    for dimension, row in enumerate(panels, 1):
        for axes, (title, (model, overrides, side, initial)) in zip(row, systems, strict=True):
            plane = {"domain": {"x": [0, side], "y": [0, side], "cells": 32}, "initial": initial}
            case = {"model": model, **(plane if dimension == 2 else {})}
            study = rdsim.limit(
                case, [1e-3, 1e-4] if chosen.quick else [1e-3, 1e-4, 1e-5], overrides=overrides
            )
            print(f"{title}, {dimension}D: orders {study.error_order:.3f} and {study.residual_order:.3f}")
            np.testing.assert_allclose([study.error_order, study.residual_order], [1, 0.5], atol=0.05)
            study.plot(axes=axes)
            axes.set_title(f"{title}, {dimension}D")
    figure.savefig(chosen.output / "limit_orders.png", dpi=130)


if __name__ == "__main__":
    main()
