"""A sweep of 256 members at 64²: two cores against one, against py-pde, and with ten times the members.

Each contender runs in a process of its own, pinned to its cores (Linux only), and is timed after one
warm-up. py-pde's time is scaled from a few members. About two minutes:

    python -m experiments.benchmarks.sweep
"""

import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from experiments.benchmarks._timing import peak_bytes

END, SIDE, CELLS = 100, 10, 64
CASE = {
    "model": "bd-cross",
    "domain": {"x": [0, SIDE], "y": [0, SIDE], "cells": CELLS},
    "initial": {"N": "N_eq*(1 + 0.05*(cos(0.7*pi*x)*cos(0.7*pi*y) + 0.5*cos(pi*x)))", "P": "P_eq"},
    "time": {"end": END, "frames": 6},
}
CHECKED = {"D1": 0.01, "mu": 4.0}  # the first member
TOLERANCE = 1e-3
EULER_STEP = END / 15_000  # at the stability limit, h²/4 over the predator's diffusivity


def grid(rows, columns):
    return {"D1": np.linspace(0.01, 0.025, rows), "mu": np.linspace(4.0, 4.1, columns)}


def pin(cores):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])


def ours(rows, columns):
    """Seconds per member, the first member's final state, and the process's peak memory in MB."""
    import rdsim

    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        result = rdsim.sweep(CASE, grid(rows, columns), Path(folder, "sweep.zarr"))
        seconds = time.perf_counter() - start
        assert (result.status == "complete").all()
        final = result[["N", "P"]].sel(CHECKED).isel(time=-1).to_dataarray().values
    return seconds / (rows * columns), final, peak_bytes() / 2**20


def converged():
    """The first and last frames of the checked member."""
    import rdsim

    return rdsim.run(CASE, overrides={**CHECKED, "solver.rtol": 1e-8}).to_dataarray().values[:, [0, -1]]


def looping_pde(start, compiled):
    """One pass of the loop that a py-pde user writes, on its JAX back end.

    Each new parameter value compiles again. With `compiled` that time is left out, as a lower bound.
    """
    import jax
    import pde

    jax.config.update("jax_enable_x64", True)
    pde.config["backend.jax.dtype_downcasting"] = False
    handling = "(2*N*P/(4 + N + P + sqrt((4 + N + P)**2 - 4*N*P)))"
    begun = time.perf_counter()
    cells = pde.CartesianGrid([[0, SIDE]] * 2, CELLS)
    state = pde.FieldCollection([pde.ScalarField(cells, field) for field in start])
    equations = {
        "N": f"D1*laplace(N) + (1 - N/200)*N - 2*{handling}",
        "P": f"laplace(P - 0.5*{handling}) + 5*{handling} - mu*P",
    }
    solver = pde.EulerSolver(pde.PDE(equations, consts=dict(CHECKED)), backend="jax", adaptive=False)
    advance = solver.make_stepper(state, EULER_STEP)
    if compiled:
        advance(state.copy(), 0, END)
        begun = time.perf_counter()
    advance(state, 0, END)
    final = np.array(state.data)
    return time.perf_counter() - begun, final, np.nan


def main(quick: bool = False) -> None:
    (rows, columns), repeats = ((4, 4), 1) if quick else ((16, 16), 5)
    spawn = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        two, one, peer, tenfold = (
            stack.enter_context(ProcessPoolExecutor(1, spawn, pin, [n])) for n in (2, 1, 2, 2)
        )
        start, truth = peer.submit(converged).result().swapaxes(0, 1)
        for pool in (two, one, tenfold):
            pool.submit(ours, 1, 17).result()
        jobs = {
            "rdsim, two cores": (two, ours, rows, columns),
            "rdsim, one core": (one, ours, rows, columns),
            "py-pde loop": (peer, looping_pde, start, False),
            "py-pde, without compile time": (peer, looping_pde, start, True),
        }
        runs = {name: [] for name in jobs}
        for _ in range(repeats):
            for name, (pool, *job) in jobs.items():
                runs[name].append(pool.submit(*job).result())
        runs["rdsim, tenfold"] = [tenfold.submit(ours, 10 * rows, columns).result()]

    each = {name: np.median([run[0] for run in found]) for name, found in runs.items()}
    print(
        "| contender | members | seconds | time per member, relative | peak MB | error |\n|---|---|---|---|---|---|"
    )
    for name, found in runs.items():
        error = np.linalg.norm(found[-1][1] - truth) / np.linalg.norm(truth)
        assert error < TOLERANCE, f"{name} has error {error:.1e}"
        members, peak = rows * columns * (10 if "tenfold" in name else 1), found[0][2]
        print(
            f"| {name} | {members} | {members * each[name]:.2f} | {each[name] / each['rdsim, two cores']:.2f} "
            f"| {'' if np.isnan(peak) else round(peak)} | {error:.1e} |"
        )
    print(
        f"\npy-pde's time is scaled from {repeats} member(s), each compiled anew as in any loop over parameters."
    )


if __name__ == "__main__":
    main()
