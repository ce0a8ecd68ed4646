"""The per-user cache of compiled code and measured choices."""

import atexit
import functools
import hashlib
import json
import os
import pickle
import platform
import shutil
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

# A folder of traced or compiled programs is cut back to this size, by dropping those that have lain unused longest.
_MOST_BYTES = 2**29

Value = TypeVar("Value")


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


def _write(path: Path, data: bytes) -> None:
    with suppress(OSError):  # With a full disk the work is only repeated.
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".part", delete=False) as partial:
            partial.write(data)
        os.replace(partial.name, path)


def remember(key: str, value: object) -> None:
    _write(folder("choices") / f"{key}.json", json.dumps(value).encode())


def _trim(place: Path) -> None:
    room = _MOST_BYTES
    with suppress(OSError):  # Another process may be trimming too.
        for entry in sorted(os.scandir(place), key=lambda entry: -entry.stat().st_mtime):
            if (room := room - entry.stat().st_size) < 0:
                os.unlink(entry)


def kept(name: str, identity: object, make: Callable[[], Value]) -> Value:
    """What `make` gives, or gave in an earlier process. It is not kept if `identity` has no fingerprint.

    An entry starts with its own checksum, so a damaged one is made again and never loaded.
    """
    from rdsim_kernels.fingerprint import fingerprint  # It imports NumPy, which `--help` does without.

    if (key := fingerprint((identity, processor()))) is None:
        return make()
    path = folder(name) / key
    with suppress(OSError):
        data = path.read_bytes()
        if data[:32] == hashlib.sha256(data[32:]).digest():
            os.utime(path)
            return pickle.loads(data[32:])  # type: ignore[no-any-return]
    value = make()
    data = pickle.dumps(value)
    _write(path, hashlib.sha256(data).digest() + data)
    _trim(path.parent)
    return value
