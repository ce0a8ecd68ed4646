"""The time and memory of a 64² pattern branch with its stability. About half a minute."""

import json
import subprocess
import sys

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


def main() -> None:
    cells = 64
    child = subprocess.run(
        [sys.executable, "-c", BRANCH, str(cells)], capture_output=True, text=True, check=True
    )
    branch, peak, elapsed = json.loads(child.stdout)
    assert branch["ends"][1]["complete"] and any(branch["stable"])
    print("| job | samples | seconds | peak memory, GB |\n|---|---|---|---|")
    print(
        f"| {cells}² branch of bd-cross, with stability | {len(branch['stable'])} | {elapsed:.1f} | {peak / 1e9:.2f} |"
    )


if __name__ == "__main__":
    main()
