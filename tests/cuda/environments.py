"""What `make test-cuda` does: it installs NVIDIA's compilers beside the oldest JAX, and with --all the newest."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support import find_python

UV = [sys.executable, "-m", "uv"]
# Each Python has its newest JAX. Without a card, a toolkit's compilers are enough.
COMPILERS = {
    ("3.11", "cuda12"): ["nvidia-cuda-nvcc-cu12", "nvidia-cuda-nvrtc-cu12", "nvidia-cuda-runtime-cu12"],
    ("3.13", "cuda13"): ["nvidia-cuda-nvcc<14", "nvidia-cuda-nvrtc<14", "nvidia-cuda-runtime<14"],
}


def succeeds(*command, **environment):
    return subprocess.run(command, env=os.environ | environment).returncode == 0


def check(version, toolkit, has_card):
    folder = Path(f".venv-{toolkit}")
    python = folder / "bin/python"
    if not python.exists() and not succeeds(*UV, "venv", "-q", "--python", find_python(version), folder):
        print(f"Python {version} is not installed and could not be fetched, so {toolkit} is NOT tested.")
        return True
    packages = (
        ["-e", f".[{toolkit}]"]
        if has_card
        else ["-e", ".", f"jax-{toolkit}-plugin<0.13", *COMPILERS[version, toolkit]]
    )
    tools = ["pytest", "pytest-timeout", "pytest-xdist", "hypothesis"]
    subprocess.run(
        [*UV, "pip", "install", "-q", "--compile-bytecode", "--python", python, *packages, *tools], check=True
    )
    pytest = [python, "-m", "pytest", "-q", "-m", "cuda"]
    settings = {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "XLA_FLAGS": ""}
    settings["RDSIM_ALL_CARDS"] = "1" * ("--all" in sys.argv)
    passed = succeeds(*pytest, "-n", "2", "--dist", "worksteal", "tests/cuda/test_compiling.py", **settings)
    if has_card:
        print(f"\nPlease send us all from here on, for {toolkit}.\n", flush=True)
        on_card = {"RDSIM_ON_CARD": "1", "XLA_FLAGS": "", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        passed &= succeeds("nvidia-smi") & succeeds(python, "-m", "rdsim", "doctor")
        passed &= succeeds(*pytest, "--tb=short", "tests/cuda/test_hardware.py", **on_card)
        passed &= succeeds(python, "-m", "experiments.benchmarks.devices", **on_card)
    return passed


if __name__ == "__main__":
    card = (
        bool(shutil.which("nvidia-smi"))
        and subprocess.run(["nvidia-smi", "-L"], capture_output=True).returncode == 0
    )
    # Each toolkit takes three minutes, so by default only the one that needs no further Python is tested.
    pairs = list(COMPILERS)[: None if card or "--all" in sys.argv else 1]
    outcomes = [check(*pair, card) for pair in pairs]
    sys.exit(not all(outcomes))
