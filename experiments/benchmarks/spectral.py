"""Time to an error of 1e-3 against the continuum solution of W1's problem. About three minutes.

The continuum solution is a spectral one on 256² cells. Each discretisation gets its coarsest grid, and then
its loosest tolerance, from a ladder, that reaches the goal; or else the last.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

import rdsim
from experiments.benchmarks._timing import final_state, interleaved, relative_error, table
from experiments.benchmarks.w1 import CASE

GOAL = 1e-3
LADDERS = {
    ("finite-volume", "rkc"): [768, 1024],
    ("spectral", "imex"): [128, 160, 192],
    ("spectral", "rkc"): [128, 160, 192],
}


def run(space: str, method: str, cells: int, rtol: float) -> Any:
    solver = {"solver.space": space, "solver.method": method, "solver.rtol": rtol}
    return final_state(rdsim.run(CASE, overrides={"domain.cells": cells, **solver}))


def at_centres(series: np.ndarray, cells: int) -> np.ndarray:
    """A cosine series on another grid."""
    basis = np.cos(np.outer((np.arange(cells) + 0.5) * np.pi / cells, np.arange(series.shape[-1])))
    basis[:, 0] /= 2
    return basis @ series @ basis.T


def main() -> None:
    warnings.filterwarnings("ignore", "The grid is too coarse")
    series = scipy.fft.dctn(run("spectral", "imex", 256, 1e-6), axes=(1, 2)) / 256**2
    chosen = {}
    for (space, method), ladder in LADDERS.items():
        trials = (
            (cells, rtol) for cells in ladder for rtol in ([1e-4] if space != "spectral" else [1e-3, 1e-4])
        )
        for cells, rtol in trials:
            if (error := relative_error(run(space, method, cells, rtol), at_centres(series, cells))) <= GOAL:
                break
        chosen[space, method, cells, rtol] = error
    seconds = interleaved({key: partial(run, *key) for key in chosen}, 1)
    rows = [
        (*key[:2], f"{key[2]}²", f"{key[3]:.0e}", f"{chosen[key]:.1e}", f"{t:.2f}")
        for key, t in seconds.items()
    ]
    table(["space", "method", "cells", "rtol", "error", "seconds"], rows)


if __name__ == "__main__":
    main()
