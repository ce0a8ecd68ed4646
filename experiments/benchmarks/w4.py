"""Workload W4, a sweep of 50 × 50 Rosenzweig–MacArthur kinetics, beside Diffrax under `vmap`. About two minutes.

rdsim's time includes its summaries. The error is over all members at t = 100, against Diffrax at a tolerance of
1e-11, and Diffrax gets the loosest tolerance that is as accurate as rdsim. Then a million members are swept into a
store, in a process of their own.
"""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rdsim
from experiments.benchmarks._timing import interleaved, peak_bytes, relative_error, table

CASE = {
    "equations": {"u": "u*(1 - u/K) - u*v/(1 + u)", "v": "u*v/(1 + u) - m*v"},
    "parameters": {"K": 2, "m": 0.5},
    "initial": {"u": 1, "v": 0.5},
    "time": {"end": 100, "frames": 2},
    "solver": {"rtol": 1e-6},
}


def axes(count: int) -> dict[str, np.ndarray]:
    return {"K": np.linspace(1, 5, count), "m": np.linspace(0.2, 0.8, count)}


def ours() -> np.ndarray:
    result = rdsim.sweep(CASE, axes(50))
    return np.stack([result.u.values[..., -1].ravel(), result.v.values[..., -1].ravel()], axis=1)


@jax.jit
@partial(jax.vmap, in_axes=(0, 0, None))
def peer(capacity: Any, mortality: Any, rtol: Any) -> Any:
    import diffrax as dx

    def rate(t: Any, y: Any, _: Any) -> Any:
        eaten = y[0] * y[1] / (1 + y[0])
        return y[0] * (1 - y[0] / capacity) - eaten, eaten - mortality * y[1]

    control, start = dx.PIDController(rtol, 1e-3 * rtol), (jnp.array(1.0), jnp.array(0.5))
    term = dx.ODETerm(rate)
    return jnp.concatenate(
        dx.diffeqsolve(term, dx.Tsit5(), 0, 100, None, start, stepsize_controller=control, max_steps=None).ys
    )


def million() -> str:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        assert rdsim.sweep(CASE, axes(1000), Path(folder, "sweep.zarr")).attrs["status"] == "complete"
    return f"A million members take {time.perf_counter() - start:.0f} s and {peak_bytes() / 1e9:.2f} GB."


def main() -> None:
    members = [values.ravel() for values in np.meshgrid(*axes(50).values(), indexing="ij")]
    with jax.enable_x64():
        expected = np.asarray(peer(*members, 1e-11))
        goal = relative_error(ours(), expected)
        rtol = next(
            each
            for each in 1e-6 * 0.8 ** np.arange(20)
            if relative_error(peer(*members, each), expected) <= goal
        )
        contenders = {
            "rdsim": ours,
            f"Diffrax, Tsit5, rtol {rtol:.1e}": lambda: np.asarray(peer(*members, rtol)),
        }
        errors = {name: relative_error(solve(), expected) for name, solve in contenders.items()}
        seconds = interleaved(contenders, 5)
    rows = [
        (name, f"{errors[name]:.1e}", f"{t:.2f}", f"{t / seconds['rdsim']:.1f}")
        for name, t in seconds.items()
    ]
    table(["solver", "error", "seconds", "times rdsim's"], rows)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        print(pool.submit(million).result())


if __name__ == "__main__":
    main()
