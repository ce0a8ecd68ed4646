"""Workload W1 on each back end of each kind of device here. It needs no peers. About a minute."""

from functools import partial
from pathlib import Path

import jax

import rdsim
from experiments.benchmarks._timing import final_state, interleaved, relative_error, table

CASE = Path(__file__).with_name("w1.toml")


def main() -> None:
    choices = [("cpu", "native"), ("cpu", "xla")]
    choices += [("gpu", "cuda"), ("gpu", "xla")] * (jax.default_backend() == "gpu")
    converged = final_state(rdsim.run(CASE, overrides={"solver.rtol": 1e-8, "solver.device": "cpu"}))
    runs = {
        (device, backend): partial(
            rdsim.run,
            CASE,
            overrides={"solver.rtol": 8e-5, "solver.device": device, "solver.backend": backend},
        )
        for device, backend in choices
    }
    results = {choice: run() for choice, run in runs.items()}
    errors = {choice: relative_error(final_state(result), converged) for choice, result in results.items()}
    rows = [
        (results[choice].attrs["device"], choice[1], f"{errors[choice]:.1e}", f"{seconds:.3f}")
        for choice, seconds in interleaved(runs).items()
    ]
    table(["device", "back end", "error", "seconds"], rows)
    assert max(errors.values()) <= 1e-4


if __name__ == "__main__":
    main()
