"""Time to an error of 1e-3 against the continuum solution of W1's problem. About two minutes.

The continuum solution is one of twelfth order on 320² cells. Each discretisation climbs a ladder of grids,
at rtol 1e-4, until it reaches the goal or its top. Each run is timed once.
"""

import sys
import time
import warnings
from typing import Any

import numpy as np
import scipy.fft

import rdsim
from experiments.benchmarks._timing import final_state, relative_error, table
from experiments.benchmarks.w1 import CASE

GOAL = 1e-3
LADDERS = {
    ("twelfth-order", "rkc3"): [88, 96, 104, 112],
    ("eighth-order", "rkc3"): [96, 104, 112, 128],
    ("fourth-order", "rkc3"): [224, 240, 256],
    ("spectral", "imex"): [96, 108, 128],
    ("finite-volume", "rkc3"): [512],
}


def run(space: str, method: str, cells: int, rtol: float = 1e-4, end: float = 100) -> Any:
    solver = {"solver.space": space, "solver.method": method, "solver.rtol": rtol}
    return final_state(rdsim.run(CASE, overrides={"domain.cells": cells, "time.end": end, **solver}))


def at_centres(series: np.ndarray, cells: int) -> np.ndarray:
    """A cosine series on another grid."""
    basis = np.cos(np.outer((np.arange(cells) + 0.5) * np.pi / cells, np.arange(series.shape[-1])))
    basis[:, 0] /= 2
    return basis @ series @ basis.T


def main() -> None:
    warnings.filterwarnings("ignore", "The grid is too coarse")
    series = scipy.fft.dctn(run("twelfth-order", "rkc3", 320, 1e-6), axes=(1, 2)) / 320**2
    rows = []
    for (space, method), ladder in LADDERS.items():
        for cells in ladder:
            run(space, method, cells, end=1e-3)  # compiles
            start = time.perf_counter()
            state = run(space, method, cells)
            seconds, error = time.perf_counter() - start, relative_error(state, at_centres(series, cells))
            rows.append((space, method, f"{cells}²", f"{error:.1e}", f"{seconds:.2f}"))
            print(*rows[-1], file=sys.stderr, flush=True)
            if error <= GOAL:
                break
    table(["space", "method", "cells", "error", "seconds"], rows)


if __name__ == "__main__":
    main()
