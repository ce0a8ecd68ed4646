"""Names for what decides a traced or compiled program, which hold from one process to the next."""

import dataclasses
import functools
import hashlib
import os
import sys
from pathlib import Path
from types import FunctionType

import numpy as np

_OWN_PACKAGES = ("rdsim", "rdsim_kernels")


class _Unnamed(Exception):
    """Nothing tells whether this object is the same in another process."""


@functools.cache
def _software() -> bytes:
    """Changes with any file of our own source, and with the libraries that trace and compile."""
    found = [sys.version, *(__import__(name).__version__ for name in ("jax", "jaxlib", "numpy"))]
    for package in (sys.modules[name] for name in _OWN_PACKAGES if name in sys.modules):
        for place, folders, files in os.walk(Path(str(package.__file__)).parent):
            folders[:] = sorted(set(folders) - {"__pycache__"})
            for path in (os.path.join(place, file) for file in sorted(files)):
                status = os.stat(path)
                found.append(f"{path} {status.st_size} {status.st_mtime_ns}")
    return hashlib.sha256("\n".join(found).encode()).digest()


def _parts(value: object) -> list[object]:
    """A class may say what it is made of in a method `identity`. A user's own function may use anything."""
    if isinstance(value, FunctionType):
        own = (value.__module__ or "").partition(".")[0] in _OWN_PACKAGES
        if not own or "<" in value.__qualname__ or value.__closure__:
            raise _Unnamed
        return [value.__module__, value.__qualname__]
    if isinstance(value, type):
        return [value.__module__, value.__qualname__]
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if hasattr(value, "identity"):
        return [value.identity()]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    raise _Unnamed


def fingerprint(value: object) -> str | None:
    """A digest of the value and of the software. None if it holds an object that cannot be recognised again."""
    # Expressions share their parts, and would take exponential time without this. It also keeps each part alive.
    seen: dict[int, tuple[object, bytes]] = {}

    def digest(part: object) -> bytes:
        if part is None or isinstance(part, str | bytes | int | float | np.generic | np.dtype):
            return repr(part).encode()
        if id(part) not in seen:
            inner = b",".join(list(map(digest, _parts(part))))
            seen[id(part)] = part, hashlib.sha256(type(part).__qualname__.encode() + inner).digest()
        return seen[id(part)][1]

    try:
        return hashlib.sha256(_software() + digest(value)).hexdigest()[:40]
    except (_Unnamed, RecursionError):
        return None
