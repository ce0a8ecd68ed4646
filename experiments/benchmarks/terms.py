"""Fourth-order terms, noise, delays and convolutions. About six minutes.

Swift–Hohenberg runs beside Exponax and py-pde, each with the quickest settings that were found to reach the same
error. The noisy model runs beside py-pde, with the steps that give each the same error in the stationary variance.
"""

import sys
from collections.abc import Callable
from functools import partial
from itertools import pairwise, product
from typing import Any

import exponax
import jax
import numpy as np
import pde

import rdsim
from experiments.benchmarks._timing import interleaved, relative_error, table
from experiments.benchmarks.w2 import at_centres

LENGTH, END, DRIVE = 16 * np.pi, 100, 0.3
SWIFT_HOHENBERG = {
    "equations": {"u": f"({DRIVE} - 1)*u - 2*laplace(u) - laplace(laplace(u)) - u^3"},
    "domain": {"x": [0, LENGTH], "y": [0, LENGTH], "periodic": True},
    "initial": {"u": "0.3*cos(x + sin(y/8))*exp(cos(x/8) - 1) + 0.2*sin(7*y/8 + x/4 + cos(x/4))"},
    "time": {"end": END, "frames": 2},
}
SPECTRAL = [(64, 3e-3, 1.25), (96, 3e-5, 0.25)]  # These are the cells, our rtol and Exponax's step.
NOISE, SIDE, CELLS, SETTLED, DURATION, FRAMES = 0.05, 64, 128, 2, 20, 41
NOISY = {
    "equations": {"u": f"laplace(u) + u*(1 - u) + {NOISE}*white_noise()"},
    "domain": {"x": [0, SIDE], "y": [0, SIDE], "cells": CELLS, "periodic": True},
    "initial": {"u": 1},
    "time": {"end": DURATION, "frames": FRAMES},
}


def ours(case: dict, **overrides: Any) -> np.ndarray:
    return rdsim.run(
        case, overrides={key.replace("_", "."): value for key, value in overrides.items()}
    ).u.values


def pattern(space: str, cells: int, rtol: float) -> np.ndarray:
    return ours(SWIFT_HOHENBERG, solver_space=space, domain_cells=cells, solver_rtol=rtol)[-1]


def start(cells: int) -> np.ndarray:
    return ours(SWIFT_HOHENBERG, domain_cells=cells, time_end=1e-3)[0]


def by_exponax(cells: int, dt: float) -> Callable[[], Any]:
    stepper = exponax.stepper.reaction.SwiftHohenberg(
        2,
        LENGTH,
        cells,
        dt,
        reactivity=DRIVE,
        polynomial_coefficients=(0, 0, 0, -1),
        order=4,
        dealiasing_fraction=1.0,
    )
    solve, first = jax.jit(exponax.RepeatedStepper(stepper, round(END / dt)).__call__), start(cells)[None]
    return lambda: np.asarray(solve(first))[0]


def by_py_pde(
    equation: Any, backend: str, first: np.ndarray, side: float, dt: float, times: np.ndarray
) -> Callable[[], Any]:
    """Euler steps, compiled once."""
    pde.config["backend.jax.dtype_downcasting"] = False
    grid = pde.CartesianGrid([[0, side]] * 2, first.shape, periodic=True)
    stepper = pde.EulerSolver(equation, backend=backend).make_stepper(pde.ScalarField(grid, first), dt)

    def solve() -> np.ndarray:
        field, frames = pde.ScalarField(grid, first), [first]
        for before, after in pairwise(times):
            stepper(field, before, after)
            frames.append(field.data.copy())
        return np.array(frames)

    return solve


def compare(contenders: dict[str, Any], error: Callable[[np.ndarray], float], repeats: int) -> None:
    errors = {name: error(solve()) for name, solve in contenders.items()}
    seconds = interleaved(contenders, repeats)
    peers = min(time for name, time in seconds.items() if not name.startswith("rdsim"))
    rows = [(name, f"{errors[name]:.1e}", f"{t:.3f}", f"{peers / t:.1f}") for name, t in seconds.items()]
    table(["solver", "error", "seconds", "times as quick as the best peer"], rows)


def beside_exponax() -> None:
    continuum = pattern("spectral", 192, 1e-8)
    for cells, rtol, dt in SPECTRAL:
        contenders = {
            f"rdsim, spectral, {cells}², rtol {rtol:g}": partial(pattern, "spectral", cells, rtol),
            f"Exponax, ETDRK4, {cells}², dt {dt:g}": by_exponax(cells, dt),
        }
        compare(contenders, lambda u: relative_error(u, at_centres(continuum, len(u))), 7)


def beside_py_pde() -> None:
    """It has second-order differences only, so both are held to the exact solution of those."""
    cells = 128
    exact, limit = pattern("finite-volume", cells, 1e-8), 2 / (8 * (cells / LENGTH) ** 2 - 1) ** 2
    equation, times = pde.SwiftHohenbergPDE(DRIVE, delta=0), np.array([0, END])
    peer = by_py_pde(equation, "numba", start(cells), LENGTH, 0.98 * limit, times)
    contenders = {
        "rdsim, 128², rtol 1e-4": partial(pattern, "finite-volume", cells, 1e-4),
        "py-pde, numba, 128², longest stable Euler step": lambda: peer()[-1],
    }
    compare(contenders, lambda u: relative_error(u, exact), 1)


def noise() -> None:
    """The noise is weak, so that the variance is that of the linearised equation on this grid."""
    spacing, times = SIDE / CELLS, np.linspace(0, DURATION, FRAMES)
    squares = (2 * np.sin(np.pi * np.arange(CELLS) / CELLS) / spacing) ** 2
    exact = (NOISE / spacing) ** 2 * np.mean(0.5 / (1 + squares[:, None] + squares))
    equation = pde.PDE({"u": "laplace(u) + u*(1 - u)"}, noise=NOISE**2)
    contenders = {"rdsim, heun, dt 0.025": partial(ours, NOISY, solver_method="heun", solver_dt=0.025)}
    for backend in ("numba", "jax"):
        peer = by_py_pde(equation, backend, np.ones((CELLS, CELLS)), SIDE, 0.0025, times)
        contenders[f"py-pde, {backend}, Euler–Maruyama, dt 0.0025"] = peer  # type: ignore[assignment]
    compare(contenders, lambda u: abs(u[times >= SETTLED].var() / exact - 1), 1)


def cost_of_a_term() -> None:
    """The time of a whole run with `rk45` for each evaluation, over that of the plain model."""
    terms = {"none": "u", "a delay": "u(t - 0.5)", "a convolution": "convolve(exp(-pi*radius()^2), u)"}
    grids = {
        "4096": ({"x": [0, 2048], "cells": 4096}, 60),
        "256²": ({"x": [0, 128], "y": [0, 128], "cells": 256}, 8),
    }
    rows = []
    for (label, (domain, end)), backend in product(grids.items(), ("native", "xla")):
        contenders = {}
        for name, crowd in terms.items():
            equations = {
                "u": f"laplace(u) + u*(1 - {crowd}) - u*v/(1 + u)",
                "v": "laplace(v) + v*(u/(1 + u) - 0.3)",
            }
            case = rdsim.Case(
                equations=equations,
                domain={**domain, "periodic": True},
                initial={"u": "0.5 + 0.1*cos(pi*x/16)", "v": 0.8},
                time={"end": end, "frames": 2},
                solver={"method": "rk45", "backend": backend},
            )
            contenders[name] = partial(rdsim.run, case)
        counts = {name: run().attrs["statistics"]["evaluations"] for name, run in contenders.items()}
        each = [seconds / counts[name] for name, seconds in interleaved(contenders).items()]
        rows.append([label, backend, f"{each[0] * 1e6:.0f}", *(f"{t / each[0]:.1f}" for t in each[1:])])
    table(["cells", "back end", "plain, µs", *list(terms)[1:]], rows)


if __name__ == "__main__":
    with jax.enable_x64():
        for part in (beside_exponax, beside_py_pde, noise, cost_of_a_term):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()
