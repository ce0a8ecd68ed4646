"""Reproduces the tables of docs/performance.md: `python -m experiments.benchmarks [NAME …]`.

Needs the `bench` extra and a machine with nothing else running. Each benchmark gets a process of its own.
"""

import pkgutil
import subprocess
import sys

from experiments import benchmarks

known = [
    module.name for module in pkgutil.iter_modules(benchmarks.__path__) if not module.name.startswith("_")
]
if unknown := set(sys.argv[1:]) - set(known):
    sys.exit(f"Unknown benchmark {', '.join(unknown)}. Choose from: {', '.join(known)}.")
for name in sys.argv[1:] or sorted(known, key=lambda name: not name[-1].isdigit()):
    print(f"\n## {name}\n", flush=True)
    subprocess.run([sys.executable, "-m", f"experiments.benchmarks.{name}"], check=True)
