"""The cost of the local (h, p) portrait of allee-interference, and the memory of a 64² pattern branch.

About 1 min: python -m experiments.benchmarks.continuation
"""

import json
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import rdsim

W1 = Path(__file__).with_name("w1.toml")
POINTS = {"generalized-hopf": 5.355492, "cusp": 11.072261, "bogdanov-takens": 58.615768}
# A process of its own, so that the peak is this branch's. Linux carries ru_maxrss over from the parent.
BRANCH = """
import json, re, resource, sys, time, rdsim
start, cells = time.perf_counter(), int(sys.argv[1])
domain = {"x": [0, 1.2], "y": [0, 0.9], "cells": [cells, cells]}
diagram = rdsim.continuation("bd-cross", {"D1": (0.012, 0.03)}, overrides={"domain": domain}, patterns=1)
(branch,) = [branch for branch in diagram.branches if branch["kind"] == "pattern"]
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
if sys.platform == "linux":
    peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
print(json.dumps([branch, peak, time.perf_counter() - start]))
"""


def portrait() -> None:
    diagram = rdsim.continuation("allee-interference", {"h": (0, 70), "p": (1, 25)}, cycles=False)
    assert [point["kind"] for point in diagram.points] == list(POINTS)
    np.testing.assert_allclose(
        [point["parameters"]["h"] for point in diagram.points], list(POINTS.values()), atol=1e-6
    )


def solve(quick: bool) -> None:
    result = rdsim.run(W1, overrides={"solver.rtol": 8e-5, **({"time.end": 1} if quick else {})})
    assert abs(float(result.N[-1].mean()) / (28.062 if quick else 39.398637) - 1) < (1e-2 if quick else 1e-4)


def main(quick: bool = False) -> None:
    contenders = {"W1 solve": lambda: solve(quick), "local (h, p) portrait": portrait}
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(1 if quick else 6):
        for name, contender in contenders.items():
            start = time.perf_counter()
            contender()
            seconds[name].append(time.perf_counter() - start)
    medians = {name: statistics.median(times[1:] or times) for name, times in seconds.items()}
    print("| job | first call, s | once compiled, s | in W1 solves |\n|---|---|---|---|")
    for name, median in medians.items():
        print(f"| {name} | {seconds[name][0]:.2f} | {median:.2f} | {median / medians['W1 solve']:.1f} |")

    cells = 8 if quick else 64
    child = subprocess.run(
        [sys.executable, "-c", BRANCH, str(cells)], capture_output=True, text=True, check=True
    )
    branch, peak, elapsed = json.loads(child.stdout)
    assert branch["ends"][1]["complete"] and any(branch["stable"])
    print("\n| job | samples | seconds | peak memory, GB |\n|---|---|---|---|")
    print(
        f"| {cells}² branch of bd-cross, with stability | {len(branch['stable'])} | {elapsed:.1f} | {peak / 1e9:.2f} |"
    )


if __name__ == "__main__":
    main()
