"""Workload W3, the Brusselator on a fine line, beside SciPy's banded `odeint`. About half a minute.

The error is that at t = 10, against `odeint` at a tolerance of 1e-11 on the same cells.
"""

from functools import partial

import numpy as np
from scipy.integrate import odeint

import rdsim
from experiments.benchmarks._timing import final_state, interleaved, relative_error, table

CELLS, GOAL = 5000, 1e-6
CASE = {
    "equations": {"u": "0.02*laplace(u) + 1 + u^2*v - 4*u", "v": "0.02*laplace(v) + 3*u - u^2*v"},
    "domain": {"x": [0, 1]},
    "boundary": {"u": {"all": {"value": 1}}, "v": {"all": {"value": 3}}},
    "initial": {"u": "1 + sin(2*pi*x)", "v": 3},
    "time": {"end": 10, "frames": 2},
    "solver": {"rtol": 1.5e-6},
}


def ours(cells: int) -> np.ndarray:
    return final_state(rdsim.run(CASE, overrides={"domain.cells": cells}))


def peer(tolerance: float) -> np.ndarray:
    x, ends = (np.arange(CELLS) + 0.5) / CELLS, np.array([1.0, 3.0])

    def rate(flat: np.ndarray, t: float) -> np.ndarray:
        state = flat.reshape(CELLS, 2)
        padded, (u, v) = np.vstack([2 * ends - state[0], state, 2 * ends - state[-1]]), state.T
        change, conversion = 0.02 * CELLS**2 * (padded[2:] - 2 * state + padded[:-2]), u * u * v - 3 * u
        change[:, 0] += 1 - u + conversion
        change[:, 1] -= conversion
        return change.ravel()

    start = np.column_stack([1 + np.sin(2 * np.pi * x), np.full(CELLS, 3)]).ravel()
    return (
        odeint(rate, start, [0, 10], ml=2, mu=2, rtol=tolerance, atol=tolerance, mxstep=10**6)[-1]
        .reshape(-1, 2)
        .T
    )


def main() -> None:
    expected = peer(1e-11)
    tolerance = next(
        each for each in (3e-7, 2e-7, 1e-7, 5e-8) if relative_error(peer(each), expected) <= GOAL
    )
    contenders = {"rdsim": partial(ours, CELLS), f"odeint, tolerance {tolerance:g}": partial(peer, tolerance)}
    errors = {name: f"{relative_error(solve(), expected):.1e}" for name, solve in contenders.items()}
    assert float(errors["rdsim"]) <= GOAL
    ours(10 * CELLS)
    seconds = interleaved({**contenders, "rdsim, ten times the cells": partial(ours, 10 * CELLS)}, 5)
    rows = [
        (name, errors.get(name, ""), f"{t:.2f}", f"{t / seconds['rdsim']:.1f}") for name, t in seconds.items()
    ]
    table(["solver", "error", "seconds", "times rdsim's"], rows)


if __name__ == "__main__":
    main()
