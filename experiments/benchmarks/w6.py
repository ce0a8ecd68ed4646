"""Workload W6, the first answer: a new two-species model on 64² to t = 10, as a whole process. About a minute.

Times are also given in units of a process that only imports NumPy and SciPy's integrators.
"""

import itertools
import tempfile
from functools import partial
from pathlib import Path

from experiments.benchmarks._timing import interleaved, python, table

CASE = """
[equations]
u = "0.01*laplace(u) + u*(1 - u) - u*v/(u + h)"
v = "laplace((0.5 + 0.1*u)*v) + 2*u*v/(u + h) - m*v"
[parameters]
h = 0.4
m = 0.7
[domain]
x = [0, 10]
y = [0, 10]
cells = 64
[time]
end = 10
"""
UNIT = "import numpy, scipy.integrate"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.toml").write_text(CASE)
        command, cells = ("-m", "rdsim", "run", "case.toml", "--overwrite"), itertools.count(65)
        cached = partial(python, folder, cache=f"{folder}/cache")
        cached(*command)
        contenders = {
            UNIT: partial(python, folder, "-c", UNIT),
            "a new model, with an empty cache": partial(python, folder, *command),
            "the next time": partial(cached, *command),
            "with other cells": lambda: cached(*command, "--set", f"domain.cells={next(cells)}"),
            "from Python": partial(cached, "-c", "import rdsim; rdsim.run('case.toml')"),
        }
        seconds = interleaved(contenders, 5)
    table(
        ["process", "seconds", "units"],
        [(name, f"{t:.2f}", f"{t / seconds[UNIT]:.1f}") for name, t in seconds.items()],
    )


if __name__ == "__main__":
    main()
