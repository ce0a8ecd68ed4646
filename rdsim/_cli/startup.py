"""Settings for a process that is the command line's own. The Python API changes none of these."""

import atexit
import gc
import os
import re
from collections.abc import Sequence
from pathlib import Path

from rdsim_kernels import cache

_CACHE = "JAX_COMPILATION_CACHE_DIR"


def _asks_for_cpu(arguments: Sequence[str]) -> bool:
    return re.search(r"(--device[ =]|solver\.device ?= ?[\"']?)cpu\b", " ".join(arguments)) is not None


def configure(arguments: Sequence[str]) -> None:
    """Keeps XLA's compiled programs between processes, unless the user has settings of their own."""
    # Importing JAX and tracing make many objects and little garbage, so it is collected less often.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # JAX would otherwise open every card as it starts, and take three quarters of each one's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if _asks_for_cpu(arguments):
        os.environ["JAX_PLATFORMS"] = "cpu"
    if _CACHE not in os.environ:
        os.environ[_CACHE] = str(cache.folder(f"xla-{cache.processor()}"))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def repair_cache(warning: str) -> bool:
    """JAX compiles past a damaged cache entry, but never replaces it. True if this warning was of one."""
    damaged = re.match(r"Error reading persistent compilation cache entry for '(\w+)'", warning)
    folder = Path(os.environ.get(_CACHE, "."))
    if damaged is None or not folder.name.startswith(f"xla-{cache.processor()}"):
        return False
    for entry in folder.glob(f"{damaged[1]}-*"):
        entry.unlink(missing_ok=True)
    return True
