"""Work against precision for every time stepper, on bd-cross.

Errors are against a converged run on the same grid. About a minute:

    python -m experiments.schemes_work_precision
"""

import numpy as np

import rdsim
from experiments._options import options
from experiments._panels import new_figure

CASE = {
    "model": "bd-cross",
    "initial": {"N": "28*(1 + 0.3*cos(pi*x)*cos(0.6*pi*y))", "P": 15},
    "time": {"end": 10, "frames": 2},
}
TOLERANCES = [("rtol", 10.0**-k) for k in range(3, 9)]
SCHEMES = {
    ("finite-volume", "rkc"): TOLERANCES,
    ("finite-volume", "rkc3"): TOLERANCES,
    ("finite-volume", "rk45"): TOLERANCES[::2],
    ("finite-volume", "stiff"): TOLERANCES,
    ("finite-volume", "euler"): [("dt", 1e-3 / 4**k) for k in range(3)],
    ("finite-volume", "rk4"): [("dt", 2e-3), ("dt", 1e-3)],
    ("spectral", "imex"): TOLERANCES,
    ("spectral", "rkc"): TOLERANCES,
    ("spectral", "stiff"): TOLERANCES[:5],
}


def main() -> None:
    chosen = options(__doc__)
    case = rdsim.Case(**CASE, domain={"x": [0, 5], "y": [0, 5], "cells": 24 if chosen.quick else 64})

    def solve(space: str, method: str, key: str, value: float) -> tuple[np.ndarray, dict]:
        result = rdsim.run(
            case, overrides={"solver.space": space, "solver.method": method, f"solver.{key}": value}
        )
        return result.to_dataarray().values[:, -1], result.attrs["statistics"]

    figure, ((by_work, by_time),) = new_figure(1, 2, (5.6, 4.4), sharey=True)
    for (space, method), settings in list(SCHEMES.items())[: 2 if chosen.quick else None]:
        expected = solve(space, "rk45", "rtol", 1e-14)[0]
        solve(space, method, *settings[0])  # compiles
        states, costs = zip(*(solve(space, method, *setting) for setting in settings), strict=True)
        errors = [np.linalg.norm(state - expected) / np.linalg.norm(expected) for state in states]
        print(f"{space}, {method}: errors from {errors[0]:.1e} to {errors[-1]:.1e}")
        assert errors[-1] < 1e-4
        style = "s--" if space == "spectral" else "o-"
        by_work.loglog([cost["evaluations"] for cost in costs], errors, style, label=f"{method}, {space}")
        by_time.loglog([cost["seconds"] for cost in costs], errors, style)
    by_work.set(xlabel="evaluations", ylabel="relative error")
    by_time.set(xlabel="seconds")
    by_work.legend(fontsize="small")
    figure.savefig(chosen.output / "schemes_work_precision.png", dpi=130)


if __name__ == "__main__":
    main()
