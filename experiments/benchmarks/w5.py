"""Workload W5, the equilibria and cycles of AUTO's demo pp2, and a two-parameter portrait. About a minute.

Each job runs twice in a process with an empty cache. The first time counts from before `import rdsim`.
"""

import json
import statistics
import tempfile

import numpy as np

from experiments.benchmarks._timing import python, table

PP2 = {
    "equations": {"u": "p2*u*(1 - u) - u*v - p1*(1 - exp(-p3*u))", "v": "-v + p4*u*v"},
    "parameters": {"p1": 0, "p2": 3, "p3": 5, "p4": 3},
}
# Each job has its case, its ranges, whether it follows cycles, and points that it must find in its first parameter.
JOBS = {
    "pp2": (PP2, {"p1": (0, 1)}, True, {"hopf": 0.671594, "fold": 0.832929}),
    "the local (h, p) portrait of allee-interference": (
        "allee-interference",
        {"h": (0, 70), "p": (1, 25)},
        False,
        {"generalized-hopf": 5.355492, "cusp": 11.072261, "bogdanov-takens": 58.615768},
    ),
}
SCRIPT = """
import json, sys, time
case, ranges, cycles = json.loads(sys.argv[1])
times = [time.perf_counter()]
import rdsim
for _ in range(2):
    points = rdsim.continuation(case, ranges, cycles=cycles).points
    times.append(time.perf_counter())
print(json.dumps([times, {point["kind"]: point["parameters"][next(iter(ranges))] for point in points}]))
"""


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (*job, expected) in JOBS.items():
            runs = [json.loads(python(folder, "-c", SCRIPT, json.dumps(job))) for _ in range(3)]
            np.testing.assert_allclose(
                [runs[0][1][kind] for kind in expected], list(expected.values()), atol=1e-6
            )
            seconds = np.diff([times for times, _ in runs]).T
            rows.append((name, *(f"{statistics.median(each):.2f}" for each in seconds)))
    table(["job", "seconds at first", "again"], rows)


if __name__ == "__main__":
    main()
