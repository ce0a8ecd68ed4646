"""Helpers that several test modules share."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import rdsim
from rdsim._solve.operator import build_operator

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
# With these flags, Chromium reaches nothing but loopback.
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--no-first-run"]
OFFLINE += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


def last(result):
    """The last frame, [species, *cells]."""
    return result.isel(time=-1).to_dataarray().values


def orders(errors):
    """Observed orders, where each error has half the step of the one before."""
    return np.log2(np.array(errors[:-1]) / np.array(errors[1:]))


@jax.jit
def _rate(operator, values, u, t):
    return operator.bind(values, u.dtype).rate(u, t)


def rate(case, u, t=0.0, limited=False, **solver):
    """du/dt of a case; on XLA, unless a back end is named."""
    case = rdsim.load_case(case, {f"solver.{key}": value for key, value in solver.items()})
    with jax.enable_x64():
        operator = build_operator(
            case, device=jax.devices()[0] if "backend" in solver else None, limited=limited
        )
        return np.asarray(_rate(operator, case.values, np.asarray(u, case.solver.dtype), t))


def with_host_devices(count):
    """XLA_FLAGS for a process with this many CPU devices."""
    return f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={count}"


def python(*arguments, cwd=None, **environment):
    """A fresh interpreter's finished process. A time-out is a failure."""
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=240, cwd=cwd, env={**os.environ, **environment}
    )


def find_python(version):
    """On the path or among pyenv's. Otherwise the version itself, which uv then fetches."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"), "versions")
    candidates = [sys.executable, shutil.which(f"python{version}"), *pyenv.glob(f"{version}.*/bin/python")]
    for candidate in filter(None, candidates):
        if subprocess.run([candidate, "-V"], capture_output=True, text=True).stdout.startswith(
            f"Python {version}."
        ):
            return candidate
    return version
