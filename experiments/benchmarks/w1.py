"""Workload W1 (w1.toml) beside py-pde, Devito and Diffrax. About three minutes.

The peers take the 62,000 Euler steps that stability demands. Devito's answer is checked over the whole run.
The others are checked against Devito after a twentieth of it, and all peers' times are scaled from that part.
Devito also runs under rdsim's own recurrence, with the steps that rdsim chose.
"""

from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import rdsim
from experiments.benchmarks import _peers
from experiments.benchmarks._timing import final_state, interleaved, relative_error, table

CASE = Path(__file__).with_name("w1.toml")
STEPS, SHARE, GOAL = 62_000, 20, 1e-4
OURS = {
    "rdsim": {"solver.rtol": 8e-5},
    "rdsim, second-order method": {"solver.rtol": 9e-6, "solver.method": "rkc"},
    "rdsim, XLA back end": {"solver.rtol": 8e-5, "solver.backend": "xla"},
    "rdsim, float32 (not W1's precision)": {"solver.rtol": 8e-5, "solver.dtype": "float32"},
}


def ours(overrides: dict[str, Any]) -> np.ndarray:
    return final_state(rdsim.run(CASE, overrides=overrides))


def solves() -> None:
    converged = rdsim.run(CASE, overrides={"solver.rtol": 1e-8})
    start, (n, p) = converged.isel(time=0).to_dataarray().values, final_state(converged)
    found = [n.mean(), p.mean(), n.min(), n.max(), n[100, 37]]
    np.testing.assert_allclose(found, [39.398637, 17.572807, 5.198247, 92.059810, 61.833027], rtol=1e-6)

    dt, part = 100 / STEPS, STEPS // SHARE
    peers = {
        "Devito, OpenMP": _peers.devito("bd-cross", start, dt),
        "Devito, OpenMP, potential stored": _peers.devito("bd-cross", start, dt, "potential"),
        "py-pde, JAX": _peers.py_pde(start, dt, "jax"),
        "py-pde, numba": _peers.py_pde(start, dt, "numba"),
        "Diffrax": _peers.diffrax(start, dt),
    }
    euler_error = relative_error(peers["Devito, OpenMP"](STEPS), np.array([n, p]))
    early = np.array(peers["Devito, OpenMP"](part))
    for name, advance in peers.items():
        assert relative_error(advance(part), early) < 1e-10, name
    runs: dict[str, Any] = {name: partial(ours, overrides) for name, overrides in OURS.items()}
    runs["Devito, taking rdsim's steps"] = _peers.devito_stabilised(rdsim.load_case(CASE, OURS["rdsim"]))
    errors = {name: relative_error(run(), np.array([n, p])) for name, run in runs.items()}
    errors |= dict.fromkeys(peers, euler_error)
    assert errors["rdsim"] <= GOAL

    seconds = interleaved({**runs, **{name: partial(advance, part) for name, advance in peers.items()}}, 3)
    seconds |= {name: SHARE * seconds[name] for name in peers}
    rows = [
        (name, f"{errors[name]:.1e}", f"{t:.2f}", f"{t / seconds['rdsim']:.1f}")
        for name, t in seconds.items()
    ]
    table(["solver", "error", "seconds", "times rdsim's"], rows)
    print(f"rdsim: {rdsim.run(CASE, overrides=OURS['rdsim']).attrs['statistics']}\n")


def main() -> None:
    with jax.enable_x64():
        solves()


if __name__ == "__main__":
    main()
