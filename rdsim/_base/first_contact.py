"""Tries what has never run on this kind of card in a child process, so that a crash there costs nothing."""

import hashlib
import json
import os
import re
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any

import jax

from rdsim_kernels import cache

# A trial compiles a few programs. One that takes longer than this has hung.
_SECONDS = 600

Trial = Callable[..., str]
"""From a device and some arguments to an objection, which is empty if there is none."""

_verdicts: dict[str, str] = {}
_asking = threading.Lock()


def in_child(trial: Trial, device: jax.Device, arguments: tuple) -> str:
    """What the trial gives, or how it failed."""
    import cloudpickle

    # The child shares the card with this process, and must find the modules that a coded model comes from.
    own = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        parcel = cloudpickle.dumps((trial, device.platform, device.local_hardware_id, arguments))
        done = subprocess.run(
            [sys.executable, "-m", __name__],
            input=parcel,
            capture_output=True,
            env=os.environ | own,
            timeout=_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return f"did not end its trial within {_SECONDS} s"
    except Exception as error:  # Pickling a user's functions can raise anything.
        return f"could not be tried ({type(error).__name__}: {error!s:.200})"
    if done.returncode == 0:
        return str(json.loads(done.stdout.splitlines()[-1]))
    if done.returncode == -signal.SIGINT:  # That is no verdict.
        raise KeyboardInterrupt
    if done.returncode < 0:
        return f"crashed in its trial ({signal.strsignal(-done.returncode)})"
    reasons = re.findall(r"^(?:\w+\.)*([A-Z]\w+: .*)", done.stderr.decode(errors="replace"), re.MULTILINE)
    return f"failed in its trial ({reasons[-1] if reasons else f'exit code {done.returncode}':.200})"


def objection(subject: str, trial: Trial, device: jax.Device, *arguments: Any) -> str:
    """The trial's verdict, or how it failed. Either is remembered for this subject, kind of card and JAX."""
    identity = (
        f"{subject} {trial.__name__} {device.device_kind} {device.client.platform_version} {jax.__version__}"
    )
    key = "trial-" + hashlib.sha256(identity.encode()).hexdigest()[:24]
    with _asking:
        if key not in _verdicts:
            if not isinstance(verdict := cache.recall(key), str):
                cache.remember(key, verdict := in_child(trial, device, arguments))
            _verdicts[key] = verdict
        return _verdicts[key]


def _serve() -> None:
    import cloudpickle

    trial, platform, number, arguments = cloudpickle.load(sys.stdin.buffer)
    device = next(each for each in jax.local_devices(backend=platform) if each.local_hardware_id == number)
    with jax.enable_x64():
        print("\n" + json.dumps(trial(device, *arguments)))


if __name__ == "__main__":
    _serve()
