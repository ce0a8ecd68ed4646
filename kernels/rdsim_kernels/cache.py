"""The per-user cache of compiled code and measured choices."""

import atexit
import functools
import hashlib
import json
import os
import platform
import shutil
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any


@functools.cache
def processor() -> str:
    """A name for this kind of CPU. A home folder may be shared by unlike machines."""
    identity = platform.node() + platform.machine()
    with suppress(OSError), open("/proc/cpuinfo") as info:
        first = info.read(16384).split("\n\n")[0].splitlines()
        identity = " ".join(
            line for line in first if line.startswith(("model", "flags", "Features", "CPU part"))
        )
    return hashlib.sha256(identity.encode()).hexdigest()[:12]


def location() -> Path:
    if chosen := os.environ.get("RDSIM_CACHE_DIR"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")).absolute() / "rdsim"


@functools.cache
def _stand_in(wanted: Path, reason: str) -> Path:
    warnings.warn(
        f"The cache '{wanted}' is not used ({reason}), so every process compiles afresh. "
        "Set RDSIM_CACHE_DIR to a folder that only you can write to.",
        stacklevel=2,
    )
    path = Path(tempfile.mkdtemp(prefix="rdsim-"))
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return path


def folder(name: str) -> Path:
    """A folder that nobody else can write to: what it holds is loaded as code."""
    root = location()
    try:
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        (root / name).mkdir(mode=0o700, exist_ok=True)
        for status in (root.stat(), (root / name).stat()):
            if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
                raise PermissionError(0, "other users can write to it")
        if not os.access(root / name, os.W_OK):
            raise PermissionError(0, "it is read-only")
    except OSError as error:
        root = _stand_in(root, str(error.strerror))
        (root / name).mkdir(exist_ok=True)
    return root / name


def recall(key: str) -> Any:
    """A remembered measurement; None if there is none or it is damaged."""
    with suppress(OSError, ValueError):
        return json.loads((folder("choices") / f"{key}.json").read_text())
    return None


def remember(key: str, value: object) -> None:
    choices = folder("choices")
    with suppress(OSError):  # With a full disk the measurement is only repeated.
        with tempfile.NamedTemporaryFile("w", dir=choices, suffix=".part", delete=False) as partial:
            json.dump(value, partial)
        os.replace(partial.name, choices / f"{key}.json")
