"""What this machine can hold."""

import math
import os
from contextlib import suppress
from pathlib import Path

from rdsim._base.errors import InputError


def memory_bytes() -> float:
    """Physical memory, or the container's share of it. Infinite where the system does not tell."""
    sizes = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes)


def require_memory(key: str, needed: float, remedy: str, available: float | None = None) -> None:
    available = memory_bytes() if available is None else available
    if needed > available:
        raise InputError(
            f"{key}: this needs about {needed / 1e9:,.1f} GB of memory, and there is "
            f"{available / 1e9:,.1f} GB. {remedy}"
        )
