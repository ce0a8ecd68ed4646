"""The peak memory of a stored run of bd-cross on 2048², in copies of its state (Linux only). About a minute.

Each run has a process of its own. The peak of a run on 128², which came before, counts as the constant part.
"""

import itertools
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import rdsim
from experiments.benchmarks._timing import peak_bytes, table

CELLS = 2048
CHOICES = [*itertools.product(["auto", "rk45"], ["native", "xla"]), ("euler", "native"), ("stiff", "native")]


def peak(cells: int, method: str, backend: str) -> int:
    solver = {"method": method, "backend": backend, **({"dt": 1e-6} if method != "auto" else {})}
    case = {"model": "bd-cross", "domain": {"cells": cells}, "time": {"end": 2e-6, "frames": 3}}
    with tempfile.TemporaryDirectory() as folder:
        rdsim.run({**case, "solver": solver}, Path(folder, "run.zarr"))
    return peak_bytes()


def copies(method: str, backend: str) -> float:
    constant = peak(128, method, backend)
    return (peak(CELLS, method, backend) - constant) / (2 * 8 * CELLS**2)


def main() -> None:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = [(*choice, f"{pool.submit(copies, *choice).result():.1f}") for choice in CHOICES]
    table(["method", "back end", "copies of the state"], rows)


if __name__ == "__main__":
    main()
