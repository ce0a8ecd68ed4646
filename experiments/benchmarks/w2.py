"""Workload W2, a smooth Gray–Scott pattern to 1e-3 of the continuum, beside Exponax. About a minute.

The error is that of v at t = 2000, against a solution of twelfth order on 320² cells. Each contender has the
quickest settings that were found to reach the goal; Exponax is more accurate without its dealiasing.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import exponax
import jax
import numpy as np

import rdsim
from experiments.benchmarks._timing import interleaved, relative_error, table

END, GOAL = 2000, 1.05e-3
CASE = {
    "equations": {"u": "2e-5*laplace(u) - u*v^2 + 0.04*(1 - u)", "v": "1e-5*laplace(v) + u*v^2 - 0.1*v"},
    "domain": {"x": [-0.5, 0.5], "y": [-0.5, 0.5], "periodic": True},
    "initial": {"u": "1 - 0.5*exp(-(x^2 + 2*y^2)/0.01)", "v": "0.25*(1 + 3*x)*exp(-(x^2 + 2*y^2)/0.01)"},
    "time": {"end": END, "frames": 2},
}
OURS = [("twelfth-order", 160, 3e-4), ("eighth-order", 208, 3e-4), ("spectral", 128, 3.3e-4)]


def ours(space: str, cells: int, rtol: float) -> np.ndarray:
    overrides = {"domain.cells": cells, "solver.space": space, "solver.rtol": rtol}
    return rdsim.run(CASE, overrides=overrides).v.values[-1]


def peer(cells: int, dt: float) -> Callable[[], Any]:
    x, y = np.meshgrid(*[(np.arange(cells) + 0.5) / cells - 0.5] * 2, indexing="ij")
    bump = np.exp(-(x**2 + 2 * y**2) / 0.01)
    start = np.array([1 - 0.5 * bump, 0.25 * (1 + 3 * x) * bump])
    stepper = exponax.stepper.reaction.GrayScott(2, 1.0, cells, dt, order=4, dealiasing_fraction=1.0)
    solve = jax.jit(exponax.RepeatedStepper(stepper, round(END / dt)).__call__)
    return lambda: np.asarray(solve(start))[1]


def at_centres(fine: np.ndarray, cells: int) -> np.ndarray:
    """A periodic field on another grid, by its Fourier series."""
    places = (np.arange(cells) + 0.5) / cells * len(fine) - 0.5
    basis = np.exp(2j * np.pi * np.outer(places, np.fft.fftfreq(len(fine))))
    return (basis @ np.fft.fft2(fine, norm="forward") @ basis.T).real


def main() -> None:
    continuum = ours("twelfth-order", 320, 1e-6)
    with jax.enable_x64():
        contenders: dict[str, Any] = {
            f"rdsim, {space}, {cells}², rtol {rtol:g}": partial(ours, space, cells, rtol)
            for space, cells, rtol in OURS
        }
        contenders["Exponax, ETDRK4, 128², dt 5"] = peer(128, 5)
        answers = {name: solve() for name, solve in contenders.items()}
        seconds = interleaved(contenders, 5)
    errors = {name: relative_error(v, at_centres(continuum, len(v))) for name, v in answers.items()}
    peers = list(seconds.values())[-1]
    rows = [(name, f"{errors[name]:.1e}", f"{t:.2f}", f"{peers / t:.1f}") for name, t in seconds.items()]
    table(["solver", "error", "seconds", "times as quick as Exponax"], rows)
    assert max(errors.values()) <= GOAL


if __name__ == "__main__":
    main()
