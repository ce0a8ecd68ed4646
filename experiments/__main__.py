"""Regenerates every figure: `python -m experiments [--quick] [--output FOLDER]`."""

import pkgutil
import subprocess
import sys

import experiments

for module in pkgutil.iter_modules(experiments.__path__):
    if not module.ispkg and not module.name.startswith("_"):
        print(f"\n{module.name}", flush=True)
        subprocess.run([sys.executable, "-m", f"experiments.{module.name}", *sys.argv[1:]], check=True)
